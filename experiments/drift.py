"""Finding drift, against a Kolmogorov-Smirnov or chi-squared test of each column, with Holm's correction.

    python -m experiments.drift [TABLE...] [--runs N]

A network learns from half of the rows, blanks and all. Each run deals up to 2,000 of the others into a
reference and a new table, and changes one column of the new one, each column in turn. "Found" is the share of
runs that raise an alarm at 5% on that column, and "others" the share that raise one on any other.

none: nothing changes.
selected: rows are kept more often if a column without parents is high, so all that depends on it moves too.
shuffled: a fifth of the column's cells change places, which leaves its own distribution as it was.
shifted: a column of numbers rises by a tenth of its deviation.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import jdentree as jd
from experiments import data

TABLES = ["diamonds", "credit", "concrete", "biopsy"]
CHANGES = ["none", "selected", "shuffled", "shifted"]
ROWS, LEVEL = 4000, 0.05


def marginal_alarms(reference: pd.DataFrame, rows: pd.DataFrame) -> set[str]:
    def p_value(name: str) -> float:
        if name in data.continuous(rows):
            return stats.ks_2samp(reference[name].dropna(), rows[name].dropna(), method="asymp").pvalue
        counts = np.array([own[name].value_counts(sort=False) for own in (reference, rows)])
        return stats.chi2_contingency(counts[:, counts.any(axis=0)]).pvalue

    found = pd.Series({name: p_value(name) for name in rows}).sort_values()
    return set(found.index[(found * np.arange(len(found), 0, -1)).cummax() < LEVEL])


def changed(rows: pd.DataFrame, change: str, name: str, rng: np.random.Generator) -> pd.DataFrame:
    cells = rows[name]
    if change == "selected":
        rank = (cells if name in data.continuous(rows) else cells.cat.codes).rank(pct=True).fillna(0.5)
        return rows[rng.random(len(rows)) < 0.2 + 0.8 * rank]
    if change == "shuffled":
        order, some = np.arange(len(rows)), rng.permutation(len(rows))[: len(rows) // 5]
        order[some] = np.roll(some, 1)
        return rows.assign(**{name: cells.array[order]})
    return rows.assign(**{name: cells + cells.std() / 10}) if change == "shifted" else rows


def measure(table: pd.DataFrame, runs: int) -> pd.DataFrame:
    net, held = jd.fit(table[: len(table) // 2], progress=False), table[len(table) // 2 :]
    names = {
        "none": [""],
        "selected": [name for name, parents in net.graph.items() if not parents],
        "shuffled": list(net),
        "shifted": data.continuous(table),
    }
    rng, records = np.random.default_rng(0), []
    for change in CHANGES:
        for run in range(runs if change == "none" else runs // 5 * bool(names[change])):
            name, dealt = (
                names[change][run % len(names[change])],
                held.sample(frac=1, random_state=rng)[:2000],
            )
            reference, rows = dealt[: len(dealt) // 2], dealt[len(dealt) // 2 :]
            rows = changed(rows, change, name, rng) if name else rows
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                found = net.drift(reference, rows)
            alarms = {
                "drift": set(found.index[found.p_value < LEVEL]),
                "marginal": marginal_alarms(reference, rows),
            }
            records += [
                {
                    "change": change,
                    "test": test,
                    "found": name in own if name else np.nan,
                    "others": bool(own - {name}),
                }
                for test, own in alarms.items()
            ]
    return pd.DataFrame(records).astype({"found": float}).groupby(["change", "test"], sort=False).mean()


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "tables", nargs="*", metavar="TABLE", default=TABLES, help="a CSV file or a built-in table"
    )
    parser.add_argument("--runs", type=int, default=200, help="without a change; each change gets a fifth")
    args, found = parser.parse_args(arguments), {}
    for source in args.tables:
        found[source] = measure(data.load(source, ROWS, complete=False), args.runs)
        print("", data.name_of(source), found[source].round(3).to_string(na_rep=""), sep="\n", flush=True)
    return pd.concat(found, names=["table"])


if __name__ == "__main__":
    main()
