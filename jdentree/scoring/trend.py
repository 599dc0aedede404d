"""The scorers of a tree on a trend. Each query is a few kernels that many columns share."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.columns.views import NORMAL, SOFT, VALUE
from jdentree.runtime.blocks import Vectors
from jdentree.runtime.forms import apart, fold, softmax, when
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.stacks import stack
from jdentree.scoring.link import Guess, Link
from jdentree.scoring.means import Averager
from jdentree.scoring.protocol import Mapped, Params, Parents
from jdentree.scoring.ruler import Ruler
from jdentree.scoring.schedule import TREES, TRENDS, Reads, Ref, Scheduler
from jdentree.scoring.scorer import TreeScorer, at_the_ends, draw_label, label_log_prob, row_mean, widened
from jdentree.scoring.terms import LARGEST, Sum, Terms, look_up

TREND = -1  # among a tree's parents, the trend's own prediction

_STRETCH = 8  # weights are this much larger as `params`, so that one learning rate suits them and the tree


@pytree
class _OnTrend:
    arity: Static[int]
    tree_parents: Static[tuple[int, ...]]
    tree: TreeScorer

    @property
    def row_bytes(self) -> int:
        return 2 * self.tree.row_bytes

    @property
    def uniform(self) -> Array:
        return self.tree.uniform


@partial(jax.jit, static_argnums=0)
def _guess(view: int, numbers: Array, location: Array, log_spread: Array) -> tuple[Guess, Array]:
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
def _remove(guess: Guess, y: Array) -> tuple[Array, Array]:
    return _rest(guess, y, *apart(lambda: _viewed(guess.view, guess.link, y)))


class _Stacked(NamedTuple):
    """The trend of a continuous target as a job's member. Its view is a number, so that all views stack."""

    view: Any
    link: Array
    location: Sum
    spread: Sum
    lookups: Annotated[Any, "parents room"]


def _removing(trend: _Stacked, reads: tuple[Reads, ...]) -> list[Array]:
    """The rest, the trend as a parent, and the log of the Jacobian."""
    y, location, log_spread = reads[0].at(0), trend.location.one(reads[1]), trend.spread.one(reads[2])
    for number, effects in enumerate(trend.lookups):
        location = look_up(effects, reads[3].at(number), location)
    guess, axis = _guess(NORMAL, trend.link, location, log_spread)
    viewed = (y, y, y)
    for view in (VALUE, SOFT, NORMAL):
        viewed = when(trend.view == view, lambda _: _viewed(view, guess.link, y), viewed)  # noqa: B023
    rest, log_slope = _rest(guess, y, *viewed)
    return [rest, axis, log_slope]


@jax.jit
def _restore(guess: Guess, q: Array, rest: Array) -> Array:
    return apart(lambda: at_the_ends(q, guess.inverse(jnp.nan_to_num(rest)), guess.support))


@partial(jax.jit, static_argnums=4)
def _mean(guess: Guess, tree: TreeScorer, parents: Vectors, ruler: Ruler | None, width: int) -> Array:
    def one_row(own: tuple[Array, ...], parents: Vectors) -> Array:
        return row_mean(tree, Averager(Guess(guess.view, guess.link, *own), ruler), parents, width)

    return jax.vmap(one_row)(guess.rows, parents)


@pytree
class NumbersOnTrend(_OnTrend):
    view: Static[int]
    link: Annotated[Array, "fields"]
    location: Terms
    spread: Terms  # its log
    lookup_parents: Static[tuple[int, ...]]
    lookups: tuple[Array, ...]

    @property
    def by_value(self) -> bool:
        return self.view != NORMAL

    def _trend(self, like: Array, parents: Parents) -> tuple[Guess, Parents]:
        """Also gives the tree's parents."""
        location, log_spread = (own(like, parents) for own in (self.location, self.spread))
        for j, effects in zip(self.lookup_parents, self.lookups, strict=True):
            location = look_up(effects, parents[j].value, location)
        guess, axis = _guess(self.view, self.link, location, log_spread)
        return guess, tuple(Mapped.plain(axis) if j == TREND else parents[j] for j in self.tree_parents)

    def log_prob(self, y: Array, parents: Parents) -> Array:
        guess, given = self._trend(y, parents)
        rest, log_slope = _remove(guess, y)
        return self.tree.log_prob(rest, given) + log_slope

    def schedule(self, scheduler: Scheduler, y: Ref, parents: Sequence[Any]) -> list[Ref]:
        (location, first), (spread, second) = (own.stackable(parents) for own in (self.location, self.spread))
        lookups = stack(self.lookups) if self.lookups else np.zeros((0, 1), np.float32)
        member = _Stacked(np.int32(self.view), self.link, location, spread, lookups)
        labels = [parents[j].value for j in self.lookup_parents]
        out = scheduler.add(TRENDS, _removing, None, member, [y], first, second, labels)
        given = [Mapped._make([out(1)] * 4) if j == TREND else parents[j] for j in self.tree_parents]
        return [*self.tree.schedule(scheduler, out(0), given), out(2)]

    def cdf(self, y: Array, parents: Parents) -> Array:
        guess, given = self._trend(y, parents)
        return self.tree.cdf(_remove(guess, y)[0], given)

    def quantile(self, q: Array, parents: Parents) -> Array:
        guess, given = self._trend(q, parents)
        return _restore(guess, q, self.tree.quantile(q, given))

    draw = quantile

    def mean(self, like: Array, parents: Parents, ruler: Ruler | None, width: int) -> Array:
        guess, given = self._trend(like, parents)
        return _mean(
            guess, self.tree, tuple(own.place for own in given), None if self.by_value else ruler, width
        )

    def probs(self, like: Array, parents: Parents) -> Array:
        raise TypeError("a continuous target has no labels")

    @property
    def _stretch(self) -> Array:
        """The location moves in units of the spread."""
        return _STRETCH * jnp.exp(-jnp.clip(Link.of(jax.lax.stop_gradient(self.link)).narrowest, -8, 0))

    @property
    def params(self) -> Params:
        return {
            "tree": self.tree.params,
            "location": self.location.params(self._stretch),
            "spread": self.spread.params(_STRETCH),
            "lookups": tuple(own * self._stretch for own in self.lookups),
        }

    def with_params(self, params: Params) -> "NumbersOnTrend":
        pairs = zip(params["lookups"], self.lookups, strict=True)
        return replace(
            self,
            tree=self.tree.with_params(params["tree"]),
            location=self.location.with_params(params["location"], self._stretch),
            spread=self.spread.with_params(params["spread"], _STRETCH),
            lookups=tuple(
                jnp.where(old == 0, 0, jnp.clip(new / self._stretch, -LARGEST, LARGEST)) for new, old in pairs
            ),
        )


@jax.jit
def _probs(logits: Array, factors: Array, uniform: Array) -> Array:
    probs = softmax(logits + jnp.log(factors.T))
    return ((1 - uniform) * probs + uniform / len(probs)).T


def _labelling(member: tuple[TreeScorer, Sum], reads: tuple[Reads, ...]) -> list[Array]:
    """Labels after the target's own are padding."""
    (tree, terms), y = member, reads[0].at(0)
    logits = terms.many(reads[1])
    factors = tree.probs(y, tuple(map(Mapped.plain, reads[0].between(1, tree.layout.axes)))).T
    code = jnp.arange(len(logits), dtype=jnp.float32)[:, None]
    logits = jnp.where(code < tree.levels, logits, -jnp.inf)
    sizes = apart(lambda: jnp.exp(logits - fold(jnp.maximum, jax.lax.stop_gradient(logits))[None]) * factors)
    prob = apart(lambda: fold(jnp.add, jnp.where(code == y[None], sizes, 0)) / fold(jnp.add, sizes))
    return [jnp.where(jnp.isnan(y), jnp.nan, jnp.log(tree.of_label(y, prob)))]


def _widened(members: list[tuple[TreeScorer, Sum]]) -> list[tuple[TreeScorer, Sum]]:
    trees, sums = zip(*members, strict=True)
    return list(zip(widened(list(trees)), sums, strict=True))


@pytree
class LabelsOnTrend(_OnTrend):
    """The trend gives logits, and the tree a factor for each label."""

    logits: Terms

    by_value = False

    def probs(self, like: Array, parents: Parents) -> Annotated[Array, "rows levels"]:
        factors = self.tree.probs(like, tuple(parents[j] for j in self.tree_parents))
        return _probs(self.logits(like, parents), factors, self.uniform)

    def log_prob(self, y: Array, parents: Parents) -> Array:
        return label_log_prob(self.probs(y, parents), y, self.uniform)

    def schedule(self, scheduler: Scheduler, y: Ref, parents: Sequence[Any]) -> list[Ref]:
        (terms, refs), given = self.logits.stackable(parents), [parents[j].place for j in self.tree_parents]
        key = self.tree.key, len(terms.bias) > 2
        return [
            scheduler.add(TREES, _labelling, key, (self.tree, terms), [y, *given], refs, settle=_widened)(0)
        ]

    def quantile(self, q: Array, parents: Parents) -> Array:
        return draw_label(self.probs(q, parents), q)

    draw = quantile

    def cdf(self, y: Array, parents: Parents) -> Array:
        raise TypeError("a discrete target has no cdf")

    def mean(self, like: Array, parents: Parents, ruler: Ruler | None, width: int) -> Array:
        raise TypeError("a discrete target has no mean")

    @property
    def params(self) -> Params:
        return {"tree": self.tree.params, "logits": self.logits.params(_STRETCH)}

    def with_params(self, params: Params) -> "LabelsOnTrend":
        tree, logits = (
            self.tree.with_params(params["tree"]),
            self.logits.with_params(params["logits"], _STRETCH),
        )
        return replace(self, tree=tree, logits=logits)
