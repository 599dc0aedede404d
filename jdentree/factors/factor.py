"""One column's fitted conditional, as a file holds it: a fixed structure, and weights."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jdentree.factors.kind import Format
from jdentree.factors.learner import Learner
from jdentree.factors.protocol import Packed
from jdentree.factors.registry import KINDS, format_of
from jdentree.factors.ruled import PartKinds, Ruled, Rules
from jdentree.maps.sigmoid import Sigmoid
from jdentree.runtime.arrays import Arrays, Numbers, Values, folder, library, readable
from jdentree.runtime.graphs import Scope
from jdentree.runtime.pytree import Static, pytree
from jdentree.tables.clock import Source, columns_read
from jdentree.tables.column import Column
from jdentree.trees.axes import parent_axes
from jdentree.trees.dataset import Dataset
from jdentree.trees.leaves.protocol import LeafFamily

Params = dict[str, Float[Numbers, "..."]]  # a factor's weights, unconstrained


@dataclass(frozen=True, repr=False)
class Structure:
    """All of a factor that `params` leaves alone."""

    kind: str
    sigmoid: Sigmoid | None  # of its trend, if it stands on one
    family: LeafFamily
    uniform: float  # the weight of the uniform distribution
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of the arrays of weights
    digest: str  # of the others
    arrays: Arrays = field(compare=False)
    parts: PartKinds = ()  # of a column that keeps rules
    reads: tuple[Source, ...] | None = None  # among its parents by `parent_axes`, unless it reads just those

    def __repr__(self) -> str:  # which is the same in every process
        form = self.kind, self.sigmoid, self.family.name, self.uniform
        return repr((*form, self.shapes, self.digest, self.parts, self.reads))

    @property
    def on_trend(self) -> bool:
        return self.sigmoid is not None

    @cached_property
    def format(self) -> Format:
        return Ruled.of(self.kind, self.parts) if self.parts else format_of(self.kind, self.sigmoid)


@pytree
class Factor:
    structure: Static[Structure]
    weights: Float[Values, " weights"]  # the arrays that `params` tunes, end to end

    @staticmethod
    def of(form: Format, arrays: Arrays, family: LeafFamily, uniform: float) -> "Factor":
        """From a conditional's arrays, as a kind has fitted them or a file holds them."""
        names = sorted(form.constraints(arrays, family))
        digest = hashlib.sha256()
        others = {name: np.ascontiguousarray(arrays[name]) for name in sorted(arrays.keys() - names)}
        for name, array in others.items():
            digest.update(f"{name}{array.shape}".encode() + array.tobytes())
        shapes = tuple((name, arrays[name].shape) for name in names)
        uniform = float(np.float32(max(uniform, 1e-30)))  # float32 would make a smaller one zero
        parts = form.parts if isinstance(form, Ruled) else ()
        structure = Structure(
            form.name, form.sigmoid, family, uniform, shapes, digest.hexdigest(), others, parts
        )
        return Factor(structure, np.concatenate([arrays[name].ravel() for name in names]))

    @property
    def arrays(self) -> dict[str, Numbers]:
        """Those that docs/format.md lists. Only the weights can be traced."""
        found, weights, start = dict(self.structure.arrays), readable(self.weights), 0
        for name, shape in self.structure.shapes:
            stop = start + math.prod(shape)
            found[name] = weights[start:stop].reshape(shape)
            start = stop
        return found

    @property
    def rules(self) -> Rules | None:
        return Rules(**folder(self.structure.arrays, "rules")) if self.structure.parts else None

    def reading(self, reads: tuple[Source, ...] | None) -> "Factor":
        return Factor(replace(self.structure, reads=reads), self.weights)

    def sources(self, columns: Sequence[Column], parents: Sequence[int]) -> list[Source]:
        """What its arrays take for parents: each column itself, or the parts of a time that it reads."""
        axes, reads = parent_axes(columns, parents), self.structure.reads
        return [(j, None) for j in axes] if reads is None else [(axes[i], part) for i, part in reads]

    def columns(self, columns: Sequence[Column], scope: Scope) -> tuple[Column, list[Column]]:
        """The target, and the column of each of its `sources`."""
        return columns[scope.child], columns_read(columns, self.sources(columns, scope.parents))

    def pack(self, target: Column, parents: Sequence[Column]) -> Packed:
        """The arguments are its `columns`."""
        structure = self.structure
        return structure.format.pack(self.arrays, structure.family, structure.uniform, target, parents)

    def describe(self) -> str:
        return self.structure.format.describe(self.arrays, self.structure.family)

    @property
    def params(self) -> Params:
        """The weights, as numbers that may have any finite values."""
        arrays = self.arrays
        constraints = self.structure.format.constraints(arrays, self.structure.family)
        return {name: constraint.unconstrain(arrays[name]) for name, constraint in constraints.items()}

    def with_params(self, params: Params) -> "Factor":
        constraints = self.structure.format.constraints(self.arrays, self.structure.family)
        with np.errstate(over="ignore"):
            parts = [
                constraints[name].constrain(readable(params[name]).astype(np.float32)).ravel()
                for name, _ in self.structure.shapes
            ]
        return Factor(self.structure, library(*parts).concatenate(parts).astype(np.float32))


def fit_factors(
    dataset: Dataset, learner: Learner, scopes: Sequence[Scope], cores: Sequence[Scope]
) -> list[Factor]:
    kind = KINDS[learner.kind]
    fitted = kind.fit(dataset, learner, scopes, cores)
    return [Factor.of(kind, arrays, kind.family(learner), learner.uniform_share) for arrays in fitted]


def uniform_shares(factors: Sequence[Factor]) -> Float[np.ndarray, " factors"]:
    return np.array([factor.structure.uniform for factor in factors], np.float32)
