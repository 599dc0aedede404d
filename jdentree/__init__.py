"""Fast, exact probability models of mixed tables: Bayesian networks of density trees in JAX."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

# Names load on first use, so that the command line can answer --help or Ctrl-C before JAX has loaded.
_HOMES = {
    "Between": "inference.evidence",
    "Conditional": "models.conditional",
    "LeafFamily": "leaves.protocol",
    "Learner": "kinds.learner",
    "Network": "models.network",
    "Schema": "columns.schema",
    "Search": "search.settings",
    "fit": "training.fit",
    "fit_conditional": "training.fit",
    "load": "storage.models",
    "refine": "training.refine",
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
    from jdentree.columns.schema import Schema
    from jdentree.inference.evidence import Between
    from jdentree.kinds.learner import Learner
    from jdentree.leaves.protocol import LeafFamily
    from jdentree.models.conditional import Conditional
    from jdentree.models.network import Network
    from jdentree.search.settings import Search
    from jdentree.storage.models import load, save
    from jdentree.training.fit import fit, fit_conditional
    from jdentree.training.refine import refine
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'jdentree' has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"jdentree.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
