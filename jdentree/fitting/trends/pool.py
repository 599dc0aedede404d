"""The features that one trend may choose from, with their values in the rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jdentree.fitting.trends.stepwise import Features, Prices, covariance, stepwise
from jdentree.tables.row_weights import RowWeights


class Pool(NamedTuple):
    """The fields that it shares with `Features` mean the same."""

    x: Float[np.ndarray, "features rows"]
    gram: Float[np.ndarray, "features features"]
    owner: Int[np.ndarray, " features"]
    plain: Bool[np.ndarray, " features"]
    choices: int
    rows: RowWeights

    def select(self, kept: Int[np.ndarray, " kept"]) -> "Pool":
        """The pool of these features alone."""
        gram = self.gram[np.ix_(kept, kept)]
        return self._replace(x=self.x[kept], gram=gram, owner=self.owner[kept], plain=self.plain[kept])

    def covariances(self, y: Float[np.ndarray, " first_rows"]) -> Float[np.ndarray, " features"]:
        """Of each feature with a target."""
        rows = self.rows[: len(y)]
        return self.x[:, : len(y)] @ rows.times(rows.centred(y)) / rows.size

    def choose(
        self,
        y: Float[np.ndarray, " first_rows"],
        prices: Prices,
        paid: Sequence[int] = (),
        allowed: Bool[np.ndarray, " features"] | bool = True,
        precision: Float[np.ndarray, " first_rows"] | None = None,
        cross: Float[np.ndarray, " features"] | None = None,
    ) -> Int[np.ndarray, " terms"]:
        """The features that predict `y`, whose `covariances` may be known as `cross`.

        With each row's `precision`, all covariances are worked out afresh.
        """
        rows, x = self.rows[: len(y)], self.x[:, : len(y)]
        errors = rows.centred(y)
        if precision is None:
            cross = self.covariances(y) if cross is None else cross
            gram = np.block([[self.gram, cross[:, None]], [cross[None], rows.variance(y)]])
        else:
            gram = covariance(np.vstack([x, y]), rows.times(precision))
            errors = errors * precision

        # The target is one more feature, which is not on offer.
        owner, plain = np.append(self.owner, 0), np.append(self.plain, True)
        trust = np.append(rows.trust(x, errors**2), 1)
        offered = np.append(np.broadcast_to(allowed, len(x)), False)
        features = Features(gram, rows.size, owner, plain, self.choices, trust)
        terms = stepwise(features, np.array([len(x)]), offered[None], prices, paid).terms
        return terms[terms >= 0]
