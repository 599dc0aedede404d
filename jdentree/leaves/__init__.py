"""Leaf densities: one file a family, and the kernels that fit and evaluate them in batches."""

from jdentree.leaves.exponential import Exponential
from jdentree.leaves.gaussian import FullGaussian, Gaussian, Regression
from jdentree.leaves.linear import Linear
from jdentree.leaves.multilinear import Multilinear
from jdentree.leaves.protocol import LeafFamily
from jdentree.leaves.uniform import Uniform

_BUILT_IN: tuple[LeafFamily, ...] = (
    Uniform(),
    Linear(),
    Multilinear(),
    Exponential(),
    Gaussian(),
    FullGaussian(),
    Regression(),
)
FAMILIES = {family.name: family for family in _BUILT_IN}
