"""One column's smooth conditional, in the form that is scored."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jdentree.factors.ensemble.expert import Head, Perceptron
from jdentree.factors.ensemble.factor import pack_perceptron
from jdentree.factors.ensemble.inputs import Inputs
from jdentree.factors.labels import Labels
from jdentree.factors.protocol import ByLabel, Packed
from jdentree.factors.smooth.mixture import Mixture, SmoothNumbers
from jdentree.factors.smooth.warps import Cells, Warps
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import Parents
from jdentree.runtime.arrays import FARTHEST, Numbers, Tensors, fixed
from jdentree.runtime.forms import stored
from jdentree.runtime.loops import softmax
from jdentree.runtime.pytree import pytree
from jdentree.runtime.shapes import PerColumn
from jdentree.tables.column import Column, Continuous, Discrete

_KNOTS = 256
_TAIL = 1 / 8  # of a parent's features, on each side
_ROOM = 8, 1  # for numbers and labels among the parents


def as_parent(column: Column) -> Column:
    """With features that are smooth everywhere: no grid, no scale, and gentle tails even beyond a bound."""
    if isinstance(column, Discrete):
        return column
    return replace(column, unit=column.unit._replace(below=_TAIL, above=_TAIL), step=0.0, scale=None)


def support_of(column: Continuous) -> Float[np.ndarray, " 2"]:
    return np.array(column.unit.support, np.float32)


def ends_of(warps: Warps, column: Continuous) -> Float[np.ndarray, "2 fields"] | None:
    """The `Cells` at both ends, if either is a bound."""
    if np.isinf(support := support_of(column)).all():
        return None
    with np.errstate(over="ignore"):
        return np.array(warps.at(support.clip(-FARTHEST, FARTHEST)), np.float32).T


@pytree
class SmoothLabels(Labels):
    head: Head
    levels: PerColumn
    uniform: PerColumn

    def probs(self) -> ByLabel:
        return self._smoothed(softmax(self.head))


@pytree
class Target:
    """What a continuous target has besides its head. None of it has a gradient."""

    warps: Warps
    support: Float[Numbers, "*members 2"]
    knots: Float[Numbers, "*members knots"]
    ends: Float[Numbers, "*members 2 fields"] | None

    @staticmethod
    def of(warps: Warps, column: Continuous) -> "Target":
        support = support_of(column)
        knots = warps.knots(support, _KNOTS).astype(np.float32)
        return Target(warps, support, knots, ends_of(warps, column))

    def given(self, mixture: Mixture) -> SmoothNumbers:
        ends = None if self.ends is None else (Cells(*self.ends[0, :, None]), Cells(*self.ends[1, :, None]))
        return SmoothNumbers(mixture, self.warps, self.support, self.knots, ends)


@pytree
class PackedSmooth(Packed):
    inputs: Inputs
    perceptron: Perceptron
    target: Target | None  # None for labels
    uniform: PerColumn

    whole = True

    @staticmethod
    def of(arrays: Tensors, uniform: float, target: Column, parents: Sequence[Column]) -> "PackedSmooth":
        inputs = Inputs.of(list(map(as_parent, parents)), arrays["shapes"], _ROOM)
        of_number = None
        if isinstance(target, Continuous):
            of_number = Target.of(Warps(arrays["warp"], arrays["bumps"]), target)
        perceptron = pack_perceptron(arrays, inputs)
        return PackedSmooth(inputs, perceptron, of_number, np.float32(uniform))

    @property
    def key(self) -> Hashable:
        sizes = self.inputs.number, self.inputs.label, self.perceptron.first, self.perceptron.bias
        return PackedSmooth, self.target and self.target.ends is None, *map(len, sizes)

    @property
    def row_bytes(self) -> int:
        outputs, hidden = self.perceptron.last.shape[-2:]
        return 16 * (outputs + hidden + self.perceptron.direct.shape[-1])

    def given(self, parents: Parents, scale: PackedScale | None) -> SmoothLabels | SmoothNumbers:
        features, uniform = self.inputs.features(parents), fixed(self.uniform)
        head = stored(self.perceptron.head(stored(self.perceptron.embed(features))))
        if self.target is None:
            return SmoothLabels(head, np.float32(len(head)), uniform)
        return fixed(self.target).given(Mixture.of(head, uniform))
