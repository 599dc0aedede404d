"""Fast, exact probability models of mixed tables: Bayesian networks of density trees in JAX."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

# Names load on first use, so that the command line can answer --help or Ctrl-C before JAX has loaded.
_HOMES = {
    "Between": "inference.evidence",
    "Conditional": "conditional",
    "LeafFamily": "trees.leaves.protocol",
    "Learner": "factors.learner",
    "Network": "network",
    "Schema": "tables.schema",
    "Search": "fitting.search.settings",
    "compare": "analysis.comparison",
    "fit": "fitting.fit",
    "fit_conditional": "fitting.fit",
    "imputations": "analysis.multiple",
    "load": "storage.models",
    "refine": "fitting.refine",
    "save": "storage.models",
    "stack": "stacking",
}

__all__ = list(_HOMES)

if TYPE_CHECKING:
    from jdentree.analysis.comparison import compare as compare
    from jdentree.analysis.multiple import imputations as imputations
    from jdentree.conditional import Conditional as Conditional
    from jdentree.factors.learner import Learner as Learner
    from jdentree.fitting.fit import fit as fit
    from jdentree.fitting.fit import fit_conditional as fit_conditional
    from jdentree.fitting.refine import refine as refine
    from jdentree.fitting.search.settings import Search as Search
    from jdentree.inference.evidence import Between as Between
    from jdentree.network import Network as Network
    from jdentree.stacking import stack as stack
    from jdentree.storage.models import load as load
    from jdentree.storage.models import save as save
    from jdentree.tables.schema import Schema as Schema
    from jdentree.trees.leaves.protocol import LeafFamily as LeafFamily
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'jdentree' has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"jdentree.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
