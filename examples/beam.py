"""A stand-in for a program in any language: `beam.py LOAD SPEED SEED` prints a noisy stress."""

import random
import sys

load, speed, seed = float(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3])
random.seed(seed)
print("solving...")
if random.random() < 0.03:
    sys.exit("the solver diverged")
print(2 * load + speed / 25 + random.gauss(0, 0.3))
