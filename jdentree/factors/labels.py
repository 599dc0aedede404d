"""What all distributions over labels share: smoothing, some probability for an unseen label, and draws."""

from abc import ABC, abstractmethod

import numpy as np
from jaxtyping import Float, Num

from jdentree.factors.protocol import ByLabel
from jdentree.maps.views import Cell
from jdentree.runtime.arrays import Numbers, is_code, leading, library
from jdentree.runtime.logarithm import log_of_positive
from jdentree.runtime.loops import running_total, total
from jdentree.runtime.shapes import IntPerRow, PerColumn, PerRow


def unseen_share(uniform: PerColumn, levels: Num[Numbers, "*#members"]) -> PerColumn:
    """The probability of an unseen label: half the least that smoothing leaves to a seen one."""
    return uniform / (2 * levels + uniform)


def codes_of(probs: ByLabel) -> Float[np.ndarray, "levels *#rows"]:
    """The code of each entry on the first axis."""
    return leading(np.arange(len(probs), dtype=np.float32), probs[0])


def only(code: Num[Numbers, "*#rows"], probs: ByLabel) -> Float[Numbers, "levels *#rows"]:
    """With zero for all but each row's `code`, so that their sum picks that entry."""
    return library(probs).where(codes_of(probs) == code, probs, 0)


class Labels(ABC):
    levels: PerColumn
    uniform: PerColumn  # the weight of the uniform distribution

    @abstractmethod
    def probs(self) -> ByLabel:
        """The probability of each label, given that it is a seen one."""

    def prob(self, code: IntPerRow) -> PerRow:
        """That of each row's label alone."""
        return total(only(code, self.probs()))

    def _smoothed(self, prob: Float[Numbers, "*shape"]) -> Float[Numbers, "*shape"]:
        return (1 - self.uniform) * prob + self.uniform / self.levels

    def log_prob(self, cell: Cell) -> PerRow:
        xp = library(cell.value)
        seen = is_code(cell.value, self.levels)
        code = xp.where(seen, cell.value, 0).astype(np.int32)
        unseen = unseen_share(self.uniform, self.levels)
        prob = xp.where(seen, (1 - unseen) * self.prob(code), unseen)
        return xp.where(xp.isnan(cell.value), np.nan, log_of_positive(prob))

    def draw(self, u: PerRow) -> PerRow:
        passed = total((running_total(self.probs()) <= u).astype(np.float32))
        return library(u).minimum(passed, self.levels - 1)
