"""A trend's prediction: a weighted sum of a few terms, each a simple function of one view of one parent."""

from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.runtime.arrays import clip, padded, room_for, take
from jdentree.runtime.forms import apart, when
from jdentree.runtime.pytree import Static, pytree
from jdentree.scoring.protocol import Parents
from jdentree.scoring.schedule import ZEROS, Reads, Ref
from jdentree.scoring.scorer import is_code
from jdentree.tables.column import Column, Discrete

_AT_ONCE = 4
LARGEST = 1e6  # of a weight; no sum of such terms overflows


class Term(NamedTuple):
    """`(clip(x, low, high) - centre) * scale`, which is a line or a hinge. Folded, it marks one value."""

    low: Any
    high: Any
    centre: Any
    scale: Any = 1.0
    fill: Any = 0.0  # the term itself where the cell is missing
    fold: Any = 0.0  # one to take the absolute value
    top: Any = 1e38  # any greater code is an unseen label, and counts as missing
    step: Any = 0.0  # unless zero, x is first rounded to `anchor` plus a multiple of this
    anchor: Any = 0.0

    @property
    def recodes(self) -> bool:
        """Whether `recoded` does anything; on the host."""
        return bool(self.step > 0 or self.top < 1e37)

    def recoded(self, x: Any, xp: ModuleType = jnp) -> Any:
        steps = xp.rint(
            (xp.clip(x, self.low - self.step, self.high + self.step) - self.anchor)
            / xp.where(self.step > 0, self.step, 1)
        )
        unseen = (x > self.top) & (self.top < 1e37)
        return xp.where(self.step > 0, self.anchor + steps * self.step, xp.where(unseen, np.nan, x))

    def of_recoded(self, x: Any, xp: ModuleType = jnp) -> Any:
        t = clip(xp.where(xp.isnan(x), 0, x), self.low, self.high, xp) - self.centre
        return xp.where(xp.isnan(x), self.fill, xp.where(self.fold > 0, xp.abs(t), t) * self.scale)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.of_recoded(self.recoded(x, np) if self.recodes else x, np)


class Source(NamedTuple):
    parent: int  # its place among the parents
    view: int
    recodes: bool


@pytree
class Terms:
    """Padded to a few sizes with terms of no weight. Kernels see only the arrays, so columns share them."""

    sources: Static[tuple[Source, ...]]
    table: Annotated[Array, "terms fields"]
    weights: Annotated[Array, "terms outputs"]
    bias: Annotated[Array, "outputs"]

    @staticmethod
    def pack(sources: np.ndarray, table: np.ndarray, weights: np.ndarray, bias: Any) -> "Terms":
        own = (
            Source(j, view, Term(*term).recodes)
            for (j, view), term in zip(sources.tolist(), table, strict=True)
        )
        room = -(-max(len(table), 1) // _AT_ONCE) * _AT_ONCE if len(table) <= 16 else room_for(len(table), 24)
        return Terms(tuple(own), padded(table, room), padded(weights, room), bias)

    def unpack(self) -> tuple[np.ndarray, ...]:
        sources = np.array([source[:2] for source in self.sources], np.int32).reshape(-1, 2)
        return (
            sources,
            *(np.asarray(a)[: len(sources)] for a in (self.table, self.weights)),
            np.asarray(self.bias),
        )

    def __call__(self, like: Array, parents: Parents) -> Array:
        """[rows] if there is one output, and else logits [outputs, rows], all off by one amount."""
        views = [parents[parent][view] for parent, view, _ in self.sources]
        views = [_recode(self.table, i, x) if self.sources[i].recodes else x for i, x in enumerate(views)]
        return _predict(self.table, self.weights, self.bias, views + [like] * (len(self.table) - len(views)))

    def stackable(self, parents: Sequence[Any]) -> tuple["Sum", list[Ref]]:
        refs = [parents[parent][view] for parent, view, _ in self.sources]
        count: Any = np.int32(len(refs))
        recodes = any(source.recodes for source in self.sources)
        return Sum(self.table, self.weights, self.bias, count, recodes), refs + refs[:1] * (
            len(self.table) - len(refs)
        ) or [ZEROS] * len(self.table)

    def params(self, stretch: Array | float) -> tuple[Array, Array]:
        return self.weights * stretch, self.bias * stretch

    def with_params(self, params: tuple[Array, Array], stretch: Array | float) -> "Terms":
        weights, bias = (jnp.clip(own / stretch, -LARGEST, LARGEST) for own in params)
        real = np.arange(len(weights))[:, None] < len(self.sources)
        return replace(self, weights=jnp.where(real, weights, 0), bias=bias)


@pytree
class Sum:
    """Terms in a stack, which read a job's inputs."""

    table: Array
    weights: Array
    bias: Array
    count: Array
    recodes: Static[bool]

    def _part(self, reads: Reads, first: Array | int, size: int, bias: Array) -> Array:
        table, weights = (
            jax.lax.dynamic_slice_in_dim(own, first, size) for own in (self.table, self.weights)
        )
        views = [reads.at(first + i) for i in range(size)]
        if self.recodes:
            views = [Term(*jax.lax.stop_gradient(table[i])).recoded(x) for i, x in enumerate(views)]
        return _predict(table, weights, bias, views)

    def one(self, reads: Reads) -> Array:
        """If there is one output. A CPU skips the padding."""

        def step(total: Array, first: Array) -> tuple[Array, None]:
            return when(
                first < self.count, lambda total: self._part(reads, first, _AT_ONCE, total[None]), total
            ), None

        start = self.bias[0] + jnp.zeros_like(reads.at(0))
        return jax.lax.scan(step, start, jnp.arange(0, len(self.table), _AT_ONCE, dtype=jnp.int32))[0]

    def many(self, reads: Reads) -> Annotated[Array, "outputs rows"]:
        """Logits, which may all be off by the same amount."""
        if len(self.bias) == 2:
            lead = self.weights[:, 1:] - self.weights[:, :1], self.bias[1:] - self.bias[:1]
            second = replace(self, weights=lead[0], bias=lead[1]).one(reads)
            return jnp.stack([jnp.zeros_like(second), second])
        terms, views = Term(*jax.lax.stop_gradient(self.table).T[..., None]), take(reads.sheet, reads.places)
        return _product(terms, self.weights, self.bias, terms.recoded(views) if self.recodes else views)


def _product(terms: Term, weights: Array, bias: Array, views: Array) -> Array:
    return jnp.matmul(weights.T, terms.of_recoded(views), precision="highest") + bias[:, None]


@jax.jit
def _recode(table: Array, number: int, x: Array) -> Array:
    return Term(*jax.lax.stop_gradient(table[number])).recoded(x)


@jax.jit
def _predict(table: Array, weights: Array, bias: Array, views: list[Array]) -> Array:
    table = jax.lax.stop_gradient(table)
    if len(bias) > 2:
        return _product(Term(*table.T[..., None]), weights, bias, jnp.stack(views))

    def run(weights: Array, bias: Array) -> Array:
        """Unrolled, so that it is one loop over the rows."""
        return sum((weights[i] * Term(*table[i]).of_recoded(x) for i, x in enumerate(views)), bias)

    if len(bias) == 1:
        return apart(lambda: run(weights[:, 0], bias[0]))
    lead = apart(lambda: run(weights[:, 1] - weights[:, 0], bias[1] - bias[0]))
    return jnp.arange(2, dtype=jnp.float32)[:, None] * lead[None]


@jax.jit
def look_up(effects: Annotated[Array, "room"], codes: Array, total: Array) -> Array:
    """Adds each label's own effect. The padding is zero, so a missing or an unseen label has none."""
    seen = is_code(codes, len(effects))
    return total + jnp.where(seen, take(effects, jnp.where(seen, codes, 0).astype(jnp.int32)), 0)


TERM_ARRAYS = "sources", "terms", "weights", "bias"  # in the order of `Terms.pack`


def outputs_of(target: Column) -> dict[str, int]:
    """The sums of terms that a trend has, and how many outputs each gives."""
    return {"logits": len(target.levels)} if isinstance(target, Discrete) else {"location": 1, "spread": 1}
