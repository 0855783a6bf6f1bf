"""Arrays to Matplotlib figures. No function touches pyplot or Matplotlib's settings."""

from adabatch.plots._comparisons import (
    Series,
    against_key,
    error_against_cost,
    error_against_time,
    error_curves,
    scores,
    shares_reached,
    sites_against_calls,
)
from adabatch.plots._designs import allocations, design_sizes, replicates_by_site
from adabatch.plots._level_sets import contour, exercise_boundary
from adabatch.plots._style import scheme_style
from adabatch.plots.surface import Surface, sample_surface

__all__ = [
    "Series",
    "Surface",
    "against_key",
    "allocations",
    "contour",
    "design_sizes",
    "error_against_cost",
    "error_against_time",
    "error_curves",
    "exercise_boundary",
    "replicates_by_site",
    "sample_surface",
    "scheme_style",
    "scores",
    "shares_reached",
    "sites_against_calls",
]
