"""The split of gradient variance between and within classes. Imports torch alone."""

from lightning_ssag.variance.engine import VarianceSplit
from lightning_ssag.variance.split import gradient_variance

__all__ = ["VarianceSplit", "gradient_variance"]
