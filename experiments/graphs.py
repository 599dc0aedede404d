"""How well the search recovers a known graph, directions aside.

Each TABLE.csv (or .csv.gz) needs a TABLE.edges.csv beside it: a header, then one arc per row.
"""

import argparse
from pathlib import Path

import pandas as pd

import jdentree as jd
from experiments import data


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", type=Path, metavar="TABLE")
    print("| Table | True arcs | Learned arcs | Precision | Recall |\n|---|--:|--:|--:|--:|")
    for path in parser.parse_args(arguments).tables:
        name = data.name_of(str(path))
        true = set(map(frozenset, pd.read_csv(path.with_name(f"{name}.edges.csv"), dtype=str).to_numpy()))
        graph = jd.fit(pd.read_csv(path), progress=False).graph
        found = {frozenset((parent, child)) for child, parents in graph.items() for parent in parents}
        hits = len(found & true)
        precision, recall = hits / max(len(found), 1), hits / len(true)
        print(f"| {name} | {len(true)} | {len(found)} | {precision:.2f} | {recall:.2f} |")


if __name__ == "__main__":
    main()
