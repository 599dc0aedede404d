"""The smooth learner as a kind. It is not in the paper, and has no tree: any split would be a jump."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jdentree.factors.approximate import Approximate
from jdentree.factors.checks import check_weights
from jdentree.factors.ensemble.checks import perceptron_shapes
from jdentree.factors.ensemble.expert import Perceptron
from jdentree.factors.ensemble.inputs import Shape
from jdentree.factors.ensemble.kind import STRETCH
from jdentree.factors.kind import Constraint, Kind, Tensors, single_leaf
from jdentree.factors.settings import Settings
from jdentree.factors.smooth.factor import PackedSmooth
from jdentree.factors.smooth.mixture import COMPONENTS, OUTPUTS
from jdentree.factors.smooth.warps import BUMPS, FIELDS, RANGES
from jdentree.runtime.arrays import Arrays
from jdentree.runtime.graphs import Scope
from jdentree.runtime.validity import check_shapes, check_sums, require
from jdentree.tables.column import Column, Discrete
from jdentree.trees.dataset import Dataset
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.sketch import Sketch


def _check_warps(numbers: Float[np.ndarray, " fields"], bumps: Float[np.ndarray, "3 bumps"]) -> None:
    centre, unit, low, high, middle, width, shift, gain = numbers.tolist()
    sizes = abs(centre) < 1e38 and 1e-37 < unit < 1e37 and 1e-9 < width < 1e3 and 1e-3 < gain < 1e6
    near = -RANGES <= low <= high <= RANGES and max(abs(middle), abs(shift)) <= RANGES
    require(sizes and near and (bumps[2] >= 0).all() and np.abs(bumps).max() < 1e6, "a warp does not rise")
    check_sums(bumps[0], bumps[0].sum(), "bumps")


class Smooth(Kind):
    name = "smooth"
    leaf = "linear"
    smooth = joint = True

    @property
    def tree(self) -> Kind:
        """Such trees fill the gaps of its training rows."""
        return Approximate()

    def check_settings(self, learner: Settings) -> None:
        if learner.trend:
            raise ValueError("the kind 'smooth' takes no `trend`, whose hinges would break its gradient")

    def fit(
        self, dataset: Dataset, learner: Settings, scopes: Sequence[Scope], cores: Sequence[Scope]
    ) -> list[Arrays]:
        from jdentree.factors.smooth.fitting import SmoothFit  # late, as for the ensemble

        return SmoothFit(dataset, learner.effort).run(scopes)

    def pack(
        self, arrays: Tensors, family: LeafFamily, uniform: float, target: Column, parents: Sequence[Column]
    ) -> PackedSmooth:
        return PackedSmooth.of(arrays, uniform, target, parents)

    def constraints(self, arrays: Tensors, family: LeafFamily) -> dict[str, Constraint]:
        return dict.fromkeys(Perceptron._fields, Constraint.stretched(STRETCH))

    def describe(self, arrays: Tensors, family: LeafFamily) -> str:
        return f"smooth, {2 * COMPONENTS} Gaussians" if "warp" in arrays else "smooth"

    def check(self, arrays: Arrays, family: LeafFamily, target: Column, parents: Sequence[Column]) -> None:
        inputs, labels = arrays["shapes"], len(target.levels) if isinstance(target, Discrete) else 0
        shapes = perceptron_shapes(inputs, parents, labels or 2 * OUTPUTS, len(arrays["first"]))
        warps = {} if labels else {"warp": (FIELDS,), "bumps": (3, BUMPS)}
        check_shapes(arrays, shapes | warps | {"shapes": inputs.shape})
        shape = Shape(*inputs.T)
        require(not np.any([shape.step, shape.by_place]), "a smooth conditional reads a parent in steps")
        check_weights((arrays[name] for name in shapes), "a smooth conditional's")
        if warps:
            _check_warps(arrays["warp"], arrays["bumps"])

    def sketch(self, arrays: Arrays, target: Column, parents: Sequence[Column]) -> Sketch:
        return single_leaf(target, parents)._replace(caption="It has no splits.")
