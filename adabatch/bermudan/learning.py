"""Learning one date's exercise boundaries, each as a level set."""

import time
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from adabatch._checks import Array
from adabatch.answers.result import Result
from adabatch.batch import Batch
from adabatch.bermudan.paths import Paths
from adabatch.core.tensors import like, to_numpy
from adabatch.study.study import Study


@dataclass(frozen=True)
class _Resampler:
    features: Array
    # A saved policy maps features linearly, so its model must too.
    keeps_scale = True

    def __call__(self, n: int, rng: np.random.Generator) -> Array:
        return self.features[rng.integers(len(self.features), size=n)]


class Boundaries:
    """For each number of rights, where exercising at a date gains nothing over holding on.

    The measure is the law of `states`, which are in the money.

    Attributes:
        features: What the policy sees of them.
        seconds: Spent on paths.
    """

    def __init__(self, paths: Paths, date: int, states: Tensor) -> None:
        self._paths, self._date, self._states = paths, date, states
        self._view = paths.policy.view
        self.features = self._view.features(states, self._view.payoffs(states))
        self._features = to_numpy(self.features)
        self.seconds = 0.0

    def learn(self, rng: np.random.Generator, keywords: dict[str, Any]) -> dict[int, Result]:
        """By rights. Their studies advance in step, so that one batch of paths serves a round of all."""
        low, high = self._features.min(axis=0), self._features.max(axis=0)
        # An asset without volatility has a single price.
        high = np.maximum(high, low + 1e-6 * np.where(low == 0, 1, np.abs(low)))
        bounds = dict(zip(self._paths.names, zip(low, high, strict=True), strict=True))
        measure = _Resampler(self._features)
        studies = {
            rights: Study(bounds, 0.0, measure=measure, seed=int(rng.integers(2**31)), **keywords)
            for rights in self._paths.policy.schedule.choices(self._date)
        }
        with warnings.catch_warnings():
            # Where exercising and holding are worth just the same, either side is right.
            warnings.filterwarnings("ignore", "Every output at")
            while batches := {rights: study.ask() for rights, study in studies.items() if not study.done}:
                for (rights, batch), outputs in zip(batches.items(), self._run(batches, rng), strict=True):
                    studies[rights].tell(None, outputs, batch.ids, as_is=True)
            return {rights: study.result() for rights, study in studies.items()}

    def _run(self, batches: dict[int, Batch], rng: np.random.Generator) -> list[Array]:
        start, sizes = time.perf_counter(), [len(batch.ids) for batch in batches.values()]
        states = self._at(np.concatenate([batch.rows for batch in batches.values()]))
        rights = torch.as_tensor(np.repeat(list(batches), sizes), device=states.device)
        outputs = to_numpy(self._paths.advantage(self._date, states, rights, rng))
        self.seconds += time.perf_counter() - start
        return np.split(outputs, np.cumsum(sizes)[:-1])

    def _at(self, points: Array) -> Tensor:
        """States with these features. A summary has many, and gets the draw that it came from."""
        if not self._view.is_summary:
            return like(points[:, : self._view.size], self._states)
        rows = self._tree.query(points)[1]
        return self._states[torch.as_tensor(rows, device=self._states.device)]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._features)
