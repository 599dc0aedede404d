"""Between a column's own units, which users see, and the places that scorers work on."""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.runtime.blocks import Vectors
from jdentree.runtime.pytree import pytree
from jdentree.scoring.protocol import Mapped, Scorer
from jdentree.scoring.ruler import Ruler
from jdentree.scoring.scorer import at_the_ends

_forward, _inverse = jax.jit(Ruler.forward), jax.jit(Ruler.inverse)


def measure(ruler: Ruler | None, x: Array) -> tuple[Mapped, list[Array]]:
    """A column as scorers take it, and what its log-density gains on the way back: one term or none."""
    if ruler is None:
        return Mapped(x, x), []
    place, log_slope = _forward(ruler, x)
    return Mapped(x, place), [log_slope]


def at_place(ruler: Ruler | None, place: Array) -> Mapped:
    return Mapped(place if ruler is None else _inverse(ruler, place), place)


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
        target, terms = measure(self.target, y)
        return add([self.scorer.log_prob(target.place, self._mapped(parents)), *terms])

    def cdf(self, y: Array, parents: Vectors) -> Array:
        return self.scorer.cdf(measure(self.target, y)[0].place, self._mapped(parents))

    def quantile(self, q: Array, parents: Vectors) -> Array:
        place = self.scorer.quantile(q, self._mapped(parents))
        return place if self.target is None else _quantile(self.target, q, place)

    def mean(self, like: Array, parents: Vectors, width: int) -> Array:
        return self.scorer.mean(like, self._mapped(parents), self.target, width)

    def probs(self, like: Array, parents: Vectors) -> Array:
        return self.scorer.probs(like, self._mapped(parents))


@cache
def query(method: str, *constants: int) -> Callable[[InUnits, Vectors], list[Array]]:
    """A method as a function of one tuple of columns. Cached, since jit knows it by its identity."""
    return lambda scorer, columns: [getattr(scorer, method)(columns[0], columns[1:], *constants)]
