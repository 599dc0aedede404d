"""A fitted trend on the host, and its arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdentree.fitting.trends.design import Feature, Viewed
from jdentree.maps.box import MAX_DEPTH
from jdentree.maps.link import Link
from jdentree.maps.terms import LARGEST, TERM_ARRAYS, Term
from jdentree.maps.trends import TREND
from jdentree.maps.views import SOFT, VALUE
from jdentree.runtime.arrays import Arrays

_ROUNDING = 2.0**-22  # of a standardised term
_LOG_ROUNDING = 2.0**-23  # of a logarithm
_SPREAD_ROUNDINGS = 128  # in the narrowest spread, so that one moves a score by under 0.01
_LEAF_ROUNDINGS = 256  # in the narrowest leaf


class Trend(NamedTuple):
    features: list[Feature]
    weights: Float[np.ndarray, "terms outputs"]  # location and log spread, or a logit for each label
    bias: Float[np.ndarray, " outputs"]
    leaving_out: Float[np.ndarray, "rows outputs"]  # what that adds to the prediction of each row it saw
    optimism: float  # nats per row that choosing the terms on these rows may still flatter them
    view: int = VALUE
    link: Link | None = None
    lookups: tuple[tuple[int, np.ndarray], ...] = ()  # a column of labels, and each one's effect
    reach: tuple[float, float] = (-LARGEST, LARGEST)  # of the location

    @property
    def parents(self) -> set[int]:
        return {feature.column for feature in self.features} | {j for j, _ in self.lookups}

    @property
    def rounding(self) -> float:
        """About how far float32 moves a row's error in the standardised view, differently on each route.

        Each route has its own logarithm, so an asinh is off by a share of its size before it is centred.
        """
        assert self.link
        terms = np.array([f.term.centre * f.term.scale * (f.view == SOFT) for f in self.features])
        target = self.link.shift * self.link.gain * (self.view == SOFT)
        each = _ROUNDING + _LOG_ROUNDING * np.abs(np.append(terms, target))
        return float(each @ np.abs(np.append(self.weights[:, 0], 1)))

    @property
    def depth(self) -> int:
        """How often a tree may halve the residual before rounding would carry rows over its borders."""
        assert self.link
        finest_leaves = np.exp(self.link.narrowest) / (_LEAF_ROUNDINGS * self.rounding)
        return int(np.clip(np.log2(finest_leaves), 0, MAX_DEPTH))

    def resolved(self) -> "Trend":
        """With no spread so narrow that rounding alone would change a row's score."""
        assert self.link
        least = np.log(_SPREAD_ROUNDINGS * self.rounding)
        spreads = {end: max(getattr(self.link, end), least) for end in ("narrowest", "widest")}
        return self._replace(link=self.link._replace(**spreads))

    def predict(self, viewed: Viewed) -> Float[np.ndarray, "rows outputs"]:
        found = np.tile(self.bias[:, None], len(viewed.values[0]))
        for feature, weights in zip(self.features, self.weights, strict=True):
            found += weights[:, None] * feature.term(viewed.views(feature.column)[feature.view])
        for j, effects in self.lookups:
            found[0] += np.append(effects, 0)[np.nan_to_num(viewed.values[j], nan=-1).astype(int)]
        return found.T

    def left_out(self, predicted: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Predictions as if each row had not been seen. `seen` has the places of the sample's rows."""
        found, seen = predicted.copy(), seen[: len(self.leaving_out)]
        found[seen] += self.leaving_out[: len(seen)]
        return found

    def arrays(self, parents: Sequence[int], of_tree: Sequence[int]) -> Arrays:
        """`parents` are the factor's and `of_tree` its tree's, each in the order of their axes."""
        place = {j: i for i, j in enumerate(parents)} | {TREND: TREND}
        sources = np.array([(place[f.column], f.view) for f in self.features], np.int32).reshape(-1, 2)
        table = np.array([feature.term for feature in self.features]).reshape(-1, len(Term._fields))
        found = {"tree_parents": np.array([place[j] for j in of_tree], np.int32)}
        sums = {"location": slice(1), "spread": slice(1, 2)} if self.link else {"logits": slice(None)}
        for part, outputs in sums.items():
            weights, bias = (a[..., outputs].clip(-LARGEST, LARGEST) for a in (self.weights, self.bias))
            used = weights.any(axis=1)
            arrays = zip(TERM_ARRAYS, (sources[used], table[used], weights[used], bias), strict=True)
            found |= {f"{part}/{name}": array for name, array in arrays}
        if self.link:
            found |= {
                "view": np.array([self.view], np.int32),
                "reach": np.array(self.reach),
                "link": np.array(self.link.numbers),
                "lookup_parents": np.array([place[j] for j, _ in self.lookups], np.int32),
                "lookups": np.concatenate([np.zeros(0), *(effects for _, effects in self.lookups)]),
            }
        return {name: a.astype(np.float32) if a.dtype.kind == "f" else a for name, a in found.items()}
