"""Arrays to Matplotlib figures. No function touches pyplot or Matplotlib's settings."""

from adabatch.plots._level_sets import contour, exercise_boundary
from adabatch.plots.surface import Slice, Surface, sample_surface

__all__ = ["Slice", "Surface", "contour", "exercise_boundary", "sample_surface"]
