"""Test problems. Each function takes the noise level and returns a `Problem`."""

from adabatch.problems.base import Problem
from adabatch.problems.draws import gp_draw
from adabatch.problems.extra import four_branch, friedman12, himmelblau, kink3, rare_parabola
from adabatch.problems.paper import branin, branin_hetero, hartman6
from adabatch.problems.shapes import arrhenius, cliff, goldstein, outbreak, queue, transition

__all__ = [
    "Problem",
    "arrhenius",
    "branin",
    "branin_hetero",
    "cliff",
    "four_branch",
    "friedman12",
    "goldstein",
    "gp_draw",
    "hartman6",
    "himmelblau",
    "kink3",
    "outbreak",
    "queue",
    "rare_parabola",
    "transition",
]
