"""The claims that the rates leave out: other drifts, Theorem 2, a biased gain and the Kalman remark."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from benchmarks.paper.subjects import SUBJECTS, track
from pipeline import bounds
from pipeline.theory import drifts
from pipeline.theory.constants import MODELS
from pipeline.theory.simulation import Sample, Simulation
from pipeline.theory.theorems import Floats
from pipeline.tracking.core import ASK, Core
from pipeline.tracking.method import Method

MEAN = SUBJECTS[0]


class Check(NamedTuple):
    """Errors and bounds are p-th roots, so that all are in theta's units."""

    theorem: str
    case: str
    error: float
    bound: float


def _worst(errors: Floats, p: float = 1) -> float:
    """The largest moment across seeds in the second half of a run."""
    return float((errors[len(errors) // 2 :] ** p).mean(axis=1).max() ** (1 / p))


def predictable(updates: int, seeds: int) -> Iterator[Check]:
    """Theta steered by past observations, tracked with the step that minimises the bound."""
    # For arch1 and ar a run this short has no step that takes the bound far below the ball's diameter.
    for subject in SUBJECTS[:3]:
        simulation = Simulation(subject.model, drifts.Predictable(speed=1e-4), seeds)
        drift = simulation.limit()
        guess = bounds.theorem_1(subject.constants, radius=subject.centre_and_reach()[1])
        gamma, _ = guess.best_step(drift, updates // 2)
        run = track(subject, {"kind": "constant", "gamma": gamma}, simulation.take(updates))
        bound = bounds.theorem_1(subject.constants, radius=run.radius).bound(run.steps[: updates // 2], drift)
        yield Check("1", f"{subject.name}, predictable drift", _worst(run.errors), bound.total)


def moments(updates: int, seeds: int) -> Iterator[Check]:
    """Noise within ±1 and theta within ±5 keep an average within ±6, and so the gain within ±12."""
    simulation = Simulation(MEAN.model, drifts.Lipschitz(n=20_000), seeds)
    theta = simulation.take(updates).theta
    values = theta + np.random.default_rng(1).uniform(-1, 1, theta.shape)
    run = track(MEAN, {"kind": "constant", "gamma": 0.03}, Sample(values, theta))
    for p in (1, 2, 4):
        theorem = bounds.theorem_2(bounds.Constants(1, 1, 1 / 3, gain_bound=12), radius=6, p=p)
        # The tightest window of all is the trivial one of a single update; this one forgets the start.
        bound = theorem.bound(run.steps[: updates // 2], simulation.limit(), window=200)
        yield Check(f"2, p = {p}", "mean, uniform noise", _worst(run.errors, p), bound.total ** (1 / p))


def biased(updates: int, seeds: int) -> Iterator[Check]:
    """A lopsided peak, whose central differences miss its slope."""
    skew, width, noise, radius = 0.2, 1.0, 0.1, 2.0
    shape = {"curvature": (1 - skew, 1 + skew), "width": width, "third_derivative": skew, "dimension": 2}
    shape["noise_variance"] = noise**2
    gains = {
        "kiefer_wolfowitz": MODELS["kiefer_wolfowitz"](**shape),
        "spsa": MODELS["spsa"](**shape, slope=(1 + skew) * 2 * radius),
    }
    simulation = Simulation(SUBJECTS[1].model, drifts.Lipschitz(n=100_000), seeds)
    peaks, drift = simulation.take(updates + 1).theta / 5, simulation.limit()
    for kind, constants in gains.items():
        settings = {"gain": {"kind": kind, "goal": "max", "width": width}, "initial": [0, 0]}
        method = Method.model_validate(settings | {"step": {"kind": "constant", "gamma": 0.02}})
        errors = _climb(method, peaks, skew, noise)
        theorem = bounds.theorem_1(constants, radius=radius)
        bound = theorem.bound([0.02] * (updates // 2), bounds.Drift(drift.size / 5))
        yield Check("1, biased", f"{kind}, d = 2", _worst(errors), bound.total)


def _climb(method: Method, peaks: Floats, skew: float, noise: float) -> Floats:
    """Run the closed loop for all seeds at once, and return the errors by update and seed."""
    assert method.value_size
    core, rows, random = Core(method, method.value_size), np.arange(peaks.shape[1]), np.random.default_rng(2)
    table = core.blank([str(row).encode() for row in rows])
    results = core.update(table, rows, np.full((len(rows), core.observation_width), ASK, float))
    errors = []
    for peak, following in pairwise(peaks):
        u = results.probes - peak[:, None]
        heights = (skew * (u - np.sin(u)) - u**2 / 2).sum(axis=2)
        replies = np.column_stack([heights + random.normal(0, noise, heights.shape), results.k])
        results = core.update(table, rows, replies)
        errors.append(np.linalg.norm(results.estimate - following, axis=1))
    return np.array(errors)


def kalman(updates: int, seeds: int, drift_decay: float) -> float:
    """The measured mean squared error on a random walk, over the paper's exact r g_k."""
    random, k = np.random.default_rng(3), np.arange(1.0, updates + 2)[:, None, None]
    theta = random.normal(0, 3, (seeds, 1)) + np.cumsum(
        random.normal(0, 0.5 * k**-drift_decay, (updates + 1, seeds, 1)), axis=0
    )
    values = theta + random.normal(0, 2, theta.shape)
    variances = {"noise_variance": 4, "drift_variance": 0.25, "prior_variance": 9}
    # The remark's error is against the present theta, not the next.
    present = np.roll(theta, 1, axis=0)
    run = track(MEAN, {"kind": "kalman", "drift_decay": drift_decay, **variances}, Sample(values, present))
    return float(np.mean((run.errors**2).mean(axis=1) / (4 * run.steps)))
