"""The scorers of a tree on a trend. Each query is a few kernels that many columns share."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.maps.link import Guess, Link
from jdentree.maps.views import NORMAL
from jdentree.runtime.blocks import Vectors
from jdentree.runtime.forms import softmax
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.stacks import stack
from jdentree.scoring.means import Averager
from jdentree.scoring.protocol import Mapped, Params, Parents
from jdentree.scoring.ruler import Ruler
from jdentree.scoring.schedule import MIXING, TREES, TRENDS, Kernel, Ref, Scheduler
from jdentree.scoring.scorer import TreeScorer, draw_label, row_mean
from jdentree.scoring.terms import LARGEST, Terms, look_up
from jdentree.scoring.trend_kernels import (
    Stacked,
    drawing_labels,
    guess_of,
    guessing,
    remove,
    removing,
    restore,
    restoring,
    score_label,
    scoring_labels,
    widened_labels,
)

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

    @property
    def rough(self) -> Self:
        return self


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
        guess, axis = guess_of(self.view, self.link, location, log_spread)
        return guess, tuple(Mapped.plain(axis) if j == TREND else parents[j] for j in self.tree_parents)

    def log_prob(self, y: Array, parents: Parents) -> Array:
        guess, given = self._trend(y, parents)
        rest, log_slope = remove(guess, y)
        return self.tree.log_prob(rest, given) + log_slope

    def cdf(self, y: Array, parents: Parents) -> Array:
        guess, given = self._trend(y, parents)
        return self.tree.cdf(remove(guess, y)[0], given)

    def quantile(self, q: Array, parents: Parents) -> Array:
        guess, given = self._trend(q, parents)
        return restore(guess, q, self.tree.quantile(q, given))

    draw = quantile

    def _job(self, first: Ref, parents: Sequence[Any]) -> tuple[Stacked, list[list[Ref]]]:
        (location, reads), (spread, more) = (own.stackable(parents) for own in (self.location, self.spread))
        lookups = stack(self.lookups) if self.lookups else np.zeros((0, 1), np.float32)
        labels = [parents[j].value for j in self.lookup_parents]
        return Stacked(np.int32(self.view), self.link, location, spread, lookups), [
            [first],
            reads,
            more,
            labels,
        ]

    def _given(self, trend: Ref, parents: Sequence[Any]) -> list[Any]:
        return [Mapped._make([trend] * 4) if j == TREND else parents[j] for j in self.tree_parents]

    def schedule(self, scheduler: Scheduler, y: Ref, parents: Sequence[Any]) -> list[Ref]:
        member, inputs = self._job(y, parents)
        out = scheduler.add(TRENDS, removing, None, member, *inputs)
        return [*self.tree.schedule(scheduler, out(0), self._given(out(1), parents)), out(2)]

    def schedule_draw(self, scheduler: Scheduler, u: Ref, parents: Sequence[Any]) -> Ref:
        member, inputs = self._job(u, parents)
        out = scheduler.add(TRENDS, guessing, None, member, *inputs)
        rest = self.tree.schedule_draw(scheduler, u, self._given(out(0), parents))
        return scheduler.add(MIXING, restoring, None, member[:2], [u, rest, *map(out, range(1, 5))])(0)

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


@pytree
class LabelsOnTrend(_OnTrend):
    """The trend gives logits, and the tree a factor for each label."""

    logits: Terms

    by_value = False

    def _parts(self, like: Array, parents: Parents) -> tuple[Array, Array]:
        return self.logits(like, parents), self.tree.probs(like, tuple(parents[j] for j in self.tree_parents))

    def probs(self, like: Array, parents: Parents) -> Annotated[Array, "rows levels"]:
        return _probs(*self._parts(like, parents), self.uniform)

    def log_prob(self, y: Array, parents: Parents) -> Array:
        return score_label(self.tree, y, *self._parts(y, parents))

    def quantile(self, q: Array, parents: Parents) -> Array:
        return draw_label(self.probs(q, parents), q)

    draw = quantile

    def _job(self, scheduler: Scheduler, kernel: Kernel, first: Ref, parents: Sequence[Any]) -> Ref:
        (terms, reads), given = self.logits.stackable(parents), [parents[j].place for j in self.tree_parents]
        key, member = (self.tree.key, len(terms.bias) > 2), (self.tree, terms)
        return scheduler.add(TREES, kernel, key, member, [first, *given], reads, settle=widened_labels)(0)

    def schedule(self, scheduler: Scheduler, y: Ref, parents: Sequence[Any]) -> list[Ref]:
        return [self._job(scheduler, scoring_labels, y, parents)]

    def schedule_draw(self, scheduler: Scheduler, u: Ref, parents: Sequence[Any]) -> Ref:
        return self._job(scheduler, drawing_labels, u, parents)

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
