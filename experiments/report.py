"""Turns cross-validation records into tables and plots."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats


def summarise(records: pd.DataFrame, models: list[str]) -> pd.DataFrame:
    """One row per model. `best` marks the top mean and all that a paired t-test does not put below it."""
    scores = records.pivot(index="fold", columns="model", values="log_likelihood")[models].dropna()
    folds = len(scores)
    behind = scores.rsub(scores[scores.mean().idxmax()], axis=0)
    times = records.groupby("model")
    return pd.DataFrame(
        {
            "mean": scores.mean(),
            "interval": stats.t.ppf(0.975, folds - 1) * scores.sem(),
            "best": behind.mean() <= stats.t.ppf(0.95, folds - 1) * behind.sem(),
            "learn": times.learn_seconds.mean(),
            "evaluate": times.evaluate_microseconds.mean(),
            "compile": times.compile_seconds.sum(),
        }
    ).loc[models]


def markdown(summaries: dict[str, pd.DataFrame]) -> str:
    lines = ["| Table | Model | Nats per row | Learn (s) | Evaluate (µs per row) | Compile (s) |"]
    lines.append("|---|---|--:|--:|--:|--:|")
    for table, summary in summaries.items():
        for place, row in enumerate(summary.itertuples()):
            score = f"{row.mean:.3f} ± {row.interval:.3f}"
            cells = "" if place else table, row.Index, f"**{score}**" if row.best else score
            lines.append(
                f"| {' | '.join(cells)} | {row.learn:.2f} | {row.evaluate:.2f} | {row.compile:.0f} |"
            )
    return "\n".join(lines)


def plot(summaries: dict[str, pd.DataFrame], title: str, path: Path) -> None:
    height = sum(0.24 * len(summary) + 0.9 for summary in summaries.values())
    figure = Figure(figsize=(10, height + 0.3), layout="constrained")
    figure.suptitle(title)
    grid = figure.subplots(len(summaries), 3, sharey="row", squeeze=False, width_ratios=[3, 2, 2])
    for (table, summary), (accuracy, *times) in zip(summaries.items(), grid, strict=True):
        names, colours = list(summary.index), np.where(summary.best, "tab:red", "tab:blue")
        accuracy.errorbar(summary["mean"], names, xerr=summary.interval, fmt="none", ecolor="grey")
        accuracy.scatter(summary["mean"], names, c=colours, zorder=2)
        accuracy.set(xlabel="test nats per row", ylim=(len(names) - 0.5, -0.5))
        accuracy.set_title(table, loc="left", fontsize=10, parse_math=False)
        accuracy.grid(axis="y", alpha=0.3)
        for axes, column, label in zip(
            times, ("learn", "evaluate"), ("s to learn", "µs per row"), strict=True
        ):
            axes.bar_label(axes.barh(names, summary[column], color=colours), fmt=" %.3g", fontsize=8)
            axes.set(xlabel=label, xlim=(0, 1.2 * summary[column].max()))
    figure.savefig(path, dpi=80)
