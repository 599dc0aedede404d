"""A multinomial logistic regression with a ridge, by Newton's method."""

import numpy as np
from jaxtyping import Float

from jdentree.tables.row_weights import RowWeights

_STEPS = 12
_FRESH = 0, 2, 6  # the steps that work out the curvature anew, which is most of their cost
_SIZES = 0.5 ** np.arange(8)  # of a step, tried in turn
_CONVERGED = 0.5  # twice the nats that one more step would gain
_BIAS_RIDGE = 1e-2


class Logistic:
    """Each label's coefficients take Newton steps of their own. Of two labels only the second has any.

    Attributes:
        x: A row of ones, and then the terms.
        fitted: The labels that have coefficients.
        error, variance: [fitted, rows], weighted: each mark less its probability, and its variance.
    """

    def __init__(
        self,
        x: Float[np.ndarray, "terms rows"],
        marks: Float[np.ndarray, "levels rows"],
        ridge: Float[np.ndarray, " terms"],
        start: Float[np.ndarray, "levels terms+1"],
        rows: RowWeights,
    ) -> None:
        """Fits the `coefs`, from `start`. `marks` is one for each row's label, and else zero."""
        self.x, self.ridge = np.vstack([np.ones_like(marks[0]), x]), np.append(_BIAS_RIDGE, ridge)
        self._marks, self._rows = marks, rows
        self.coefs, self.fitted = start, slice(1 if len(marks) == 2 else 0, None)
        self._value, self._log_probs = self._objective(start)
        for number in range(_STEPS):
            probs = np.exp(self._log_probs[self.fitted])
            self.error, self.variance = (
                rows.times(marks[self.fitted] - probs),
                rows.times(probs * (1 - probs)),
            )
            if number in _FRESH:
                self._invert()
            if not self._step():
                break
        if number not in _FRESH:
            self._invert()

    def _step(self) -> bool:
        """Moves the coefficients, unless they have converged."""
        slope = self.error @ self.x.T - self.ridge * self.coefs[self.fitted]
        step = np.zeros_like(self.coefs)
        step[self.fitted] = (self._inverse @ slope[..., None])[..., 0]
        step -= step.mean(axis=0) * (len(step) > 2)  # what all logits share changes nothing
        if (step[self.fitted] * slope).sum() < _CONVERGED:
            return False
        for size in _SIZES:
            value, log_probs = self._objective(coefs := self.coefs + size * step)
            if value > self._value:
                self.coefs, self._value, self._log_probs = coefs, value, log_probs
                return True
        return False

    def _invert(self) -> None:
        curvature = [(self.x * variance) @ self.x.T for variance in self.variance]
        self._inverse = np.linalg.inv(np.array(curvature) + np.diag(self.ridge))

    def _objective(self, coefs: np.ndarray) -> tuple[float, Float[np.ndarray, "levels rows"]]:
        """The penalised log-likelihood, and the log-probabilities."""
        logits = coefs.astype(np.float32) @ self.x
        logits -= logits.max(axis=0)
        logits -= np.log(np.exp(logits).sum(axis=0))
        penalty = (self.ridge * coefs**2).sum() / 2
        return self._rows.times(self._marks * logits).sum(dtype=np.float64) - penalty, logits

    @property
    def evidence(self) -> Float[np.ndarray, " terms"]:
        """Twice the log-likelihood that each term's removal would lose."""
        return (self.coefs[self.fitted] ** 2 / np.diagonal(self._inverse, axis1=1, axis2=2)).sum(axis=0)[1:]

    @property
    def leaving_out(self) -> Float[np.ndarray, "fitted rows"]:
        """What one Newton step without each row adds to its logits."""
        leverage = ((self._inverse.astype(np.float32) @ self.x) * self.x).sum(axis=1)
        return -leverage * self.error / np.maximum(1 - leverage * self.variance, 0.1)
