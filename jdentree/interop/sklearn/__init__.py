"""scikit-learn estimators. `X` is an array of numbers or a data frame with columns of any type."""

try:
    from sklearn.utils.validation import validate_data as _  # noqa: F401
except ImportError as error:
    raise ImportError(
        'this needs scikit-learn 1.6 or newer: pip install scikit-learn, or the extra "jdentree[sklearn]"'
    ) from error

from jdentree.interop.sklearn.networks import DensityOutlierDetector, NetworkDensity
from jdentree.interop.sklearn.predictors import DensityClassifier, DensityRegressor

__all__ = ["DensityClassifier", "DensityOutlierDetector", "DensityRegressor", "NetworkDensity"]
