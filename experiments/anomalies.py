"""Finding anomalies, against the distance to the five nearest neighbours and an isolation forest.

    python -m experiments.anomalies [TABLE...] [--label COLUMN]

With a label, the rows that have its commonest value are ordinary and all others are anomalies. Without one,
anomalies are planted: one cell of a held-out row gets a clearly different value from its own column. Each
system learns from half of the ordinary rows, and ranks the rest among the anomalies. "Blamed" is the share
of planted cells that score highest in their rows. Higher is better.
"""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors

import jdentree as jd
from experiments import compare, data
from experiments.timing import once

TABLES = ["cancer", "biopsy", *compare.TABLES]


def planted(rows: pd.DataFrame, like: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Rows with another label, or a number at least a deviation away, and the column of each such cell."""
    rng, changed = np.random.default_rng(0), []
    for j, name in enumerate(rows):
        own = rows.iloc[j :: rows.shape[1]]
        offered = np.asarray(like[name])[rng.integers(len(like), size=(len(own), 64))]
        old = np.asarray(own[name])[:, None]
        differs = abs(offered - old) > like[name].std() if name in data.continuous(like) else offered != old
        new = pd.Series(offered[np.arange(len(own)), differs.argmax(axis=1)], own.index, rows[name].dtype)
        changed.append(own.assign(**{name: new})[differs.any(axis=1)])
    return pd.concat(changed), np.repeat(np.arange(rows.shape[1]), [len(part) for part in changed])


def peer_scores(system: str, fitted: pd.DataFrame, ranked: pd.DataFrame) -> np.ndarray:
    known, new = data.features(fitted, fitted), data.features(ranked, fitted)
    if system == "neighbours":
        return NearestNeighbors(n_neighbors=5).fit(known).kneighbors(new)[0].mean(axis=1)
    return -IsolationForest(random_state=0).fit(known).score_samples(new)


def measure(table: pd.DataFrame, system: str, label: str | None = None) -> dict[str, float]:
    label, culprits = label or (data.ANOMALY if data.ANOMALY in table else None), None
    if label is not None:
        if label not in table:
            raise SystemExit(f"the table has no column {label!r} that varies")
        usual, table = table[label] == table[label].mode()[0], table.drop(columns=label)
        table, odd = table[usual], table[~usual]
    fitted, held = table.iloc[: len(table) // 2], table.iloc[len(table) // 2 :]
    if label is None:
        odd, culprits = planted(held, fitted)
    ranked = pd.concat([held, odd], ignore_index=True)
    auc = partial(roc_auc_score, np.arange(len(ranked)) >= len(held))
    if system not in compare.LEARNERS:
        return {"AUC": auc(peer_scores(system, fitted, ranked))}
    net, fitting = once(lambda: jd.fit(fitted, learner=system, progress=False))
    scores, scoring = once(lambda: net.anomaly_score(ranked))
    found = {"AUC": auc(scores), "AUC of log_prob": auc(-net.log_prob(ranked)), "seconds": fitting + scoring}
    if culprits is not None:
        some = slice(None, None, max(len(odd) // 250, 1))
        blamed = np.argmax(net.anomaly_score(odd.iloc[some], by_column=True), axis=1)
        found["blamed"] = float(np.mean(blamed == culprits[some]))
    return found


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = compare.parser_for(__doc__, ["neighbours", "isolation_forest"])
    parser.add_argument(
        "--label", metavar="COLUMN", help=f"marks anomalies (default: {data.ANOMALY}, if there)"
    )
    args = parser.parse_args(arguments)
    return compare.run(args, partial(measure, label=args.label), TABLES)


if __name__ == "__main__":
    main()
