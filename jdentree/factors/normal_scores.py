"""A network as an autoregressive flow: a cell's normal score is the probit of its cdf given its parents."""

from typing import cast

import numpy as np
from jaxtyping import Float

from jdentree.factors.given import PackedGiven
from jdentree.factors.labels import codes_of, only
from jdentree.factors.protocol import Distribution, OverLabels, OverNumbers
from jdentree.factors.scorer import Choose, Group, Scorer
from jdentree.maps.views import VALUE, probit
from jdentree.runtime.arrays import Numbers, clip, library, special, take
from jdentree.runtime.blocks import Block
from jdentree.runtime.forms import stored
from jdentree.runtime.loops import total
from jdentree.runtime.sizes import columns_at_once

_LEAST = 2.0**-23  # the smallest tail that float32 resolves under one; its normal score is 5.17


def _kept_inside(share: Float[Numbers, "*cells"]) -> Float[Numbers, "*cells"]:
    return stored(clip(share, _LEAST, 1 - _LEAST))


def _within_label(
    labels: OverLabels, code: Float[Numbers, "*cells"], u: Float[Numbers, "*cells"]
) -> Float[Numbers, "*cells"]:
    """The point that lies the share `u` along a label's interval; NaN for a missing or an unseen label."""
    xp, probs = library(u), stored(labels.probs())
    own = total(stored(only(code, probs)))
    before = total(stored(xp.where(codes_of(probs) < code, probs, 0)))
    return xp.where(own > 0, before + u * own, np.nan)


@columns_at_once
def to_normal(scorer: Scorer, block: Block) -> Block:
    """The normal scores of a block of centred values. A given column's are of no meaning.

    If any column is of labels, the block goes on with a uniform number for each cell.
    """
    width = len(scorer.order)
    sheet = scorer.sheet(block[:width])

    def share_below(group: Group) -> Float[Numbers, "*cells"]:
        cell, distribution = group.cells(sheet), scorer.distribution(group, sheet)
        if isinstance(group.packed, PackedGiven):
            return cell.value
        if group.scale_number is not None:
            return cast(OverNumbers, distribution).cdf(cell)
        u = take(block, width + group.vectors[VALUE, ..., 0])
        return _within_label(cast(OverLabels, distribution), cell.value, u)

    return probit(_kept_inside(scorer.in_order([group.each(share_below, sheet) for group in scorer.groups])))


def _at_score(
    group: Group, distribution: Distribution, z: Float[Numbers, "*cells"]
) -> Float[Numbers, "*cells"]:
    """The value, or the label, whose cdf has this normal score."""
    share = _kept_inside(special(z).ndtr(z))
    if group.scale_number is None:
        return distribution.draw(share)
    return cast(OverNumbers, distribution).quantile(share)


def from_normal(scorer: Scorer, block: Block, at_score: Choose = _at_score) -> Block:
    """The inverse of `to_normal`. The block has a given column's centred values in place of its scores."""
    xp = library(block)
    return xp.where(xp.isnan(block), np.nan, scorer.sample_given(block, at_score))
