"""Theorems 1 and 2 (section 3), with the term that a biased gain adds.

Both look back over a window of updates k0..k and bound the error of the estimate that follows it by
what is left of the error at k0, the noise let in since, and how far the parameter moved meanwhile.
They hold for every window, so the smallest of these bounds is a bound too.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import ConfigDict, Field, validate_call
from pydantic.dataclasses import dataclass

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Smoothness = Annotated[float, Field(gt=0, le=1)]
Count = Annotated[int, Field(ge=1, le=10**15)]
Floats = NDArray[np.float64]

# Deferred, because every command imports this module.
_STRICT = ConfigDict(extra="forbid", defer_build=True)
checked = validate_call(config=ConfigDict(defer_build=True))


@dataclass(frozen=True, config=_STRICT)
class Constants:
    """What the theorems need to know of a gain. Norms are Euclidean."""

    lambda_1: Positive
    """(A1): below the smallest eigenvalue of M, in conditional expectation (Theorem 2: always)."""
    lambda_2: Positive
    """(A1): above the largest eigenvalue of M."""
    gain_variance: NonNegative
    """(A2): C_g, above E|G - g|^2."""
    dimension: Count = 1
    bias: NonNegative = 0.0
    """Above |eta|, where the average gain is g = -M (estimate - theta) + eta."""
    gain_bound: Positive | None = None
    """Above |G|. Only Theorem 2 needs it."""

    def __post_init__(self) -> None:
        if self.lambda_1 > self.lambda_2:
            raise ValueError(f"lambda_1 ({self.lambda_1:g}) must not exceed lambda_2 ({self.lambda_2:g})")


@dataclass(frozen=True, config=_STRICT)
class Drift:
    """In m updates from update j on, theta moves at most `size * m**smoothness * j**-decay`.

    Section 5's static parameter is `Drift(0)`, its stabilizing one `Drift(c, decay=beta)`, and its
    Lipschitz one `Drift(L * n**-beta, smoothness=beta)`. A random walk has smoothness 1/2.
    """

    size: NonNegative
    smoothness: Smoothness = 1.0
    decay: NonNegative = 0.0

    def over(self, window: Floats, k: Floats | float) -> Floats:
        """The farthest theta gets during the `window` updates that end with update `k`."""
        with np.errstate(over="ignore"):
            return self.size * window**self.smoothness * (k - window + 1) ** -self.decay


class Bound(NamedTuple):
    """A bound term by term, over the last `window` updates."""

    start: float
    noise: float
    drift: float
    bias: float
    window: int

    @property
    def total(self) -> float:
        return self.start + self.noise + self.drift + self.bias


class Theorem(NamedTuple):
    """One of the theorems with its constants worked out. It bounds E|error|^p.

    The fields may be arrays, to bound many trackers at once with `terms`.
    """

    c_1: Any
    c_2: Any
    c_3: Any
    forgetting: Any
    largest_step: Any
    bias: float
    p: float = 1.0

    def terms(self, steps: Floats, squares: Floats, moved: Floats) -> Floats:
        """Start, noise, drift and bias along the first axis, from a window's sums of gamma and gamma^2."""
        with np.errstate(over="ignore", invalid="ignore"):
            drift = self.c_3 * moved**self.p
            start = self.c_1 * np.exp(-self.forgetting * steps)
            bias = self.c_3 * (moved + self.bias * steps) ** self.p - drift
            return np.stack(np.broadcast_arrays(start, self.c_2 * squares ** (self.p / 2), drift, bias))

    def bound(self, steps: ArrayLike, drift: Drift, window: int | None = None) -> Bound:
        """The bound after updates with these steps, over the tightest window unless one is given."""
        latest_first = np.asarray(steps, dtype=float)[::-1]
        k = len(latest_first)
        if not k or not np.all(latest_first > 0):
            raise ValueError("steps must hold one positive number for each update")
        if window is not None and not 1 <= window <= k:
            raise ValueError(f"window must be between 1 and the number of updates, {k}")
        allowed = np.maximum.accumulate(latest_first) <= self.largest_step * (1 + 1e-12)
        if not allowed[(window or 1) - 1]:
            raise ValueError(f"the theorem needs steps of at most 1 / lambda_2 = {self.largest_step:g}")
        usable = latest_first[allowed]
        windows = np.arange(1.0, len(usable) + 1)
        terms = self.terms(np.cumsum(usable), np.cumsum(usable**2), drift.over(windows, k))
        best = window - 1 if window else _least(terms)
        return _bound(terms[:, best], best + 1)

    def best_step(self, drift: Drift, k: int) -> tuple[float, Bound]:
        """The constant step with the smallest bound after `k` updates, and that bound."""
        if k < 1:
            raise ValueError("k must be at least 1")
        step_range, window_range = (self.largest_step * 1e-3 / k, self.largest_step), (1.0, float(k))
        # A grid that closes in on its best cell: the bound is not convex, and windows are whole numbers.
        for _ in range(4):
            steps, windows = np.geomspace(*step_range, 200), np.geomspace(*window_range, 200).round()
            step, window = (axis.ravel() for axis in np.meshgrid(steps, windows))
            terms = self.terms(window * step, window * step**2, drift.over(window, k))
            best = _least(terms)
            step_range, window_range = _around(steps, best % 200), _around(windows, best // 200)
        return float(step[best]), _bound(terms[:, best], int(window[best]))


def _least(terms: Floats) -> int:
    return int(np.argmin(np.nan_to_num(terms.sum(axis=0), nan=np.inf, posinf=np.inf)))


def _around(grid: Floats, index: int) -> tuple[float, float]:
    return grid[max(index - 10, 0)], grid[min(index + 10, len(grid) - 1)]


def _bound(terms: Floats, window: int) -> Bound:
    if not np.isfinite(terms.sum()):
        raise ValueError("the bound is too large for a number; use smaller constants or a smaller p")
    start, noise, drift, bias = terms.tolist()
    return Bound(start, noise, drift, bias, window)


def first_theorem(lambda_1: Any, lambda_2: Any, gain_variance: Any, radius: float, bias: float) -> Theorem:
    """`theorem_1` unchecked, for numbers or arrays."""
    spread = 1 + lambda_2 / lambda_1
    return Theorem(2 * radius, gain_variance**0.5 * spread, spread, lambda_1 / 2, 1 / lambda_2, bias)


@checked
def theorem_1(constants: Constants, *, radius: Positive) -> Theorem:
    """Bounds E|error|, given that theta and the estimate stay in one ball of this radius.

    The paper proves that the estimate stays in some ball (Lemma 2), but not in which.
    """
    return first_theorem(
        constants.lambda_1, constants.lambda_2, constants.gain_variance, radius, constants.bias
    )


@checked
def theorem_2(
    constants: Constants, *, radius: Positive, p: Annotated[float, Field(ge=1, le=32)] = 2.0
) -> Theorem:
    """Bounds E|error|_p^p for a bounded gain whose M is never below lambda_1."""
    if constants.gain_bound is None:
        raise ValueError("Theorem 2 is for bounded gains: give gain_bound, the largest |G|")
    d = constants.dimension
    k_p = d ** abs(1 / 2 - 1 / p)
    to_p_norm = k_p if p < 2 else 1.0
    spread = 1 + k_p**2 * constants.lambda_2 / constants.lambda_1
    three = 3 ** (p - 1)
    with np.errstate(over="ignore"):
        return Theorem(
            c_1=three * np.power(k_p * to_p_norm * 2 * radius, p),
            c_2=three * d * np.power(2 * _burkholder_root(p) * constants.gain_bound * spread, p),
            c_3=three * np.power(spread * to_p_norm, p),
            forgetting=p * constants.lambda_1,
            largest_step=1 / constants.lambda_2,
            bias=constants.bias,
            p=p,
        )


def _burkholder_root(p: float) -> float:
    """B_p^(1/p). The paper has none for p = 1, where Jensen's inequality lends that of p = 2."""
    return 18 * math.pow(p, 2.5) / math.pow(p - 1, 1.5) if p > 1 else _burkholder_root(2)
