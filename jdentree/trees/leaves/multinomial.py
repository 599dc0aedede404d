"""Smoothed frequencies: a leaf's distribution over a discrete axis, and a node's over its branches."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Num

from jdentree.runtime.arrays import Numbers


class Prior(NamedTuple):
    """Imaginary rows."""

    each: float  # for one value
    most: float  # for all values together

    def smoothed(
        self, count: Num[Numbers, "*#shape"], total: Num[Numbers, "*#shape"], levels: Int[Numbers, "*#shape"]
    ) -> Float[Numbers, "*#shape"]:
        """The probability of a value seen `count` times in `total`."""
        rows = np.minimum(self.each, self.most / np.maximum(levels, 1))
        return (count + rows) / (total + rows * levels)
