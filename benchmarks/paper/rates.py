"""Section 5: the rate at which the error falls, and Theorem 1 along the way."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.paper.subjects import Subject, Table, track
from pipeline import bounds
from pipeline.theory import drifts
from pipeline.theory.simulation import Simulation
from pipeline.theory.theorems import Floats

TOLERANCE = 0.07


class Regime(NamedTuple):
    """The paper says that under this drift and step the error is at most C log(n)^log_power n^exponent."""

    name: str
    drift: drifts.Motion
    step: Table
    exponent: float
    log_power: float


def stabilizing(beta: float) -> Regime:
    rate = (-beta / 3, 2 / 3) if beta < 1.5 else (-1 / 2, 1)
    step = {"kind": "stabilizing", "beta": beta}
    return Regime(f"stabilizing, β = {beta:g}", drifts.Stabilizing(beta=beta), step, *rate)


def lipschitz(beta: float) -> Regime:
    rate = -beta / (2 * beta + 1), 2 * beta / (2 * beta + 1)
    step = {"kind": "lipschitz", "beta": beta}
    return Regime(f"Lipschitz, β = {beta:g}", drifts.Lipschitz(beta=beta), step, *rate)


STATIC = Regime("static", drifts.Static(), {"kind": "static"}, -1 / 2, 1)
REGIMES = [STATIC, stabilizing(1.5), stabilizing(1), stabilizing(0.6), lipschitz(1), lipschitz(0.5)]


class Curve(NamedTuple):
    subject: Subject
    regime: Regime
    n: Floats
    recent: Floats
    """The mean error over updates n/2 to n, by n and seed."""
    last: Floats
    """The mean error after update n, which is what the theorem bounds."""
    bound: Floats

    def slope(self, log_power: float = 0, seeds: Sequence[int] | slice = slice(None)) -> float:
        error = self.recent[:, seeds].mean(axis=1) / np.log(self.n) ** log_power
        return float(np.polyfit(np.log(self.n), np.log(error), 1)[0])

    def exponent(self) -> float:
        """Fitted once the paper's log factor is taken out."""
        return self.slope(self.regime.log_power)

    def standard_error(self) -> float:
        """Of the exponent, by resampling the seeds."""
        count = self.recent.shape[1]
        resamples = np.random.default_rng(0).integers(count, size=(200, count))
        return float(np.std([self.slope(seeds=seeds) for seeds in resamples]))

    def keeps_the_rate(self) -> bool:
        return self.exponent() <= self.regime.exponent + TOLERANCE

    def looseness(self) -> Floats:
        return self.bound / self.last


def measure(subject: Subject, regime: Regime, sizes: Sequence[int], seeds: int, seed: int = 0) -> Curve:
    points = []
    for drift, step, checkpoints in _runs(subject, regime, sizes):
        simulation = Simulation(subject.model, drift, seeds, seed)
        # Two more: the first observation may only fill history, and the last only gives the next theta.
        run = track(subject, step, simulation.take(max(checkpoints) + 2))
        theorem = bounds.theorem_1(subject.constants, radius=run.radius)
        for n in checkpoints:
            bound = theorem.bound(run.steps[:n], simulation.limit())
            points.append((run.errors[n // 2 : n].mean(axis=0), run.errors[n - 1].mean(), bound.total))
    recent, last, totals = map(np.array, zip(*points, strict=True))
    return Curve(subject, regime, np.array(sizes, float), recent, last, totals)


def _runs(
    subject: Subject, regime: Regime, sizes: Sequence[int]
) -> Iterator[tuple[drifts.Motion, Table, Sequence[int]]]:
    """One long run serves every n, except that a Lipschitz signal is sampled anew at each frequency."""
    # The paper asks only that the scale be large enough. One rule sets it for every model and drift.
    step = regime.step | {"scale": 1 / subject.constants.lambda_1}
    if isinstance(regime.drift, drifts.Lipschitz):
        for n in sizes:
            yield drifts.Lipschitz(beta=regime.drift.beta, n=n), step | {"n": n}, [n]
    else:
        yield regime.drift, step, sizes
