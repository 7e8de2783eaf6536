"""Exponential weights for a bank of trackers, each scored on an observation before it sees it."""

from pipeline.tracking.native import Floats, helper


@helper
def evidence(advantage: float) -> float:
    """About exp(advantage), but with polynomial tails, so that no one observation decides."""
    size = min(abs(advantage), 1e4)
    growth = 1.0 + size * (1.0 + 0.5 * size)
    return growth if advantage > 0.0 else 1.0 / growth


@helper
def share(weights: Floats, count: int, rate: float) -> None:
    """Normalize, and spread a fraction `rate` over all members: one that was bad can win again."""
    total = 0.0
    for j in range(count):
        total += weights[j]
    kept, given = (1.0 - rate) / total, rate / count
    for j in range(count):
        weights[j] = weights[j] * kept + given
