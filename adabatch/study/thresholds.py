"""A released import path."""

from adabatch.target.moving import NearOptimum, Quantile  # noqa: F401
