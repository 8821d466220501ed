"""Counts of renewals, from distribution functions alone."""

from .counts import expected_renewals, renewal_probability
from .fixed_grid import sketch_renewals

__all__ = ["expected_renewals", "renewal_probability", "sketch_renewals"]
