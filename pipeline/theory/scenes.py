"""The demo's data: machines that each report four drifting measurements in one payload."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from pipeline.theory import drifts, models
from pipeline.theory.simulation import Sample, Simulation


class Measurement(NamedTuple):
    field: str
    model: models.Model
    gain: dict[str, Any]
    smallest_step: float
    """Where the search for the best constant step begins; a step is in the units of its gain."""


MEASUREMENTS = {
    "mean": Measurement("temperature", models.Gaussian(), {"kind": "mean"}, 1e-3),
    "p99": Measurement("latency_ms", models.Latency(), {"kind": "quantile", "level": 0.99}, 1.0),
    "rate": Measurement("requests", models.Poisson(), {"kind": "poisson"}, 1e-3),
    "ar": Measurement("vibration", models.AR(), {"kind": "ar", "order": 1, "intercept": False}, 1e-3),
}
"""By the name of the tracker that follows each."""

TABLE_KEYS: dict[str, drifts.Motion] = {
    "smooth": drifts.Lipschitz(n=4000),
    "jumps": drifts.Jumps(every=1700),
    "settling": drifts.Stabilizing(beta=0.75, speed=0.5),
}

LIVE_KEYS: dict[str, drifts.Motion] = {
    "checkout": drifts.Jumps(every=300),
    "search": drifts.Lipschitz(n=1200),
    "login": drifts.Static(),
    "cart": drifts.Predictable(),
    "payments": drifts.Stabilizing(beta=0.5, speed=0.2),
}


class Scene:
    """Every measurement of every key, each drawn independently under its key's drift."""

    def __init__(self, keys: Mapping[str, drifts.Motion], seed: int) -> None:
        self.keys = list(keys)
        self.taken = 0
        seeds = np.random.default_rng(seed)
        self._simulations = {
            (tracker, key): Simulation(measurement.model, drift, seed=int(seeds.integers(2**63)))
            for tracker, measurement in MEASUREMENTS.items()
            for key, drift in keys.items()
        }

    def take(self, count: int) -> dict[tuple[str, str], Sample]:
        """The next observations, by tracker and key."""
        self.taken += count
        return {stream: simulation.take(count) for stream, simulation in self._simulations.items()}

    def records(
        self, samples: Mapping[tuple[str, str], Sample], times: Sequence[float]
    ) -> tuple[list[bytes], list[bytes]]:
        """The keys and the payloads that carry those samples, in order of time."""
        values = {stream: sample.values.ravel().tolist() for stream, sample in samples.items()}
        payloads = [
            {"time": at} | {one.field: values[tracker, key][row] for tracker, one in MEASUREMENTS.items()}
            for row, at in enumerate(times)
            for key in self.keys
        ]
        return [key.encode() for key in self.keys] * len(times), list(map(msgspec.json.encode, payloads))


def with_faults(scene: Scene, times: Sequence[float]) -> tuple[list[bytes], list[bytes]]:
    """The next records of a scene of LIVE_KEYS. Now and then a sensor is noisy or a payload bad."""
    phase = (scene.taken + np.arange(len(times))) % 700
    samples = scene.take(len(times))
    values, theta = samples["mean", "login"]
    values[phase >= 600] += 7 * (values - theta)[phase >= 600]
    keys, payloads = scene.records(samples, times)
    for row in np.flatnonzero(phase == 350).tolist():
        broken = {"time": times[row], "temperature": "n/a", "latency_ms": 180, "requests": -1, "vibration": 0}
        keys.append(b"search")
        payloads.append(msgspec.json.encode(broken))
    return keys, payloads
