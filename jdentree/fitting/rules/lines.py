"""Candidates for equations: sums of some vectors, which may be values or logs, that are often constant."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from jdentree.fitting.rules.clauses import LEAST_REPEATS, PROBE
from jdentree.fitting.trends.stepwise import MOST_TERMS, Features, Prices, covariance, stepwise

Line = dict[int, float]  # the multiple of each vector; the first was the regression's target
Vectors = Float[np.ndarray, "vectors rows"]  # NaN where unknown

LEAST_ROWS = 10
_NOMINAL_ROWS = 48  # a shorter table is searched as if it had these; an exact line needs few rows a term
_ODD_ROWS = 3  # of each vector, that are brought into the rows to which a line is fitted
_PRICES = Prices(MOST_TERMS, least_gain=0.01)
_LOOSE = 0.5  # the most of a target's variance that a candidate leaves


def _standardised(vectors: Vectors) -> Float[np.ndarray, "vectors some_rows"]:
    """Blanks count as the mean, which blurs a line. So only the rows that have the fewest are kept."""
    blanks = np.isnan(vectors).sum(axis=0)
    most_blanks = np.sort(blanks)[: max(100, 5 * len(vectors))][-1]
    z = vectors[:, blanks <= most_blanks][:, : 4 * PROBE]
    means = np.nansum(z, axis=1, keepdims=True) / np.maximum((~np.isnan(z)).sum(axis=1, keepdims=True), 1)
    z = np.nan_to_num(z - means)
    return z / (np.abs(z).mean(axis=1, keepdims=True) + 1e-300)


class Lines:
    def __init__(self, vectors: Vectors, slack: Vectors) -> None:
        """`slack` is how far rounding may have moved each number."""
        self._vectors, self._slack = vectors, slack
        varied = np.fmax.reduce(vectors, axis=1) > np.fmin.reduce(vectors, axis=1)
        self.used = np.flatnonzero(varied & ((~np.isnan(vectors)).sum(axis=1) >= LEAST_ROWS))

    def pairs(self) -> Iterator[Line]:
        """Those that often move by just the same amount from one row to the next."""
        vectors, slack = self._vectors[self.used, :PROBE], self._slack[self.used, :PROBE]
        moves, room = np.diff(vectors), slack[:, :-1] + slack[:, 1:]
        moves = np.where(np.abs(moves) > 4 * room, moves, np.nan)
        for i in range(1, len(self.used)):
            apart = np.abs(moves[i] - moves[:i]) / np.maximum(room[i], room[:i])
            alike, near = ((apart < most).sum(axis=1) for most in (0.49, 5))
            for j in np.flatnonzero((alike >= LEAST_REPEATS // 2) & (alike > 0.4 * near)):
                yield {int(self.used[i]): -1.0, int(self.used[j]): 1.0}

    def regressions(self, allowed: Bool[np.ndarray, "targets vectors"]) -> list[list[int]]:
        """Each target that a few others leave little of, and then those, with the first chosen first."""
        used = self.used
        may_be_target = used < len(allowed)
        allowed = allowed[np.ix_(used[may_be_target], used)] & ~np.eye(len(used), dtype=bool)[may_be_target]
        if not len(targets := np.flatnonzero(allowed.any(axis=1))):
            return []
        z = _standardised(self._vectors[used])
        gram = covariance(z, np.maximum(np.abs(z).max(axis=0), 3) ** -2.0)  # far rows would hide small terms
        rows, ones = max(z.shape[1], _NOMINAL_ROWS), np.ones(len(used))
        features = Features(gram, rows, np.arange(len(used)), ones > 0, len(used), ones)
        choice = stepwise(features, targets, allowed[targets], _PRICES, eager=True)
        tight = choice.residual < _LOOSE * gram[targets, targets]
        return [
            used[[j, *terms[terms >= 0]]].tolist()
            for j, terms in zip(targets[tight], choice.terms[tight], strict=True)
        ]

    def through_most(self, members: list[int]) -> Line:
        """Through the rows that keep to it; empty unless enough do, to within their rounding."""
        rows = np.flatnonzero(~np.isnan(self._vectors[members]).any(axis=0))
        if len(rows) < max(LEAST_ROWS, 2 * len(members)):
            return {}
        # A vector that is nearly constant shows its multiple only in the few rows where it differs.
        odd = [rows[own != own[0]][:_ODD_ROWS] for own in self._vectors[members][:, rows]]
        rows = np.union1d(rows[: PROBE // 2], np.concatenate(odd))
        z, slack = self._vectors[members][:, rows], self._slack[members][:, rows]
        z = z - z[:, :1]
        if not (unit := np.abs(z).mean(axis=1)).all():
            return {}
        y, x = z[0] / unit[0], np.vstack([z[1:] / unit[1:, None], np.ones(len(rows))])
        weighted, ridge, third = x, 1e-12 * np.eye(len(x)), len(rows) // 3
        least, usual = slack[0] / unit[0] / 4 + 1e-9, np.inf
        for _ in range(12):
            slopes = np.linalg.solve(weighted @ x.T + ridge, weighted @ y)
            error = np.abs(y - slopes @ x)
            before, usual = usual, np.partition(error, third)[third]
            if usual > 0.9 * before:
                break
            weighted = x / (1 + (error / np.maximum(usual, least)) ** 2)
        multiples = np.append(-1, slopes[:-1]) / unit
        if (error <= np.abs(multiples) @ slack).mean() < 0.3:
            return {}
        return dict(zip(members, multiples, strict=True))
