"""Networks and conditionals as NumPyro distributions. Values are encoded, as by the model's schema.

The code for unseen labels is outside the support, so the probabilities of the seen ones sum to one.
"""

try:
    import numpyro  # noqa: F401
except ImportError as error:
    raise ImportError('this needs NumPyro: pip install numpyro, or the extra "jdentree[numpyro]"') from error

from jdentree.interop.numpyro.conditional import ConditionalDistribution
from jdentree.interop.numpyro.network import NetworkDistribution
from jdentree.interop.numpyro.transform import FromNormal

__all__ = ["ConditionalDistribution", "FromNormal", "NetworkDistribution"]
