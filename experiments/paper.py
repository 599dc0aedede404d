"""The experiments of Davies and Moore (2002), sections 2.7 and 2.8, on any table.

A TABLE is a CSV file, or one of connected, diamonds and cells. Every fit is recorded as it ends, so the
same command resumes a run that was stopped.
"""

import argparse
import hashlib
import json
import sys
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

import jdentree as jd
from experiments import data, discretised, mixture, report
from experiments.timing import hardware, once, warm

TIMED_ROWS = 8192

# The paper's own choices, where the library's defaults depart from them
paper = partial(jd.Learner, paper=True, cap_refit=True, cell_gain=None)

TREES = {
    "CART, Gaussian": paper("cart", leaf="gaussian"),
    "CART, regression": paper("cart", leaf="regression"),
    "stratified, uniform": paper("stratified", leaf="uniform"),
    "stratified, Gaussian": paper("stratified", leaf="gaussian"),
    "stratified, regression": paper("stratified", leaf="regression"),
    "stratified, linear": paper("stratified", leaf="linear"),
    "joint, uniform": paper("joint", leaf="uniform"),
    "joint, linear": paper("joint", leaf="linear"),
    "approximate, uniform": paper("approximate", leaf="uniform"),
    "approximate, linear": paper("approximate", leaf="linear"),
    "conditionalized, linear": paper("conditionalized", leaf="linear"),
    "approximate, multilinear": paper("approximate"),
    "approximate, multilinear, no EM caps": paper("approximate", em_rows=None, em_steps=30),
    "approximate, refined regions": jd.Learner(paper=True),
}
NETWORKS = ["learned network", "Gaussian mixture", "global discretisation"]
FIGURES = {
    "4": ("CART-like against stratified trees", ["gaussian"], list(TREES)[:5]),
    "5": (
        "Stratified, joint and conditionalized trees",
        ["uniform"],
        ["stratified, uniform", *list(TREES)[5:]],
    ),
    "6": ("Learned networks against global models", ["uniform", "gaussian"], NETWORKS),
}


class Log:
    """Records in a file of JSON lines, which survives being stopped at any moment."""

    def __init__(self, path: Path) -> None:
        self._path = path
        text = path.read_text() if path.exists() else ""
        whole = text[: text.rfind("\n") + 1]
        if whole != text:
            path.write_text(whole)
        self._records = {tuple(line["key"]): line["value"] for line in map(json.loads, whole.splitlines())}

    def get(self, key: tuple, compute):
        if key not in self._records:
            self._records[key] = compute()
            with self._path.open("a") as file:
                file.write(json.dumps({"key": key, "value": self._records[key]}) + "\n")
        return self._records[key]


class Study:
    """One table under one kind of noise. With a `target`, only its conditional is modelled."""

    def __init__(self, table: pd.DataFrame, noise: str, target: str | None, folds: int, log: Log) -> None:
        self.table, self._noise, self._target, self._log = data.scaled(table, noise), noise, target, log
        self._fold = np.arange(len(table)) % folds
        self._bounds = {c: (self.table[c].min(), self.table[c].max()) for c in data.continuous(table)}
        self._settings = {"bounds": self._bounds, "progress": False}

    @cached_property
    def _first(self) -> pd.DataFrame:
        """The first fold's training rows, which choose the trees' shared graph and the rivals' sizes."""
        return self.table[self._fold != 0]

    def _fitter(self, model: str):
        if model == "learned network":
            return partial(jd.fit, learner=jd.Learner(paper=True), **self._settings)
        if model not in TREES:
            by_bins = partial(discretised.fit_discretised, bounds=self._bounds)
            sizes, fit = (
                (mixture.SIZES, mixture.fit_mixture) if "mixture" in model else (discretised.BINS, by_bins)
            )
            size, _ = self._log.get(
                (self._noise, model), lambda: once(lambda: mixture.choose(self._first, sizes, fit))
            )
            return lambda train: fit(train, size)
        if self._target:
            return partial(jd.fit_conditional, target=self._target, learner=TREES[model], **self._settings)
        graph = self._log.get(("graph",), lambda: self._fitter("learned network")(self._first).graph)
        return partial(jd.fit, graph=graph, learner=TREES[model], **self._settings)

    def _measure(self, model: str, fold: int) -> dict[str, float]:
        train, test, fit = self.table[self._fold != fold], self.table[self._fold == fold], self._fitter(model)
        fitted, learning, compiling = warm(lambda: fit(train))
        score = (lambda rows: fitted.log_prob(rows[self._target], rows)) if self._target else fitted.log_prob
        scores, first = once(lambda: score(test))
        timed = test.iloc[np.arange(TIMED_ROWS) % len(test)]
        seconds = warm(lambda: score(timed), repeats=1)[1]
        print(f"{self._noise} noise, fold {fold}, {model}: {np.mean(scores):.3f}", file=sys.stderr)
        return {
            "log_likelihood": float(np.mean(np.asarray(scores, float))),
            "learn_seconds": learning,
            "evaluate_microseconds": 1e6 * seconds / TIMED_ROWS,
            "compile_seconds": compiling + max(0, first - seconds * max(1, len(test) / TIMED_ROWS)),
        }

    def summary(self, models: list[str]) -> pd.DataFrame:
        records = [
            {"model": model, "fold": fold}
            | self._log.get((self._noise, model, fold), partial(self._measure, model, fold))
            for model in models
            for fold in range(self._fold.max() + 1)
        ]
        return report.summarise(pd.DataFrame(records), models)


def _studies(source: str, args: argparse.Namespace) -> dict[str, Study]:
    """Records are filed by the table's content and the folds, so that different runs never mix."""
    table = data.load(source, None if source == "connected" and not args.quick else args.rows, args.columns)
    target = "y" if source == "connected" else None
    digest = hashlib.sha256(pd.util.hash_pandas_object(table).to_numpy().tobytes()).hexdigest()[:8]
    log = Log(args.out / f"{data.name_of(source)}-{digest}-{args.folds}folds.jsonl")
    return {noise: Study(table, noise, target, args.folds, log) for noise in ("uniform", "gaussian")}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help="default: connected diamonds cells")
    parser.add_argument("--figures", nargs="+", choices=FIGURES, default=list(FIGURES))
    parser.add_argument("--folds", type=int, help="default: 10")
    parser.add_argument("--rows", type=int, help="use at most this many rows of each real table")
    parser.add_argument("--columns", type=int, help="use at most this many columns, chosen at random")
    parser.add_argument(
        "--quick", action="store_true", help="3 folds of 2,000 rows, of connected and diamonds"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("results"), help="folder for records, tables and plots"
    )
    args = parser.parse_args(arguments)
    args.folds, args.rows = (
        args.folds or (3 if args.quick else 10),
        args.rows or (2000 if args.quick else None),
    )
    if args.folds < 2:
        parser.error("--folds must be at least 2")
    args.out.mkdir(parents=True, exist_ok=True)
    sources = args.tables or ["connected", "diamonds", "cells"][: 2 if args.quick else 3]
    studies = {source: _studies(source, args) for source in sources}
    print("Device:", hardware())
    for number in args.figures:
        title, noises, models = FIGURES[number]
        summaries = {
            f"{data.name_of(source)}, {noise} noise": studies[source][noise].summary(models)
            for source in sources
            for noise in noises
            if source != "connected" or number != "6"
        }
        if summaries:
            text = f"## Figure {number}: {title}\n\n{report.markdown(summaries)}\n"
            (args.out / f"figure{number}.md").write_text(text, encoding="utf-8")
            report.plot(summaries, title, args.out / f"figure{number}.png")
            print(text, flush=True)


if __name__ == "__main__":
    main()
