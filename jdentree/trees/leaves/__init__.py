"""Leaf densities (section 2.5 of the paper): one file a family, and the kernels that they share."""

from jdentree.trees.leaves.exponential import Exponential
from jdentree.trees.leaves.gaussian import FullGaussian, Gaussian, Regression
from jdentree.trees.leaves.linear import Linear, LinearByMoments
from jdentree.trees.leaves.multilinear import Multilinear
from jdentree.trees.leaves.protocol import BuiltInFamily, LeafFamily
from jdentree.trees.leaves.uniform import Uniform

_BUILT_IN: tuple[BuiltInFamily, ...] = (
    Uniform(),
    Linear(),
    Multilinear(),
    Exponential(),
    Gaussian(),
    FullGaussian(),
    Regression(),
)
FAMILIES = {family.name: family for family in _BUILT_IN}


def has_independent_axes(family: LeafFamily) -> bool:
    """Whether a leaf is a product of leaves of one axis, whose parameters it lists axis by axis."""
    return type(family) in (Linear, LinearByMoments, Exponential, Gaussian)


def needs_jax(family: LeafFamily) -> bool:
    """Whether its fit is written for one point, and not entry by entry, which NumPy can run."""
    return type(family) not in (Linear, LinearByMoments)


def leaf_family(leaf: str | LeafFamily) -> LeafFamily:
    if isinstance(leaf, str):
        if leaf not in FAMILIES:
            raise ValueError(f"unknown leaf {leaf!r}; choose from {', '.join(FAMILIES)}")
        return FAMILIES[leaf]
    if type(leaf).__hash__ is None:
        raise TypeError(f"a leaf family must be hashable, and {leaf!r} is not; make it a frozen dataclass")
    if isinstance(leaf, type) or not isinstance(leaf, LeafFamily):
        lacks = [name for name in vars(LeafFamily) if name[0] != "_" and not hasattr(leaf, name)]
        cause = f"it lacks {', '.join(lacks)}" if lacks else "pass an instance, not the class"
        raise TypeError(f"a leaf must be a name or a LeafFamily, not {leaf!r}: {cause}")
    if FAMILIES.get(leaf.name, leaf) != leaf:
        raise ValueError(f"the name {leaf.name!r} belongs to a built-in leaf family; give yours another")
    return leaf
