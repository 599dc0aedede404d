"""What is settled on a bounded sample of the rows, before a model's trees are grown on all of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jdentree.fitting.rules.outcomes import RuledColumn
from jdentree.fitting.shares import sample_weights, sampled
from jdentree.fitting.trends.trend import Trend
from jdentree.inference.anomalies.clusters import Clusters
from jdentree.inference.blanks import Blanks
from jdentree.inference.copula import Copula
from jdentree.model import Step
from jdentree.runtime.arrays import Arrays
from jdentree.runtime.graphs import Graph, Scope
from jdentree.runtime.hosts import ALONE
from jdentree.trees.cube import shuffle
from jdentree.trees.dataset import Dataset

SAMPLE_ROWS = 50_000


class Planned(NamedTuple):
    """One column's conditional."""

    scope: Scope
    core: tuple[int, ...]  # the parents of its trees, among which may be TREND
    trend: Trend | None = None
    tree: Arrays | None = None  # a label's tree on its trend, as it was grown on the sample

    def for_rows(self, kept: Bool[np.ndarray, " rows"]) -> "Planned":
        """For a dataset that has only these rows of the sample."""
        if not self.trend:
            return self
        changes = self.trend.leaving_out
        return self._replace(trend=self.trend._replace(leaving_out=changes[kept[: len(changes)]]))


class Searched(NamedTuple):
    """What the search leaves for the trends to go on from."""

    graph: Graph  # to which its steps lead
    plain: Graph  # the parents of each column's plain tree
    order: list[int]  # of the columns, with parents before children
    steps: tuple[Step, ...] = ()


class Plan(NamedTuple):
    conditionals: list[Planned]  # among them those of the inner columns of `ruled`
    ruled: list[RuledColumn]
    copula: Copula | None
    searched: Searched | None = None
    steps: tuple[Step, ...] = ()
    blanks: Blanks = Blanks()  # without their factors
    clusters: Clusters | None = None


def sample_of(dataset: Dataset, most: int | None) -> tuple[Dataset, Int[np.ndarray, " rows"]]:
    """At most so many rows, and the place of each in the dataset's cube, or -1 if another host has it.

    No seed changes the sample. Without a bound it is the dataset itself.
    """
    count, hosts = len(dataset.encoded), dataset.hosts
    if most is None:
        return dataset, np.arange(count)
    rows = sampled(count, most, hosts)
    own = np.argsort(shuffle(count, dataset.seed))[rows]
    if len(rows) == count and not hosts.several:
        return replace(dataset, seed=0) if dataset.seed else dataset, own[shuffle(count, 0)]
    shares = hosts.gather(dataset.encoded[rows])
    sample = replace(
        dataset, encoded=np.concatenate(shares), seed=0, hosts=ALONE, record=None,
        row_weights=sample_weights(dataset.row_weights, rows, hosts),
        guessed=None if dataset.guessed is None else np.concatenate(hosts.gather(dataset.guessed[rows])),
    )  # fmt: skip
    places = np.concatenate([own if i == hosts.index else np.full(len(s), -1) for i, s in enumerate(shares)])
    return sample, places[shuffle(len(places), 0)]
