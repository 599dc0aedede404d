"""The kernels that take a trend out of a target and put it back: for one column, and as a schedule's jobs."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.maps.link import Guess, Link
from jdentree.maps.views import NORMAL, SOFT, VALUE
from jdentree.runtime.forms import apart, fold, when
from jdentree.scoring.protocol import Mapped
from jdentree.scoring.schedule import Reads
from jdentree.scoring.scorer import TreeScorer, at_the_ends, draw_label, widened
from jdentree.scoring.terms import Sum, look_up


@partial(jax.jit, static_argnums=0)
def guess_of(view: int, numbers: Array, location: Array, log_spread: Array) -> tuple[Guess, Array]:
    """Also gives the trend as a parent of the tree."""
    link = Link.of(jax.lax.stop_gradient(numbers))
    rows = apart(lambda: Guess.of(view, link, location, log_spread).rows)
    guess = Guess(view, link, *rows)
    return guess, guess.axis()


def _viewed(view: int, link: Link, y: Array) -> tuple[Array, Array, Array]:
    """The target in a view, the log of its slope, and -1 or 1 where it is past an end of its range."""
    h, log_slope = link.view(view, jnp.where(jnp.isfinite(y), y, 0.5))
    lowest, highest = Guess(view, link, None, None, None, None).support
    return h, jnp.where(jnp.isinf(y), -jnp.inf, log_slope), (y >= highest).astype(jnp.float32) - (y <= lowest)


def _rest(guess: Guess, y: Array, h: Array, log_slope: Array, side: Array) -> tuple[Array, Array]:
    """What is left of the target, and the log of the Jacobian."""
    rest, log_slope = apart(lambda: guess.of_view(h, log_slope))
    return jnp.where(jnp.isnan(y), y, jnp.where(side == 0, rest, side.clip(0))), log_slope


@jax.jit
def remove(guess: Guess, y: Array) -> tuple[Array, Array]:
    return _rest(guess, y, *apart(lambda: _viewed(guess.view, guess.link, y)))


@jax.jit
def restore(guess: Guess, q: Array, rest: Array) -> Array:
    return apart(lambda: at_the_ends(q, guess.inverse(jnp.nan_to_num(rest)), guess.support))


class Stacked(NamedTuple):
    """The trend of a continuous target as a job's member. Its view is a number, so that all views stack."""

    view: Any
    link: Array
    location: Sum
    spread: Sum
    lookups: Annotated[Any, "parents room"]

    def guess(self, reads: tuple[Reads, ...]) -> tuple[Guess, Array]:
        """Its own view is a stand-in."""
        location, log_spread = self.location.one(reads[1]), self.spread.one(reads[2])
        for number, effects in enumerate(self.lookups):
            location = look_up(effects, reads[3].at(number), location)
        return guess_of(NORMAL, self.link, location, log_spread)


def _by_view(chosen: Array, work: Callable[[int], Any], found: Any) -> Any:
    for view in (VALUE, SOFT, NORMAL):
        found = when(chosen == view, lambda _: work(view), found)  # noqa: B023
    return found


def removing(trend: Stacked, reads: tuple[Reads, ...]) -> list[Array]:
    """The rest, the trend as a parent, and the log of the Jacobian."""
    y, (guess, axis) = reads[0].at(0), trend.guess(reads)
    rest, log_slope = _rest(
        guess, y, *_by_view(trend.view, lambda view: _viewed(view, guess.link, y), (y, y, y))
    )
    return [rest, axis, log_slope]


def guessing(trend: Stacked, reads: tuple[Reads, ...]) -> list[Array]:
    guess, axis = trend.guess(reads)
    return [axis, *guess.rows]


def restoring(member: tuple[Array, Array], reads: tuple[Reads, ...]) -> list[Array]:
    (u, rest, *rows), link = reads[0].between(0, 6), Link.of(jax.lax.stop_gradient(member[1]))
    return [_by_view(member[0], lambda view: restore(Guess(view, link, *rows), u, rest), u)]


def _sizes(tree: TreeScorer, logits: Array, factors: Array) -> Annotated[Array, "labels rows"]:
    """Unnormalised probabilities, which are zero for the padding."""
    logits = jnp.where(_codes(logits) < tree.levels, logits, -jnp.inf)
    top = apart(lambda: fold(jnp.maximum, jax.lax.stop_gradient(logits)))
    return apart(lambda: jnp.exp(logits - top[None]) * factors.T)


def _codes(like: Array) -> Array:
    return jnp.arange(len(like), dtype=jnp.float32)[:, None]


@jax.jit
def score_label(
    tree: TreeScorer,
    y: Array,
    logits: Annotated[Array, "labels rows"],
    factors: Annotated[Array, "rows labels"],
) -> Array:
    sizes = _sizes(tree, logits, factors)

    def logs() -> Array:
        prob = fold(jnp.add, jnp.where(_codes(sizes) == y[None], sizes, 0)) / fold(jnp.add, sizes)
        return jnp.where(jnp.isnan(y), jnp.nan, jnp.log(tree.of_label(y, prob)))

    return apart(logs)


def _read(tree: TreeScorer, terms: Sum, reads: tuple[Reads, ...]) -> tuple[Array, Array, Array]:
    """A job's first vector, the trend's logits and the tree's factors."""
    first, *parents = reads[0].between(0, tree.layout.axes)
    return first, terms.many(reads[1]), tree.probs(first, tuple(map(Mapped.plain, parents)))


def scoring_labels(member: tuple[TreeScorer, Sum], reads: tuple[Reads, ...]) -> list[Array]:
    return [score_label(member[0], *_read(*member, reads))]


def drawing_labels(member: tuple[TreeScorer, Sum], reads: tuple[Reads, ...]) -> list[Array]:
    tree, (u, logits, factors) = member[0], _read(*member, reads)
    sizes = _sizes(tree, logits, factors)
    probs = tree.smooth(sizes / fold(jnp.add, sizes)[None]).T
    return [jnp.minimum(draw_label(probs, u), tree.levels - 1)]


def widened_labels(members: list[tuple[TreeScorer, Sum]]) -> list[tuple[TreeScorer, Sum]]:
    trees, sums = zip(*members, strict=True)
    return list(zip(widened(list(trees)), sums, strict=True))
