"""Exact Bermudan values for up to three independent log-normal assets, by backward induction on a grid."""

import numpy as np
import torch
from scipy.ndimage import map_coordinates

_NODES = {1: 2001, 2: 601, 3: 181}


class Grid:
    """`value` is the option's; `regret` measures what a policy gives up."""

    def __init__(self, option, nodes=None):
        self.option, process = option, option.process
        assets = len(process.spot)
        if not np.array_equal(process.correlation, np.eye(assets)):
            raise ValueError("The grid needs independent assets.")
        nodes = nodes or _NODES[assets]
        self.discount = np.exp(-process.rate * option.period)
        self.drift = (process.rate - process.dividend - process.volatility**2 / 2) * option.period
        self.spread = process.volatility * np.sqrt(option.period)
        reach = 5.5 * process.volatility * np.sqrt(option.maturity)
        self.axes = np.linspace(np.log(process.spot) - reach, np.log(process.spot) + reach, nodes).T
        moves = []
        for axis, drift, spread in zip(self.axes, self.drift, self.spread, strict=True):
            density = np.exp(-0.5 * ((axis - axis[:, None] - drift) / spread) ** 2)
            moves.append(density / density.sum(axis=1, keepdims=True))
        prices = np.stack(np.meshgrid(*np.exp(self.axes), indexing="ij"), axis=-1)
        payoff = values = self._pay(prices.reshape(-1, assets)).reshape(prices.shape[:-1])
        self.continuation = {}
        for date in range(option.dates - 1, -1, -1):
            for move in moves:
                values = np.tensordot(values, move, axes=(0, 1))
            self.continuation[date] = (self.discount * values).astype(np.float32)
            values = np.maximum(payoff, self.discount * values)
        self.value = float(self.continuation[0][(nodes // 2,) * assets])

    def _pay(self, prices):
        return self.option.payoff(torch.from_numpy(prices)).numpy()

    def regret(self, should_exercise, paths=200_000):
        """The mean discounted cost of the wrong decisions along a path."""
        rng, total = np.random.default_rng(12345), 0.0
        logs = np.tile(np.log(self.option.process.spot), (paths, 1))
        for date in range(1, self.option.dates):
            logs = logs + self.drift + self.spread * rng.standard_normal(logs.shape)
            place = (logs - self.axes[:, 0]) / (self.axes[:, 1] - self.axes[:, 0])
            holding = map_coordinates(self.continuation[date], place.T, order=1, mode="nearest")
            advantage, stops = self._pay(np.exp(logs)) - holding, should_exercise(date, np.exp(logs))
            total += self.discount**date * np.maximum(np.where(stops, -advantage, advantage), 0).sum()
            logs = logs[~stops]
        return total / paths
