"""Reports on one fit or several, in five formats."""

from .likelihood_ratio import likelihood_ratio_test
from .report import Report
from .several_fits import compare_fits

__all__ = ["Report", "compare_fits", "likelihood_ratio_test"]
