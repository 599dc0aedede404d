"""What is ordinary for one model, and three measures of how far a row is from that.

The sharp one sums its cells' squared surprises, and finds a broken rule. The coarse one is its distance to
nearby draws, and finds a row that is somewhat off in many columns, however common each of its values is.
The local one is its distance to the nearest centre of a cluster of training rows, if the model has those.
"""

from dataclasses import replace
from typing import Annotated

import numpy as np

from jdentree.factors.scorer import Scorer
from jdentree.inference.anomalies.neighbours import MISMATCH, Cloud
from jdentree.inference.anomalies.surprise import Costs, Strays
from jdentree.inference.anomalies.times import Times
from jdentree.inference.blanks import Blanks
from jdentree.inference.numerics import log_sum
from jdentree.inference.sweep import Sweep
from jdentree.runtime.arrays import Numbers, Values, library, matmul, readable
from jdentree.runtime.blocks import Block, over_rows
from jdentree.runtime.draws import uniforms
from jdentree.runtime.loops import scan
from jdentree.runtime.pytree import pytree
from jdentree.tables.column import Continuous

_DRAWS = 4096  # that rows are compared with
_TRIALS = 1024  # further draws, which set the score's zero and unit
_CANDIDATES = 16  # values that are tried in place of a cell
_GROUP = 128  # the coarse resolution is the distance to the nearest of this many draws
_BLANK_GROUP = 32  # and the nearest of this many has a vote on which cells are blank
_USUAL = 4.0  # nats of surprise that about one ordinary cell in a hundred reaches
_NEVER = 1e-5  # the probability of a blank that no draw has
_TOUCHING = 1e-3  # a squared distance that is as good as none
_LEAST_UNIT = 0.1  # the draws of a table of few labels may all measure alike


def _unrelated(family: np.ndarray) -> Annotated[np.ndarray, "sets columns"]:
    """Splits the columns into sets within which no density depends on two."""
    related, chosen = family.T @ family > 0, np.full(len(family), -1)
    for j in range(len(family)):
        chosen[j] = np.setdiff1d(np.arange(j + 1), chosen[related[j]])[0]
    return chosen[None] == np.arange(chosen.max() + 1)[:, None]


def _unexpected(chance: Numbers) -> Numbers:
    """The surprise of one outcome of two."""
    xp = library(chance)
    return xp.maximum(-xp.log(2 * chance), 0)


def _log_density(scorer: Scorer, needs: Numbers, x: Block) -> Block:
    """Of each cell; NaN if it is blank, or has a blank parent that the model did not learn to do without."""
    return _unless_lost(scorer.log_prob_by_column(x), needs, x)


def _unless_lost(log_density: Block, needs: Numbers, x: Block) -> Block:
    xp = library(log_density, x)
    return xp.where(
        (matmul(needs, xp.isnan(x).astype(np.float32)) > 0) & (log_density > -np.inf), np.nan, log_density
    )


@pytree
class Reference:
    scorer: Scorer
    family: Annotated[Numbers, "children columns"]  # one where a density depends on a cell
    needs: Annotated[Numbers, "children columns"]  # and where it cannot do without that parent
    unrelated: Annotated[Numbers, "sets columns"]
    strays: Strays | None
    costs: Costs
    cloud: Cloud
    centres: Cloud | None
    gappy: Cloud | None  # draws that had blanks, since filled; None if the model draws none
    blank: Annotated[Numbers, "draws columns"]  # where they had them
    rate: Annotated[Numbers, "columns 1"]  # and how often; NaN if there are some, but the model cannot say
    candidates: Annotated[Numbers, "candidates columns"]
    times: Times | None
    zero: Annotated[Numbers, "measures 1"] = None  # the median of each measure among draws
    unit: Annotated[Numbers, "measures 1"] = None  # and how far their ninth decile is above it

    @staticmethod
    def of(
        sweep: Sweep, blanks: Blanks, with_blanks: Sweep | None, centres: Values | None, strays: Strays | None
    ) -> "Reference":
        """The keys are fixed, so a row's score depends on that row alone."""

        def draw(sweep: Sweep, seed: int) -> Values:
            return sweep.draw(
                uniforms(np.array([0, seed], np.uint32), (_DRAWS + _TRIALS, len(sweep.columns)))
            )

        columns, scorer, complete = sweep.columns, sweep.scorer, readable(draw(sweep, 0))
        xp = library(complete)
        drawn = complete if with_blanks is None else blanks.hide(readable(draw(with_blanks, 1)))
        arcs = np.array([np.isin(range(len(columns)), parents) for parents in sweep.parents], np.float32)
        routed = np.array([column.missing_route for column in columns])
        family = arcs + np.eye(len(arcs), dtype=np.float32)
        log_density = _unless_lost(
            over_rows(Scorer.log_prob_by_column, scorer, drawn[:_DRAWS]).T, arcs * ~routed, drawn[:_DRAWS].T
        )

        steps = {j: column.noise for j, column in enumerate(columns) if isinstance(column, Continuous)}
        complete, blank, stride = complete[:_DRAWS], xp.isnan(drawn[:_DRAWS]), _DRAWS // _CANDIDATES
        cloud = Cloud.of(complete, tuple(steps), np.array([*steps.values()], np.float32))
        silent = routed & ~np.isin(range(len(columns)), blanks.columns)
        reference = Reference(
            scorer,
            family,
            arcs * ~routed,
            _unrelated(family),
            strays,
            Costs.of(log_density),
            cloud,
            None if centres is None else cloud.with_draws(readable(centres)),
            None if with_blanks is None else cloud.with_draws(xp.where(blank, complete, drawn[:_DRAWS])),
            blank,
            xp.where(silent, np.nan, blank.mean(axis=0, dtype=np.float32))[:, None],
            xp.sort(complete, axis=0)[stride // 2 :: stride],
            Times.of(columns),
        )
        trials = over_rows(Reference.measures, reference, drawn[_DRAWS:]).T
        zero, high = xp.quantile(trials, np.array([0.5, 0.9], np.float32), axis=1, keepdims=True)
        return replace(reference, zero=zero, unit=xp.maximum(high - zero, _LEAST_UNIT))

    def row_bytes(self, together: bool) -> int:
        return 8 * _DRAWS + _CANDIDATES * self.scorer.row_bytes(together)

    @property
    def on_numpy(self) -> bool:
        return self.scorer.on_numpy

    def _chance(self, x: Block) -> Block:
        """The probability that each cell is blank, if it is, or else that it is not."""
        xp, blank = library(x), library(x).isnan(x)
        chance = xp.maximum(xp.where(blank, self.rate, 1 - self.rate), _NEVER)
        if self.gappy is not None:
            nearest = self.gappy.distances(x.T, _BLANK_GROUP).argmin(axis=2)
            voters = nearest.shape[1]
            votes = self.blank[np.arange(voters, dtype=np.int32) * _BLANK_GROUP + nearest] == blank.T[:, None]
            # The column's own rate counts as much as one vote in favour.
            chance = (votes.sum(axis=1, dtype=np.float32).T + 1) / (voters + 1 / chance)
        return xp.where(xp.isnan(self.rate), 1, chance)

    def measures(self, x: Block) -> Annotated[Numbers, "measures rows"]:
        """Logs of the sharp, coarse and local ones. The first is infinite if a cell is impossible."""
        xp, chance, sheet = library(x), self._chance(x), self.scorer.sheet(x)
        log_density = _unless_lost(self.scorer.of_sheet(sheet), self.needs, x)
        surprise = self.costs.surprise(log_density)
        if self.strays is not None:
            surprise = surprise * self.strays.weight(sheet, log_density)
        surprise = xp.where(log_density == -np.inf, np.inf, surprise + _unexpected(chance))
        distances = [self.cloud.distances(x.T, _GROUP)]
        if self.centres is not None:
            distances.append(self.centres.distances(x.T, self.centres.size))
        present = xp.maximum((~xp.isnan(x)).sum(axis=0, dtype=np.float32), 1)
        # As with a label, a blank is a mismatch if no draw of the group shares it.
        least = MISMATCH * ((1 - chance) ** _GROUP).sum(axis=0) + _TOUCHING
        nearest = (
            xp.maximum(squares.min(axis=2), 0).mean(axis=1) * len(x) / present for squares in distances
        )
        return xp.stack(
            [xp.log1p((surprise**2).sum(axis=0)), *(xp.log(square + least) for square in nearest)]
        )

    def _in_time(self, x: Block) -> Block:
        """That time moves on is not odd, so a later row goes back to where it fits better."""
        if self.times is None:
            return x
        xp, (latest, in_season) = library(x), self.times.taken_back(x)
        log_density = _log_density(self.scorer, self.needs, xp.concatenate([latest, in_season], axis=1))
        fits = xp.nansum(log_density, axis=0).reshape(2, -1)
        return xp.where(fits[0] >= fits[1], latest, in_season)

    def of_rows(self, x: Block) -> Annotated[Numbers, "1 rows"]:
        return ((self.measures(self._in_time(x)) - self.zero) / self.unit).mean(axis=0, keepdims=True)

    def of_cells(self, x: Block) -> Block:
        """A wrong cell makes its children look odd too, so each is judged by the surprise that replacing it
        would mend, as a soft maximum over the candidates.

        If its children agree with it, replacing it alone mends nothing. It then keeps its unusual surprise,
        less what replacing its parents would mend.
        """
        x = self._in_time(x)
        xp, log_density = library(x), _log_density(self.scorer, self.needs, x)
        before = self.costs.surprise(log_density)

        def mend(result: Block, chosen: Numbers) -> tuple[Block, None]:
            tried = xp.where(
                (chosen[:, None] & ~xp.isnan(x))[:, None], self.candidates.T[..., None], x[:, None]
            )
            after = self.costs.surprise(_log_density(self.scorer, self.needs, tried.reshape(len(x), -1)))
            change = (before[:, None] - after.reshape(tried.shape)).reshape(after.shape)
            gain = log_sum(matmul(self.family.T, change).reshape(tried.shape), axis=1)
            return xp.where(chosen[:, None], gain - float(np.log(_CANDIDATES)), result), None

        mended = xp.where(xp.isnan(x), 0, scan(mend, xp.zeros_like(x), self.unrelated)[0])
        by_parents = matmul(self.family, gains := xp.maximum(mended, 0)) - gains
        mended = xp.where(xp.isnan(x), 0, xp.maximum(mended, before - _USUAL - by_parents))
        return xp.where(log_density == -np.inf, np.inf, mended + _unexpected(self._chance(x)))
