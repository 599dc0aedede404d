"""What is settled on a bounded sample of the rows, before a model's trees are grown on all of them."""

from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np

from jdentree.fitting.trends.trend import Trend
from jdentree.inference.blanks import Blanks
from jdentree.inference.copula import Copula
from jdentree.model import Step
from jdentree.runtime.arrays import Arrays
from jdentree.runtime.graphs import Graph, Scope
from jdentree.trees.cube import shuffle
from jdentree.trees.trainer import Trainer

SAMPLE_ROWS = 50_000


class Planned(NamedTuple):
    """One column's conditional."""

    scope: Scope
    core: tuple[int, ...]  # the parents of its trees, among which may be TREND
    trend: Trend | None = None
    tree: Arrays | None = None  # a label's tree on its trend, as it was grown on the sample


class Searched(NamedTuple):
    """What the search leaves for the trends to go on from."""

    graph: Graph  # to which its steps lead
    plain: Graph  # the parents of each column's plain tree
    order: list[int]  # of the columns, with parents before children
    steps: tuple[Step, ...] = ()


class Plan(NamedTuple):
    conditionals: list[Planned]
    copula: Copula | None
    searched: Searched | None = None
    steps: tuple[Step, ...] = ()
    blanks: Blanks = Blanks()  # without their factors
    centres: np.ndarray | None = None


def sample_of(trainer: Trainer, most: int | None) -> tuple[Trainer, Annotated[np.ndarray, "rows"]]:
    """At most so many rows, and the place of each in the trainer's cube. No seed changes the sample.

    Without a bound it is the trainer itself.
    """
    count = len(trainer.encoded)
    if most is None:
        return trainer, np.arange(count)
    if count <= most:
        rows, sample = np.arange(count), replace(trainer, seed=0) if trainer.seed else trainer
    else:
        rows = np.sort(shuffle(count, 0)[:most])
        guessed = None if trainer.guessed is None else trainer.guessed[rows]
        sample = replace(
            trainer,
            encoded=trainer.encoded[rows],
            row_weights=trainer.row_weights[rows],
            seed=0,
            guessed=guessed,
        )
    return sample, np.argsort(shuffle(count, trainer.seed))[rows[shuffle(len(rows), 0)]]
