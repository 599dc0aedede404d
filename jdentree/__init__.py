"""Fast, exact probability models of mixed tables: Bayesian networks of density trees in JAX."""

from jdentree.conditionals.conditional import Conditional
from jdentree.conditionals.learner import Learner
from jdentree.files.models import load, save
from jdentree.leaves.protocol import LeafFamily
from jdentree.network.fit import fit, fit_conditional
from jdentree.network.network import Network
from jdentree.network.settings import Search

__all__ = [
    "Conditional",
    "LeafFamily",
    "Learner",
    "Network",
    "Search",
    "fit",
    "fit_conditional",
    "load",
    "save",
]
