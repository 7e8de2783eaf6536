"""A model under a drift: endless seeded streams of observations with their true theta."""

from typing import NamedTuple

import numpy as np

from pipeline.theory.drifts import Motion, Predictable
from pipeline.theory.models import Model, Poisson
from pipeline.theory.theorems import Drift, Floats


class Sample(NamedTuple):
    """Both are indexed by observation, key and coordinate. `theta[i]` is what `values[i]` was drawn from."""

    values: Floats
    theta: Floats


class Simulation:
    """Independent streams, one for each key. The same seed gives the same streams however they are taken."""

    def __init__(self, model: Model, drift: Motion, keys: int = 1, seed: int = 0) -> None:
        self.model, self.drift, self.keys = model, drift, keys
        self.taken = 0
        self._random = np.random.default_rng(seed)
        self._phase = self._random.uniform(0, 2 * np.pi, (keys, model.coordinates))
        self._past = np.zeros_like(self._phase)
        self._position = drift.positions(np.ones(1), self._phase)
        self._previous: Floats | None = None
        self._counter = np.zeros((keys, 1))

    def take(self, count: int) -> Sample:
        """The next `count` observations of every key; at least one."""
        if isinstance(self.drift, Predictable):
            rows = [self._steer(self.drift) for _ in range(count)]
            values, theta = (np.concatenate(column) for column in zip(*rows, strict=True))
        else:
            k = np.arange(self.taken + 1.0, self.taken + count + 1)
            values, theta = self._draw(self.drift.positions(k[:, None, None], self._phase))
        self.taken += count
        if isinstance(self.model, Poisson) and self.model.cumulative:
            values = self._counter + values.cumsum(axis=0)
            self._counter = values[-1].copy()
        return Sample(values, theta)

    def limit(self) -> Drift:
        """How fast theta can move, as the theorems need it."""
        unit = self.drift.limit()
        reach = self.model.theta(np.ones_like(self._phase[0])) - self.model.theta(0 * self._phase[0])
        return Drift(unit.size * float(np.linalg.norm(reach)), unit.smoothness, unit.decay)

    def _draw(self, positions: Floats) -> Sample:
        theta = self.model.theta(positions)
        return Sample(self.model.draw(theta, self._past, self._random), theta)

    def _steer(self, drift: Predictable) -> Sample:
        sample = self._draw(self._position[None])
        if self._previous is not None:
            self._position = drift.after(self._position, sample.values[0] - self._previous)
        self._previous = sample.values[0]
        return sample
