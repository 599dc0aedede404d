"""Between a column's own units, which users see, and the places that scorers work on."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.runtime.blocks import Vectors
from jdentree.runtime.forms import apart
from jdentree.runtime.pytree import pytree
from jdentree.scoring.protocol import Mapped, Parents, Scorer
from jdentree.scoring.ruler import Ruler
from jdentree.scoring.schedule import MEASURE, ZEROS, Reads, Ref, Schedule, Scheduler
from jdentree.scoring.scorer import at_the_ends


def _mapped(ruler: Ruler, x: Array, place: Array) -> Mapped:
    """Gradients stay finite where a cell is missing or infinite."""
    views, gone = ruler.views, jnp.isnan(x)
    soft = apart(lambda: jnp.where(gone, x, views.soft(jnp.where(gone, 0, x))))
    normal = apart(lambda: jnp.where(gone, x, views.normal(jnp.where(gone, 0.5, place))))
    return Mapped(x, soft, normal, place)


@jax.jit
def _forward(ruler: Ruler, x: Array) -> tuple[Mapped, Array]:
    place, log_slope = apart(partial(ruler.forward, x))
    return _mapped(ruler, x, place), log_slope


@jax.jit
def at_place(ruler: Ruler, place: Array) -> Mapped:
    return _mapped(ruler, apart(partial(ruler.inverse, place)), place)


def measure(ruler: Ruler | None, x: Array) -> tuple[Mapped, list[Array]]:
    """A column as scorers take it, and the log of its scale's slope: one term or none."""
    if ruler is None:
        return Mapped.plain(x), []
    mapped, log_slope = _forward(ruler, x)
    return mapped, [log_slope]


def _measuring(ruler: Ruler, reads: tuple[Reads, ...]) -> list[Array]:
    mapped, log_slope = _forward(ruler, reads[0].at(0))
    return [*mapped[1:], log_slope]


def _placing(ruler: Ruler, reads: tuple[Reads, ...]) -> list[Array]:
    return list(at_place(ruler, reads[0].at(0)))


def schedule_mapped(
    scheduler: Scheduler, ruler: Ruler | None, x: Ref, by_value: bool = True
) -> tuple[Any, Ref]:
    """The `Mapped` refs of values or of places, and for values that of the log of the scale's slope."""
    if ruler is None:
        return Mapped._make([x] * 4), ZEROS
    out = scheduler.add(MEASURE, _measuring if by_value else _placing, None, ruler, [x])
    return (
        (Mapped._make([x, *map(out, range(3))]), out(3))
        if by_value
        else (Mapped._make(map(out, range(4))), ZEROS)
    )


def schedule_terms(
    rulers: Sequence[Ruler | None], scorers: Sequence[Scorer], parents: Sequence[Sequence[int]]
) -> Schedule:
    """From a network's columns to their log-densities. `parents` are in the order of `parent_axes`."""
    scheduler = Scheduler(len(rulers))
    mapped, slopes = zip(*map(partial(schedule_mapped, scheduler), rulers, scheduler.columns), strict=True)
    results = []
    for scorer, own, slope, given in zip(scorers, mapped, slopes, parents, strict=True):
        terms = scorer.schedule(scheduler, target_of(scorer, own), [mapped[j] for j in given])  # type: ignore[arg-type]
        results.append([terms[0], [*terms, ZEROS][1], ZEROS if scorer.by_value else slope])
    return scheduler.finish(results, [scorer.row_bytes for scorer in scorers])


def target_of(scorer: Scorer, own: Mapped) -> Array:
    return own.value if scorer.by_value else own.place


def log_terms(scorer: Scorer, own: Mapped, slopes: list[Array], parents: Parents) -> list[Array]:
    """What adds up to the log-density of a column, which `measure` gave with its `slopes`."""
    return [scorer.log_prob(target_of(scorer, own), parents), *([] if scorer.by_value else slopes)]


def as_mapped(scorer: Scorer, ruler: Ruler | None, found: Array) -> Mapped:
    """A scorer's quantiles or draws."""
    return measure(ruler, found)[0] if ruler is None or scorer.by_value else at_place(ruler, found)


@jax.jit
def add(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])


@jax.jit
def _quantile(ruler: Ruler, q: Array, place: Array) -> Array:
    return at_the_ends(q, ruler.inverse(jnp.nan_to_num(place)), ruler.support)


@pytree
class InUnits:
    """One conditional that takes and gives centred values."""

    scorer: Scorer
    target: Ruler | None
    parents: tuple[Ruler | None, ...]

    def _mapped(self, parents: Vectors) -> tuple[Mapped, ...]:
        return tuple(measure(ruler, x)[0] for ruler, x in zip(self.parents, parents, strict=True))

    def log_prob(self, y: Array, parents: Vectors) -> Array:
        return add(log_terms(self.scorer, *measure(self.target, y), self._mapped(parents)))

    def cdf(self, y: Array, parents: Vectors) -> Array:
        return self.scorer.cdf(target_of(self.scorer, measure(self.target, y)[0]), self._mapped(parents))

    def quantile(self, q: Array, parents: Vectors) -> Array:
        return self._value(q, self.scorer.quantile(q, self._mapped(parents)))

    def draw(self, u: Array, parents: Vectors) -> Array:
        return self._value(u, self.scorer.draw(u, self._mapped(parents)))

    def _value(self, q: Array, place: Array) -> Array:
        return place if self.target is None or self.scorer.by_value else _quantile(self.target, q, place)

    def mean(self, like: Array, parents: Vectors, width: int) -> Array:
        return self.scorer.mean(like, self._mapped(parents), self.target, width)

    def probs(self, like: Array, parents: Vectors) -> Array:
        return self.scorer.probs(like, self._mapped(parents))


@cache
def query(method: str, *constants: int) -> Callable[[InUnits, Vectors], list[Array]]:
    """A method as a function of one tuple of columns. Cached, since jit knows it by its identity."""
    return lambda scorer, columns: [getattr(scorer, method)(columns[0], tuple(columns[1:]), *constants)]
