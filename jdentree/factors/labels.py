"""What all distributions over labels share: a little probability for an unseen label, and draws."""

from typing import Annotated

import numpy as np

from jdentree.maps.views import Scaled
from jdentree.runtime.arrays import Numbers, is_code, leading, library
from jdentree.runtime.forms import total


def unseen_share(uniform: Numbers, levels: Numbers) -> Numbers:
    """The probability of an unseen label: half the least that smoothing leaves to a seen one."""
    return uniform / (2 * levels + uniform)


def codes_of(probs: Annotated[Numbers, "levels ..."]) -> Numbers:
    return leading(np.arange(len(probs), dtype=np.float32), probs[0])


class Labels:
    levels: Numbers
    uniform: Numbers

    def probs(self) -> Annotated[Numbers, "levels ... rows"]:
        raise NotImplementedError

    def prob(self, code: Numbers) -> Numbers:
        probs = self.probs()
        return total(library(probs).where(codes_of(probs) == code, probs, 0))

    def log_prob(self, y: Scaled) -> Numbers:
        xp, seen, unseen = (
            library(y.value),
            is_code(y.value, self.levels),
            unseen_share(self.uniform, self.levels),
        )
        prob = xp.where(seen, (1 - unseen) * self.prob(xp.where(seen, y.value, 0).astype(np.int32)), unseen)
        return xp.where(xp.isnan(y.value), np.nan, xp.log(prob))

    def draw(self, u: Numbers) -> Numbers:
        return library(u).minimum(
            total((self.probs().cumsum(axis=0) <= u).astype(np.float32)), self.levels - 1
        )
