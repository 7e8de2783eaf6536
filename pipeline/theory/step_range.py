"""The least and greatest step over a window of updates, in time that does not grow with k."""

import math

import numpy as np

from pipeline.theory.theorems import Floats
from pipeline.tracking.steps import Kalman, Step


def step_range(step: Step, first: Floats, last: Floats, cap: float) -> tuple[Floats, Floats]:
    """Numbers below and above every gamma from update `first` to update `last`."""
    rule = step.rule()
    assert rule, "a step that depends on the data has no range"
    _, constants = rule
    if isinstance(step, Kalman):
        low, high = _kalman(first, last, cap, *constants)
    else:
        low, high = _schedule(first, last, *constants)
    return (np.minimum(low, cap), np.minimum(high, cap)) if step.capped else (low, high)


def _schedule(
    first: Floats, last: Floats, scale: float, log_power: float = 0.0, alpha: float = 0.0
) -> tuple[Floats, Floats]:
    """log(i)^log_power i^-alpha has no dip, and at most one peak."""

    def at(log_i: Floats) -> Floats:
        return scale * log_i**log_power * np.exp(-alpha * log_i)

    start, end = np.log(first + 2), np.log(last + 2)
    peak = log_power / alpha if alpha else math.copysign(math.inf, log_power)
    return np.minimum(at(start), at(end)), at(np.clip(peak, start, end))


def _kalman(
    first: Floats, last: Floats, cap: float, prior: float, drift: float, decay: float
) -> tuple[Floats, Floats]:
    """The recursion has no closed form, but it lies between two whose drift variance stands still."""
    calmest, start = drift * last ** (-2 * decay), min(prior, cap)
    low = np.minimum(_settle(start, calmest, first), _settle(start, calmest, last))
    # Late on, a filter restarted halfway with the largest step there is gives the tighter limit.
    half = first // 2
    restarted = np.where(half > 0, _settle(1.0, drift * (half + 1) ** (-2 * decay), first - half), 1.0)
    return low, np.minimum(restarted, np.maximum(_settle(prior, drift, first), _settle(prior, drift, last)))


def _settle(start: float, drift: Floats | float, updates: Floats) -> Floats:
    """g <- (g + drift) / (g + drift + 1), so many times."""
    drift = np.clip(drift, 1e-300, 1e15)
    limit = 2 / (1 + np.sqrt(1 + 4 / drift))
    log_shrink = -2 * updates * np.log1p(limit + drift)
    gap = min(start, 1e100) - limit
    return np.asarray(
        limit + gap * np.exp(log_shrink) / (1 - gap * np.expm1(log_shrink) / (2 * limit + drift))
    )
