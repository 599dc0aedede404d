"""A discrete column's tree of any kind, perhaps on a trend, and the distribution that it gives some rows."""

from collections.abc import Hashable

import numpy as np
from jaxtyping import Float

from jdentree.factors.labels import Labels, codes_of, only
from jdentree.factors.protocol import ByLabel, Packed
from jdentree.factors.tree_axes import Axes
from jdentree.maps.parents import Parents
from jdentree.maps.terms import Terms
from jdentree.runtime.arrays import Numbers, library, room_for
from jdentree.runtime.forms import is_long_on_cpu, stored
from jdentree.runtime.loops import largest, total
from jdentree.runtime.pytree import pytree
from jdentree.runtime.shapes import IntPerRow, PerColumn, PerRow
from jdentree.trees.exact import ExactTree
from jdentree.trees.pieces import Point
from jdentree.trees.regions import ClassTree

_ROW_BYTES = 32  # of its descent


@pytree
class LabelTree(Packed):
    """The fitted conditional, which `given` turns into a distribution for some rows' parents."""

    tree: ClassTree | ExactTree
    axes: Axes
    levels: PerColumn
    uniform: PerColumn  # the weight of the uniform distribution
    logits: Terms | None = None  # of each label, if it stands on a trend

    def given(self, parents: Parents, scale: None) -> "LabelDistribution":
        point = self.axes.locate(parents.read(self.axes.source))
        of_tree = self.tree, point, self.levels, self.uniform
        if self.logits is None:
            return LabelDistribution(*of_tree)
        return LabelsOnTrend(*of_tree, stored(self.logits(parents)))

    def in_turn(self, rows: Float[Numbers, "... rows"]) -> bool:
        return self.tree.uneven and is_long_on_cpu(rows)

    @property
    def sources(self) -> list[int]:
        return [*self.axes.source.ravel(), *(self.logits.source if self.logits else ())]

    @property
    def _weighs_all(self) -> bool:
        """Whether a score works out the probability of every label."""
        return self.logits is not None or isinstance(self.tree, ExactTree)

    @property
    def key(self) -> Hashable:
        """Where every label is worked out for every row, columns stack with those of about their number."""
        levels = self.tree.labels
        room = (2 if levels <= 2 else room_for(levels, 8, 8)) if self._weighs_all else room_for(levels, 64, 8)
        return LabelTree, self.axes.key, self.tree.key, room, self.logits is None

    @property
    def row_bytes(self) -> int:
        labels = self.tree.labels if self._weighs_all else 0
        terms = len(self.logits.source) if self.logits else 0
        return _ROW_BYTES + self.tree.row_bytes + 16 * labels + 4 * terms


@pytree
class LabelDistribution(Labels):
    """A tree's probabilities, mixed with a little of the uniform distribution."""

    tree: ClassTree | ExactTree
    point: Point  # of the parents
    levels: PerColumn
    uniform: PerColumn

    def _of_labels(self, probs: ByLabel) -> ByLabel:
        """Smoothed, and with zero for the padding of a member that has fewer labels than its stack."""
        return library(probs).where(codes_of(probs) < self.levels, self._smoothed(probs), 0)

    def probs(self) -> ByLabel:
        return self._of_labels(self.tree.probs(self.point))

    def prob(self, code: IntPerRow) -> PerRow:
        return self._smoothed(self.tree.prob(code, self.point))

    def draw(self, u: PerRow) -> PerRow:
        if isinstance(self.tree, ExactTree):
            return Labels.draw(self, u)
        return self.tree.label_at_quantile(u, self.point, self.uniform).astype(np.float32)


@pytree
class LabelsOnTrend(LabelDistribution):
    """The tree's probabilities multiply those that a trend's logits give."""

    logits: ByLabel

    def _odds(self) -> ByLabel:
        """Numbers in proportion to the probabilities."""
        xp, of_tree = library(self.logits), LabelDistribution.probs(self)
        logits = xp.where(codes_of(of_tree) < self.levels, self.logits[: len(of_tree)], -np.inf)
        return stored(xp.exp(logits - stored(largest(logits))) * of_tree)

    def probs(self) -> ByLabel:
        odds = self._odds()
        return self._of_labels(odds / stored(total(odds)))

    def prob(self, code: IntPerRow) -> PerRow:
        odds = self._odds()
        of_label = total(stored(only(code, odds)))
        return stored(self._smoothed(of_label / total(odds)))

    draw = Labels.draw
