"""A program as the simulator: four calls at a time, some failing, with a journal to resume from."""

import sys
from pathlib import Path

import numpy as np

import adabatch
from adabatch.simulators import Command

program = Path(__file__).with_name("beam.py")
beam = Command([sys.executable, "-S", str(program), "{load}", "{speed}", "{seed}"], timeout=60)
bounds = {"load": (0, 1), "speed": (5, 50)}
result = adabatch.estimate(beam, bounds, threshold=2, budget=300, workers=4, journal="beam.jsonl")
print(result)

points = np.random.default_rng(0).uniform([0, 5], [1, 50], size=(10_000, 2))
print(
    f"Against the formula: error rate {np.mean(result.contains(points) != (points @ [2, 1 / 25] >= 2)):.3f}"
)
