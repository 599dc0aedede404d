"""The smooth part of a column: a log-density that is linear between nodes, and jumps only where it must."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import solveh_banded

from jdentree.fitting.scales.segments import Bins, likeliest_tilt
from jdentree.maps.scale import STEEPEST, mean_slope
from jdentree.runtime.arrays import run_places
from jdentree.tables.row_weights import effective_scale

_PARTS = 3  # of a segment, if each has at least so many rows:
_PART_ROWS = 8
_STIFFNESS = 150.0  # the weight of a change of curvature, for each row beside it
_KINK_NATS = 1.0  # past which a sharper change costs little more
_JUMP_GAIN = 10.0
_COARSE_JUMP_GAIN = 3.0
_ROUNDS, _STEPS = 6, 30
_FLAT_TILT = 0.1  # the most that a flat piece with all rows may stand for; lighter ones stand for more
_TILTS = 0.5, 1.0  # the most in a heavy piece and in a light one
_LEAST_ROWS = 0.2  # that are worth further knots
_MOST_PARTS = 750  # and as many knots within them, beyond which both grow coarser

Ends = Float[np.ndarray, "parts 2"]


def _log_mean(tilt: np.ndarray) -> np.ndarray:
    """The log of the mean of exp(tilt * s), for s between zero and one."""
    size = np.maximum(np.abs(tilt), 1e-12)
    return np.maximum(tilt, 0) + np.log(-np.expm1(-size) / size)


class Curve(NamedTuple):
    nodes: Float[np.ndarray, " parts+1"]
    logs: Ends  # of the density, in rows

    def _at(self, x: np.ndarray, part: np.ndarray) -> np.ndarray:
        along = ((x - self.nodes[part]) / np.diff(self.nodes)[part]).clip(0, 1)
        return self.logs[part, 0] + along * np.diff(self.logs)[part, 0]

    def _rows(self, part: np.ndarray, stop: np.ndarray) -> np.ndarray:
        start, width = self.logs[part, 0], (stop - self.nodes[part]).clip(0, np.diff(self.nodes)[part])
        return width * np.exp(start + _log_mean(self._at(stop, part) - start))

    @property
    def rows(self) -> Float[np.ndarray, " parts"]:
        return self._rows(np.arange(len(self.logs)), self.nodes[1:])

    def pieces(self, knots: np.ndarray, steepest: float) -> tuple[np.ndarray, np.ndarray]:
        """The masses and tilts of a scale with these knots. A piece that would be steeper is flat."""
        part, rows = np.searchsorted(self.nodes[1:-1], knots, "right"), self.rows
        below = (np.cumsum(rows) - rows)[part] + self._rows(part, knots)
        part = np.searchsorted(self.nodes[1:-1], (knots[1:] + knots[:-1]) / 2)
        tilts = (self._at(knots[1:], part) - self._at(knots[:-1], part)).clip(-STEEPEST, STEEPEST)
        tilts *= np.abs(tilts) <= steepest * np.diff(knots)
        # A piece is not quite an exponential, and must meet its neighbours.
        gentle = tilts * (np.abs(tilts) < 1.1 * _TILTS[1])
        return np.diff(below).clip(0) * mean_slope(np.exp(gentle / 4)) / np.exp(_log_mean(gentle)), tilts

    def knots(self, steepest: float) -> np.ndarray:
        """Between them the log-density changes little, and less still where its slope passes `steepest`."""
        tilt, rows = np.abs(np.diff(self.logs)[:, 0]), self.rows
        most = _FLAT_TILT / np.cbrt(np.maximum(rows / max(rows.sum(), 1), 1e-9))
        most = most.clip(_TILTS[0] * (tilt <= steepest * np.diff(self.nodes)), _TILTS[1])
        fall = np.minimum(tilt, np.log1p(rows / _LEAST_ROWS))  # from the denser end; the rest is one piece
        fall = np.where(fall > tilt - 1, tilt, fall)
        counts = np.ceil(fall / most / max((fall / most).sum() / _MOST_PARTS, 1)).astype(int)
        part, place = run_places(np.maximum(counts - (fall == tilt), 0) * (rows > _LEAST_ROWS))
        along = (place + 1) / counts[part] * fall[part] / tilt[part]
        along = np.where(self.logs[part, 1] > self.logs[part, 0], 1 - along, along)
        return np.append(self.nodes, self.nodes[part] + along * np.diff(self.nodes)[part])


def _nodes(bins: Bins, cuts: np.ndarray) -> np.ndarray:
    """Places that part each segment evenly, by a mean of rows and width."""
    segment = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
    masses, squares, widths = (
        np.bincount(segment, a) for a in (bins.masses, bins.squares, np.diff(bins.places))
    )
    counts = np.minimum(masses * effective_scale(masses, squares) // _PART_ROWS, _MOST_PARTS // len(masses))
    counts = counts.clip(1, _PARTS).astype(int)
    shares = bins.masses / np.maximum(masses, 1e-300)[segment] + np.diff(bins.places) / widths[segment]
    running = np.append(0, np.cumsum(shares))
    segment, place = run_places(counts - 1)
    return np.union1d(
        cuts, np.searchsorted(running, running[cuts[segment]] + 2 * (place + 1) / counts[segment])
    )


def _likelihood(logs: Ends, rows: np.ndarray, mean: np.ndarray) -> np.ndarray:
    tilt = logs[:, 1] - logs[:, 0]
    return rows * (logs[:, 0] + mean * tilt) - np.exp(logs[:, 0] + _log_mean(tilt))


def _third_differences(
    widths: np.ndarray, rows: np.ndarray, joined: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first of each three joined parts, and weights [4, triples] that cancel a parabola at its nodes."""
    parts = np.flatnonzero(joined[1:] & joined[:-1]) + np.arange(3)[:, None]
    x = np.vstack([np.zeros(parts.shape[1]), np.cumsum(widths[parts], axis=0)])
    x /= x[-1]
    weights = 1 / (x[:, None] - x + np.eye(4)[..., None] + 1e-30).prod(axis=1)
    beside = 3 / (1 / rows[parts]).sum(axis=0)
    return parts[0], weights * np.sqrt(_STIFFNESS * beside / (weights**2).sum(axis=0))


def _fitted(start: Ends, widths: np.ndarray, rows: np.ndarray, mean: np.ndarray, joined: np.ndarray) -> Ends:
    """By Newton's method, drawn towards a Gaussian. Each part's logs are of its density times its width."""
    last = np.cumsum(np.append(1, 2 - joined))  # parts that are joined share an unknown
    both, scale, weights = np.stack([last - 1, last]).T, np.log(widths)[:, None], np.repeat(rows, 2)
    unknown = np.bincount(both.ravel(), weights * (start - scale).ravel()) / np.bincount(
        both.ravel(), weights
    )
    first, third = _third_differences(widths, rows, joined)
    beside = both[first, 0] + np.arange(4)[:, None]
    for turn in range(_STEPS):
        logs = unknown[both] + scale
        tilt = logs[:, 1] - logs[:, 0]
        expected = np.exp((logs[:, 0] + _log_mean(tilt)).clip(-50, 50))
        tilt = np.where(np.abs(tilt) < 1e-3, 1e-3, tilt)
        coth = 1 / np.tanh(tilt / 2)
        centre = 0.5 + coth / 2 - 1 / tilt  # the first two moments of the place in the part
        square = centre**2 + 1 / tilt**2 - (coth**2 - 1) / 4
        gradient, bands = np.zeros(len(unknown)), np.zeros((4, len(unknown)))
        gradient[last] = rows * mean - expected * centre
        gradient[last - 1] += rows * (1 - mean) - expected * (1 - centre)
        bands[0, last], bands[1, last - 1] = expected * square, expected * (centre - square)
        bands[0, last - 1] += expected * (1 - 2 * centre + square)
        change = (third * unknown[beside]).sum(axis=0)
        # The first step is stiff everywhere, so only a kink that the rows insist on comes loose.
        pull = third / (1 + bool(turn) * change**2 / (2 * _KINK_NATS))
        for i in range(4):
            gradient[beside[i]] -= pull[i] * change
            bands[: 4 - i, beside[i]] += pull[i] * third[i:]
        bands[0] += 1e-9 * (1 + bands[0])
        step = solveh_banded(bands[: len(unknown)], gradient, lower=True, check_finite=False)
        unknown += step.clip(-3, 3)
        if turn and step @ gradient < 0.02:
            break
    return unknown[both] + scale


class _Parts(NamedTuple):
    """The rows between neighbouring nodes."""

    widths: Float[np.ndarray, " parts"]
    masses: Float[np.ndarray, " parts"]
    rows: Float[np.ndarray, " parts"]  # the masses, as rows of the whole column's usual weight
    seen: Float[np.ndarray, " parts"]  # their effective number, by their own weights
    mean: Float[np.ndarray, " parts"]  # their mean place in the part, from zero to one

    @staticmethod
    def of(bins: Bins, nodes: Int[np.ndarray, " nodes"]) -> "_Parts":
        part, x = np.repeat(np.arange(len(nodes) - 1), np.diff(nodes)), bins.places[nodes]
        moments = bins.moments + bins.masses * (bins.places[:-1] - x[part])
        masses, squares, moments = (np.bincount(part, sums) for sums in (bins.masses, bins.squares, moments))
        rows = masses * effective_scale(masses.sum(), squares.sum()) + 1e-9
        seen, widths = masses * effective_scale(masses, squares), np.diff(x)
        # One more row in the middle keeps a peak from closing in on a few.
        mean = 0.5 + ((moments / np.maximum(masses, 1e-300) / widths).clip(0, 1) - 0.5) * seen / (seen + 1)
        return _Parts(widths, masses, rows, seen, mean)

    @property
    def alone(self) -> Ends:
        """The logs of each part, if it owed nothing to its neighbours."""
        tilt = likeliest_tilt(2 * self.mean - 1)
        return (np.log(self.rows) - _log_mean(tilt))[:, None] + tilt[:, None] * np.arange(2)

    def losses(self, logs: Ends) -> Float[np.ndarray, " parts"]:
        """The nats that each part loses with these logs, against its best `alone`."""
        best, own = (_likelihood(each, self.rows, self.mean) for each in (self.alone, logs))
        return (best - own) * (self.seen + 1) / (self.rows + 1)


def fit_curve(
    bins: Bins, cuts: Int[np.ndarray, " cuts"], edges: Int[np.ndarray, " edges"], coarse: bool
) -> Curve:
    """The curve of these rows. It may jump at the `cuts` between segments, and does at the `edges`.

    A `coarse` column, of few recording steps, is a staircase anyway, and so jumps more readily.
    """
    nodes, price = _nodes(bins, cuts), _COARSE_JUMP_GAIN if coarse else _JUMP_GAIN
    parts, is_edge = _Parts.of(bins, nodes), np.isin(nodes[1:-1], edges)
    fitted = partial(_fitted, parts.alone, parts.widths, parts.rows, parts.mean)
    joined, may_jump = ~is_edge, np.searchsorted(nodes[1:-1], cuts[1:-1])

    # A jump that is missing spoils the fit around it, so the worst are made first.
    for left in reversed(range(_ROUNDS)):
        losses = parts.losses(logs := fitted(joined))
        loss = ((losses[1:] + losses[:-1]) * joined)[may_jump]
        near = np.pad(loss, 1)
        worst = (loss >= np.maximum(near[:-2], near[2:])) | (left < 2)
        if not (jumps := (loss > price) & worst).any():
            break
        joined[may_jump[jumps]] = False

    # Those that turn out slight are undone.
    heights = logs[1:, 0] - logs[:-1, 1] - np.diff(np.log(parts.widths))
    noise = 1 / parts.seen[1:].clip(1) + 1 / parts.seen[:-1].clip(1)
    needless = ~joined & ~is_edge & (heights**2 < price * noise) & ~jumps.any()
    if needless.any() or jumps.any():
        logs = fitted(joined := joined | needless)

    # Each run of joined parts keeps just its own rows.
    curve = Curve(bins.places[nodes], logs - np.log(parts.widths)[:, None])
    run = np.append(0, np.cumsum(~joined))
    excess = np.log((np.bincount(run, curve.rows) + 1e-300) / (np.bincount(run, parts.masses) + 1e-12))
    return Curve(curve.nodes, curve.logs - excess[run, None])
