"""A released import path."""

from adabatch.question.moving import NearOptimum, Quantile  # noqa: F401
