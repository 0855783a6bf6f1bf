"""Test problems. Each function takes the noise level and returns a `Problem`."""

from adabatch.problems.base import Problem
from adabatch.problems.extra import four_branch, friedman12, himmelblau, kink3, rare_parabola
from adabatch.problems.paper import branin, branin_hetero, hartman6

__all__ = [
    "Problem",
    "branin",
    "branin_hetero",
    "four_branch",
    "friedman12",
    "hartman6",
    "himmelblau",
    "kink3",
    "rare_parabola",
]
