"""Exact values for up to three independent log-normal assets, by backward induction on a grid.

It shares nothing with the package's pricing, so that it can judge it.
"""

from functools import cache

import numpy as np
import torch
from scipy.ndimage import map_coordinates

from adabatch.bermudan import BasketPut, GeometricBrownian, Option

_NODES = {1: 2001, 2: 601, 3: 181}


def on_the_geometric_mean(option):
    """A `GeometricPut` as a put on one asset: that mean is log-normal too."""
    process = option.process
    variance = (process.correlation * np.outer(process.volatility, process.volatility)).mean()
    dividend = np.mean(process.dividend + process.volatility**2 / 2) - variance / 2
    mean = GeometricBrownian(np.exp(np.log(process.spot).mean()), process.rate, variance**0.5, dividend)
    return Option(BasketPut(option.payoff.strike), mean, option.maturity, option.dates)


class Grid:
    """`value` is the option's; `regret` measures what a policy gives up."""

    def __init__(self, option, nodes=None):
        self.option, process = option, option.process
        assets, self.times = len(process.spot), np.array(option.schedule.times)
        if not np.array_equal(process.correlation, np.eye(assets)):
            raise ValueError("The grid needs independent assets.")
        nodes, last = nodes or _NODES[assets], len(self.times) - 1
        reach = 5.5 * process.volatility * np.sqrt(option.maturity)
        self.axes = np.linspace(np.log(process.spot) - reach, np.log(process.spot) + reach, nodes).T
        prices = np.stack(np.meshgrid(*np.exp(self.axes), indexing="ij"), axis=-1)
        payoff = self._pay(prices.reshape(-1, assets)).reshape(prices.shape[:-1])
        moves = cache(self._moves)

        def earlier(values, date):
            """What values at the next date are worth at this one."""
            years = round(self.times[date + 1] - self.times[date], 12)
            for move in moves(years):
                values = np.tensordot(values, move, axes=(0, 1))
            return np.exp(-process.rate * years) * values

        # By date and rights: what exercising gains beyond the payoff, and the value before that choice.
        self.beyond_payoff, values = {}, {}
        for date in range(last, 0, -1):
            free = self._free_after(date)
            for rights in range(1, option.rights + 1):
                holding = earlier(values[date + 1, rights], date) if date < last else 0.0
                rest = values.get((free, rights - 1), 0.0)
                for between in range(free - 1, date - 1, -1) if np.ndim(rest) else ():
                    rest = earlier(rest, between)
                values[date, rights] = np.maximum(payoff + rest, holding)
                self.beyond_payoff[date, rights] = np.asarray(rest - holding + 0 * payoff, dtype=np.float32)
            if option.rights == 1:
                values.pop((date + 1, 1), None)
        now, middle = earlier(values[1, option.rights], 0), nodes // 2
        self.value = float(now[(middle,) * assets])
        # Of moving every spot by as much, where they are alike.
        rise = now[(middle + 1,) * assets] - now[(middle - 1,) * assets]
        self.delta = float(rise / np.diff(np.exp(self.axes[0, [middle - 1, middle + 1]]))[0])

    def _law(self, years):
        process = self.option.process
        return (
            process.rate - process.dividend - process.volatility**2 / 2
        ) * years, process.volatility * years**0.5

    def _moves(self, years):
        densities = (
            np.exp(-0.5 * ((axis - axis[:, None] - drift) / spread) ** 2)
            for axis, drift, spread in zip(self.axes, *self._law(years), strict=True)
        )
        return [density / density.sum(axis=1, keepdims=True) for density in densities]

    def _free_after(self, date):
        return max(date + 1, int(np.sum(self.times < self.times[date] + self.option.refraction - 1e-9)))

    def _pay(self, prices):
        return self.option.payoff(torch.from_numpy(prices)).numpy()

    def regret(self, should_exercise, paths=200_000, basket=None):
        """The mean discounted cost of the wrong decisions along a path.

        Args:
            basket: The process whose prices the policy sees, if the grid is of their geometric mean.
        """
        process, rng, total = basket or self.option.process, np.random.default_rng(12345), 0.0
        drift = process.rate - process.dividend - process.volatility**2 / 2
        root = np.linalg.cholesky(process.correlation).T * process.volatility
        logs = np.tile(np.log(process.spot), (paths, 1))
        left, free = np.full(paths, self.option.rights), np.ones(paths, dtype=int)
        for date, years in enumerate(np.diff(self.times)[:-1], 1):
            logs = logs + drift * years + years**0.5 * rng.standard_normal(logs.shape) @ root
            stops = np.zeros(len(logs), dtype=bool)
            for rights in np.unique(left[free <= date]).tolist():
                own = (left == rights) & (free <= date)
                seen = logs[own].mean(axis=1, keepdims=True) if basket else logs[own]
                place = (seen - self.axes[:, 0]) / (self.axes[:, 1] - self.axes[:, 0])
                advantage = map_coordinates(
                    self.beyond_payoff[date, rights], place.T, order=1, mode="nearest"
                )
                advantage = advantage + self._pay(np.exp(seen))
                stops[own] = should_exercise(date, np.exp(logs[own]), rights)
                losses = np.maximum(np.where(stops[own], -advantage, advantage), 0)
                total += np.exp(-process.rate * self.times[date]) * losses.sum()
            left, free = left - stops, np.where(stops, self._free_after(date), free)
            logs, left, free = logs[left > 0], left[left > 0], free[left > 0]
        return total / paths
