"""A region where the simulator always fails: its mass, and where it lies in words."""

from functools import cached_property

import numpy as np

from adabatch._checks import Array
from adabatch.answers.integrals import Integrals
from adabatch.answers.streams import Streams
from adabatch.question.joint import Crash, Joint
from adabatch.space.measure import Measure

# An input's end bounds the region if this much of the input's mass lies beyond it.
_BOUNDED = 0.06
_HELD = (0.005, 0.995)


class CrashRegion:
    """
    Attributes:
        unknown: Whether it could lie on either side, so that the volume's upper end takes it in.
    """

    def __init__(self, crash: Crash, measure: Measure, streams: Streams, unknown: bool) -> None:
        self.crash, self.unknown, self._measure, self._streams = crash, unknown, measure, streams

    @cached_property
    def integrals(self) -> Integrals:
        return Integrals(Joint((self.crash.belief,)), self._measure, self._streams)

    @property
    def mass(self) -> float:
        return self.integrals.volume(0.95).estimate

    @cached_property
    def place(self) -> str:
        """The box that holds nearly all of it, by the inputs' names."""
        draws, domain, belief = self.integrals, self._measure.domain, self.crash.belief
        points, weights = draws.points[draws.inside], draws.weights[draws.inside] + 1e-300
        if not len(points):
            points = belief.sites
            points = points[[belief.mean(points).argmax()]]
            weights = np.ones(1)
        if draws.inside.all():
            return "everywhere"
        everywhere = self._measure.draw(4096, np.random.default_rng(0))
        parts = [self._range(i, points[:, i], weights, everywhere[:, i]) for i in range(domain.dimension)]
        if any(parts):
            box = " and ".join(filter(None, parts))
            return (
                f"in some of the region where {box}"
                if self._works_within(points, weights)
                else f"where {box}, roughly"
            )
        return f"in several places, such as {domain.in_words(points[belief.mean(points).argmax()])}"

    def _works_within(self, points: Array, weights: Array) -> bool:
        """Whether a call has worked within the box that holds nearly all of these points."""
        belief = self.crash.belief
        sites = belief.sites
        low, high = np.quantile(points, _HELD, axis=0, weights=weights, method="inverted_cdf")
        within = ((low <= sites) & (sites <= high)).all(axis=1)
        return bool((within & ~belief.contains(sites)).any())

    def _range(self, index: int, values: Array, weights: Array, everywhere: Array) -> str:
        name, entry = self._measure.domain.names[index], self._measure.domain.inputs[index]
        if entry.warp.levels:
            shares = np.bincount(values.astype(int), weights, int(entry.size)) / weights.sum()
            chosen = entry.decode(np.flatnonzero(shares > 0.1 / entry.size) * 1.0).tolist()
            return f"{name} is {' or '.join(map(str, chosen))}" if len(chosen) < entry.size else ""
        low, high = np.quantile(values, _HELD, weights=weights, method="inverted_cdf")
        above, below = np.mean(everywhere < low) > _BOUNDED, np.mean(everywhere > high) > _BOUNDED
        low, high = (entry.shown(end, 2) for end in (low, high))
        if above and below:
            return f"{name} is {low}" if low == high else f"{name} is between {low} and {high}"
        return f"{name} >= {low}" if above else f"{name} <= {high}" if below else ""
