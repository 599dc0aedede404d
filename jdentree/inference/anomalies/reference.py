"""What is ordinary for one model, and two measures of how far a row is from that.

The surprise of its cells finds one that contradicts its parents. The distance to the nearest cluster of
training rows finds a row that is somewhat off in many columns, or far out with a few others like it.
"""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jdentree.factors.scorer import Scorer
from jdentree.inference.anomalies.clusters import Clusters, Rounding
from jdentree.inference.anomalies.future import Future
from jdentree.inference.anomalies.surprise import Surprise
from jdentree.inference.blanks import Blanks
from jdentree.inference.numerics import log_sum
from jdentree.inference.sweep import Sweep
from jdentree.runtime.arrays import Numbers, Values, library, matmul, readable, take
from jdentree.runtime.blocks import Block, over_rows
from jdentree.runtime.draws import uniforms
from jdentree.runtime.loops import either, scan, total
from jdentree.runtime.pytree import pytree
from jdentree.runtime.sizes import columns_at_once

_Set = Bool[Values, " columns"]

_DRAWS = 4096  # that rows are compared with
_CANDIDATES = 16  # values that are tried in place of a cell
_USUAL = 4.0  # nats of surprise that about one ordinary cell in a hundred reaches
_NEVER = 11.0  # nats of surprise at a blank in a column that had none
_NEAR = 3.0  # a squared distance within which rows are all but equally ordinary
_LEAST_UNIT = 0.1  # the draws of a table of few labels may all measure alike
_WEIGHTS = np.array([[1], [2]], np.float32)  # of the surprise and the distance, which ranks usual rows better
_TAIL_WEIGHT = 4.0  # more, once a measure passes 99% of the draws, so that the other cannot drown it


def _unrelated(family: Float[np.ndarray, "factors columns"]) -> Bool[np.ndarray, "sets columns"]:
    """Splits the columns into sets within which no density depends on two."""
    related, chosen = family.T @ family > 0, np.full(family.shape[1], -1)
    for j in range(len(chosen)):
        chosen[j] = np.setdiff1d(np.arange(j + 1), chosen[related[j]])[0]
    return chosen[None] == np.arange(chosen.max() + 1)[:, None]


@pytree
class Units:
    """Puts the median of some draws at zero, and a higher quantile at one."""

    zero: Float[Numbers, "*#measures"] = 0.0
    unit: Float[Numbers, "*#measures"] = 1.0

    @staticmethod
    def of(drawn: Float[Values, "measures draws"], quantile: float) -> "Units":
        xp = library(drawn)
        zero, high = xp.quantile(drawn, np.array([0.5, quantile], np.float32), axis=1, keepdims=True)
        return Units(zero, xp.maximum(high - zero, _LEAST_UNIT))

    def __call__(self, measures: Float[Values, "measures rows"]) -> Float[Values, "measures rows"]:
        return (measures - self.zero) / self.unit


def _combined(measures: Float[Values, "measures rows"]) -> Float[Values, "1 rows"]:
    """Of measures in units of the draws' 99th percentile."""
    tails = library(measures).maximum(measures - 1, 0)
    return total(_WEIGHTS[: len(measures)] * (measures + _TAIL_WEIGHT * tails))[None]


@pytree
class Densities:
    """Scores the cells of rows that may have blanks. Its factors are the columns, then their indicators."""

    scorer: Scorer
    gappy: Int[Values, " indicators"]  # the column of each
    needs: Float[Values, "factors columns"]  # one where a density cannot do without that parent
    futures: tuple[Future, ...]

    def __call__(self, x: Block) -> Float[Values, "factors rows"]:
        """Log-densities; NaN for a blank, and under a blank parent that the model cannot do without."""
        xp = library(x)
        blank = xp.isnan(x)
        marked = xp.concatenate([x, take(blank, self.gappy).astype(np.float32)]) if len(self.gappy) else x
        found = self.scorer.log_prob_by_column(marked)
        for future in self.futures:
            found = future.mended(found, marked)

        def where_known() -> Values:
            lost = matmul(self.needs, blank.astype(np.float32)) > 0
            return xp.where(lost & (found > -np.inf), np.nan, found)

        return either(blank.any(), where_known, lambda: found)

    def row_bytes(self, together: bool) -> int:
        return self.scorer.row_bytes(together)

    @property
    def on_numpy(self) -> bool:
        return self.scorer.on_numpy


@pytree
class Reference:
    densities: Densities
    clusters: Clusters | None
    family: Float[Values, "factors columns"]  # one where a density depends on a cell
    unrelated: Bool[Values, "sets columns"]
    if_blank: Float[Values, "columns 1"]  # the surprise at a blank that no indicator judges
    candidates: Float[Values, "candidates columns"]
    surprise: Surprise
    rounding: Rounding
    measure_units: Units = Units()
    score_units: Units = Units()

    @staticmethod
    def of(sweep: Sweep, blanks: Blanks, clusters: Clusters | None) -> "Reference":
        """`sweep` has the indicators. The key is fixed, so a row's score depends on that row alone."""
        factors, count = len(sweep.columns), len(sweep.columns) - len(blanks.columns)
        marked = readable(sweep.draw(uniforms(np.zeros(2, np.uint32), (_DRAWS, factors))))
        xp, stride = library(marked), _DRAWS // _CANDIDATES
        drawn = blanks.hide(marked)
        arcs = np.array([np.isin(range(count), parents) for parents in sweep.parents], np.float32)
        family = arcs + np.eye(factors, count, dtype=np.float32)
        routed = np.array([column.missing_route for column in sweep.columns][:count])
        # Files of format 1 have no indicators, but their routes show where blanks were common.
        had_blanks = routed | np.isin(range(count), blanks.columns)
        futures = Future.of(sweep.columns, [equation.child for equation in sweep.equations])
        densities = Densities(sweep.scorer, np.array(blanks.columns, np.int32), arcs * ~routed, futures)
        log_density = over_rows(Densities.__call__, densities, drawn).T
        reference = Reference(
            densities,
            jax.tree.map(readable, clusters),
            family,
            _unrelated(family),
            np.float32(_NEVER) * ~had_blanks[:, None],
            xp.sort(marked[:, :count], axis=0)[stride // 2 :: stride],
            Surprise.of(log_density),
            Rounding.of(sweep.columns[:count]),
        )
        measures = reference._measures(drawn.T, log_density)
        units = Units.of(measures, 0.99)
        return replace(reference, measure_units=units, score_units=Units.of(_combined(units(measures)), 0.9))

    def row_bytes(self, together: bool) -> int:
        return 1024 + _CANDIDATES * self.densities.row_bytes(together)

    @property
    def on_numpy(self) -> bool:
        return self.densities.on_numpy

    def _measures(self, x: Block, log_density: Block) -> Float[Values, "measures rows"]:
        """The norm of a row's surprises, which is infinite if a cell is impossible, and its log distance."""
        xp = library(log_density)
        surprise = xp.where(log_density == -np.inf, np.inf, self.surprise(log_density))
        found = [xp.sqrt(total(surprise**2) + total(xp.where(xp.isnan(x), self.if_blank**2, 0)))]
        if self.clusters:
            found.append(xp.log(self.clusters.distance(self.rounding(x)) + _NEAR))
        return xp.stack(found)

    @columns_at_once
    def of_rows(self, x: Block) -> Float[Values, "1 rows"]:
        """The anomaly score."""
        measures = self._measures(x, self.densities(x))
        return self.score_units(_combined(self.measure_units(measures)))

    def of_cells(self, x: Block) -> Block:
        """How much each cell is to blame, in nats.

        A wrong cell makes its children look odd too, so each is judged by the surprise that replacing it
        would mend, as a soft maximum over the candidates. If its children agree with it, replacing it alone
        mends nothing. It then keeps its unusual surprise, less what replacing its parents would mend.
        """
        xp, count = library(x), len(x)
        blank = xp.isnan(x)
        log_density = self.densities(x)
        before = self.surprise(log_density)

        def mend(result: Block, chosen: _Set) -> tuple[Block, None]:
            replaced = chosen[:, None] & ~blank
            tried = xp.where(replaced[:, None], self.candidates.T[..., None], x[:, None])
            after = self.surprise(self.densities(tried.reshape(count, -1)))
            change = (before[:, None] - after.reshape(len(before), *tried.shape[1:])).reshape(after.shape)
            gain = log_sum(matmul(self.family.T, change).reshape(tried.shape), axis=1)
            return xp.where(replaced, gain - float(np.log(_CANDIDATES)), result), None

        mended = scan(mend, xp.zeros_like(x), self.unrelated)[0]
        gains = xp.maximum(mended, 0)
        by_parents = matmul(self.family[:count], gains) - gains
        mended = xp.where(blank, self.if_blank, xp.maximum(mended, before[:count] - _USUAL - by_parents))
        indicates = (xp.arange(count)[:, None] == self.densities.gappy).astype(np.float32)
        return xp.where(log_density[:count] == -np.inf, np.inf, mended + matmul(indicates, before[count:]))
