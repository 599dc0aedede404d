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
    "fit": "fitting.fit",
    "fit_conditional": "fitting.fit",
    "load": "storage.models",
    "refine": "fitting.refine",
    "save": "storage.models",
}

__all__ = [
    "Between",
    "Conditional",
    "LeafFamily",
    "Learner",
    "Network",
    "Schema",
    "Search",
    "fit",
    "fit_conditional",
    "load",
    "refine",
    "save",
]

if TYPE_CHECKING:
    from jdentree.conditional import Conditional
    from jdentree.factors.learner import Learner
    from jdentree.fitting.fit import fit, fit_conditional
    from jdentree.fitting.refine import refine
    from jdentree.fitting.search.settings import Search
    from jdentree.inference.evidence import Between
    from jdentree.network import Network
    from jdentree.storage.models import load, save
    from jdentree.tables.schema import Schema
    from jdentree.trees.leaves.protocol import LeafFamily
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'jdentree' has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"jdentree.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
