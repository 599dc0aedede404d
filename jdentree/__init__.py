"""Fast, exact probability models of mixed tables: Bayesian networks of density trees in JAX."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

# Names load on first use, so that the command line can answer --help or Ctrl-C before JAX has loaded.
_HOMES = {
    "Between": "network.evidence",
    "Conditional": "conditionals.conditional",
    "LeafFamily": "leaves.protocol",
    "Learner": "conditionals.learner",
    "Network": "network.network",
    "Search": "network.settings",
    "fit": "network.fit",
    "fit_conditional": "network.fit",
    "load": "files.models",
    "refine": "network.refine",
    "save": "files.models",
}

__all__ = [
    "Between",
    "Conditional",
    "LeafFamily",
    "Learner",
    "Network",
    "Search",
    "fit",
    "fit_conditional",
    "load",
    "refine",
    "save",
]

if TYPE_CHECKING:
    from jdentree.conditionals.conditional import Conditional
    from jdentree.conditionals.learner import Learner
    from jdentree.files.models import load, save
    from jdentree.leaves.protocol import LeafFamily
    from jdentree.network.evidence import Between
    from jdentree.network.fit import fit, fit_conditional
    from jdentree.network.network import Network
    from jdentree.network.refine import refine
    from jdentree.network.settings import Search
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'jdentree' has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"jdentree.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
