"""The constants of (A1) and (A2) for the paper's models (sections 4 and 6).

Each function is named for the gain it describes. Where the paper's constant is wrong or needlessly
large, the docstring derives the one used here.
"""

from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np
from pydantic import Field, FiniteFloat

from pipeline.theory.theorems import Constants, Count, NonNegative, Positive, checked

Kurtosis = Annotated[float, Field(ge=1, allow_inf_nan=False)]
LightKurtosis = Annotated[float, Field(ge=1, lt=5)]


@checked
def mean(*, noise_variance: NonNegative = 1.0, dimension: Count = 1) -> Constants:
    """Signal plus noise (4.1), with this variance in each coordinate."""
    return Constants(1.0, 1.0, dimension * noise_variance, dimension)


@checked
def gaussian(*, covariance: Sequence[Sequence[FiniteFloat]]) -> Constants:
    """Section 6.2. M is the inverse of the covariance, and so is the covariance of the gain."""
    if not covariance or any(len(row) != len(covariance) for row in covariance):
        raise ValueError("covariance must be a square matrix")
    matrix = np.array(covariance)
    variances = np.linalg.eigvalsh(matrix)
    if variances[0] <= 0 or not np.allclose(matrix, matrix.T, atol=0):
        raise ValueError("covariance must be symmetric and positive definite")
    return Constants(1 / variances[-1], 1 / variances[0], np.sum(1 / variances), len(matrix))


@checked
def poisson(*, largest: Positive) -> Constants:
    """Section 6.1, for an intensity of at most `largest`, which is then also the largest variance."""
    return Constants(1.0, 1.0, largest)


@checked
def arch1(*, largest: NonNegative, truncation: Positive = 1.5, kurtosis: Kurtosis = 3.0) -> Constants:
    """Section 6.3, for theta between 0 and `largest`.

    E min(eps^2, T) >= 1/2 holds from T = kurtosis / 2 on, and by concavity in proportion below that.
    G - g = w (1 + theta y^2) (eps^2 - 1), where w (1 + theta y^2) <= 1 + theta T.
    """
    peak = 1 + largest * truncation
    return Constants(min(0.5, truncation / kurtosis), truncation, (kurtosis - 1) * peak * peak)


@checked
def ar1_truncated(
    *, truncation: Positive, noise_variance: Positive = 1.0, kurtosis: LightKurtosis = 3.0
) -> Constants:
    """Section 6.4, order 1, for noise without skew. G - g is the noise times min(y^2, T) / y."""
    enough, excitation = _truncated_excitation(noise_variance, kurtosis)
    return Constants(excitation * min(1, truncation / enough), truncation, truncation * noise_variance)


@checked
def ar1_nlms(
    *, mu: Positive = 1.0, noise_variance: Positive = 1.0, kurtosis: LightKurtosis = 3.0
) -> Constants:
    """Section 6.4, order 1, for noise without skew. M = y^2 / (1 + mu y^2) >= min(y^2, T) / (1 + mu T)."""
    enough, excitation = _truncated_excitation(noise_variance, kurtosis)
    return Constants(excitation / (1 + mu * enough), 1 / mu, noise_variance / (4 * mu))


def _truncated_excitation(noise_variance: float, kurtosis: float) -> tuple[float, float]:
    """The paper's last lemma: a truncation T, and what E min(y^2, T) then reaches whatever the past."""
    return (9 - kurtosis) * noise_variance / 4, (5 - kurtosis) * noise_variance / 4


@checked
def ar_batch_eigenvalues(
    *, theta: Sequence[FiniteFloat], block: Sequence[FiniteFloat], noise_variance: Positive, kappa: Positive
) -> tuple[float, float]:
    """The smallest and largest eigenvalue of the batch gain's M (6.4) after `block`, newest value first.

    No lambda_1 serves for every past: after a large block that is an eigenvector of the companion matrix,
    the smallest eigenvalue is as near 0 as one likes.
    """
    order = len(theta)
    if not order or len(block) != order:
        raise ValueError("theta and block must both hold one number for each lag")
    companion = np.vstack([theta, np.eye(order)[:-1]])
    moments, total = np.outer(block, block), np.zeros((order, order))
    for _ in range(order):
        total += moments
        moments = companion @ moments @ companion.T
        moments[0, 0] += noise_variance
    weight = kappa / max(kappa, float(np.dot(block, block)))
    eigenvalues = np.linalg.eigvalsh(weight * total / noise_variance)
    return float(eigenvalues[0]), float(eigenvalues[-1])


@checked
def quantile(*, level: Annotated[float, Field(gt=0, lt=1)], density: tuple[Positive, Positive]) -> Constants:
    """Section 4.4, given the least and the greatest density between the estimate and the quantile."""
    return Constants(*density, gain_variance=0.25, gain_bound=max(level, 1 - level))


@checked
def kiefer_wolfowitz(
    *,
    curvature: tuple[Positive, Positive],
    width: Positive,
    noise_variance: NonNegative = 1.0,
    third_derivative: NonNegative = 0.0,
    dimension: Count = 1,
) -> Constants:
    """Section 4.3, given the least and greatest curvature and the largest third derivative."""
    variance = dimension * noise_variance / 2 / width / width
    return Constants(*curvature, variance, dimension, bias=dimension**0.5 * _taylor(third_derivative, width))


@checked
def spsa(
    *,
    curvature: tuple[Positive, Positive],
    width: Positive,
    slope: NonNegative,
    noise_variance: NonNegative = 1.0,
    third_derivative: NonNegative = 0.0,
    dimension: Count = 1,
) -> Constants:
    """As `kiefer_wolfowitz`, but E[D D'] = I / d divides M, and a gradient of up to `slope` adds noise."""
    bias = _taylor(third_derivative, width)
    along = slope / dimension**0.5 + bias
    variance = noise_variance / 2 / width / width + along * along
    return Constants(curvature[0] / dimension, curvature[1] / dimension, variance, dimension, bias)


def _taylor(third_derivative: float, width: float) -> float:
    """The most by which a central difference misses the slope."""
    return third_derivative * width * width / 6


MODELS: dict[str, Callable[..., Constants]] = {
    model.__name__: model
    for model in (mean, gaussian, poisson, arch1, ar1_nlms, ar1_truncated, quantile, kiefer_wolfowitz, spsa)
}
