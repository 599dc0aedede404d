"""A fitted trend on the host, and its arrays."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jdentree.columns.views import VALUE
from jdentree.runtime.arrays import Arrays
from jdentree.scoring.link import Link
from jdentree.scoring.terms import LARGEST, Term
from jdentree.scoring.trend import TREND
from jdentree.trends.design import Feature


class Trend(NamedTuple):
    features: list[Feature]
    weights: Annotated[np.ndarray, "terms outputs"]  # location and log spread, or a logit for each label
    bias: Annotated[np.ndarray, "outputs"]
    held_out: Annotated[np.ndarray, "rows outputs"]  # for each training row, the prediction without that row
    optimism: float  # nats per row that choosing the terms on these rows may still flatter them
    view: int = VALUE
    link: Link | None = None
    lookups: tuple[tuple[int, np.ndarray], ...] = ()  # a column of labels, and each one's effect
    exact: bool = False  # whether recorded values obey it to within a few steps

    @property
    def parents(self) -> set[int]:
        return {feature.column for feature in self.features} | {j for j, _ in self.lookups}

    def arrays(self, parents: Sequence[int], of_tree: Sequence[int]) -> Arrays:
        """`parents` are all the factor's, and `of_tree` are its tree's; both are in the order of their axes."""
        place = {j: i for i, j in enumerate(parents)} | {TREND: TREND}
        sources = np.array([(place[f.column], f.view) for f in self.features]).reshape(-1, 2)
        whole = {"sources": sources, "tree_parents": [place[j] for j in of_tree]}
        floats = {
            "terms": np.array([feature.term for feature in self.features]).reshape(-1, len(Term._fields)),
            "weights": self.weights.clip(-LARGEST, LARGEST),
            "bias": self.bias.clip(-LARGEST, LARGEST),
        }
        if self.link:
            whole |= {"view": [self.view], "lookup_parents": [place[j] for j, _ in self.lookups]}
            effects = np.concatenate([np.zeros(0), *(effects for _, effects in self.lookups)])
            floats |= {"link": np.array(self.link.numbers), "lookups": effects}
        found: Arrays = {name: np.array(array, np.int32) for name, array in whole.items()}
        return found | {name: array.astype(np.float32) for name, array in floats.items()}
