"""CART-like trees: section 2.1 of the paper.

They split on the parents alone and end in one leaf density each, by the conditional likelihood.
"""

from jdentree.factors.single_leaf import SingleLeafKind


class Cart(SingleLeafKind):
    name = "cart"
    joint = False
    leaf = "gaussian"
