"""Each model's constants against (A1) and (A2) measured by Monte Carlo."""

import numpy as np
import pytest

from pipeline.theory import bounds

NOISE = np.random.default_rng(0).standard_normal(200_000)
PASTS = [0.0, 0.3, 1.0, 1.2, 3.0, 100.0]


def test_gaussian_constants_are_those_of_the_inverse_covariance():
    covariance = np.array([[4.0, 1.0], [1.0, 2.0]])
    constants = bounds.gaussian(covariance=covariance.tolist())
    noise = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 200_000)
    gains = np.linalg.solve(covariance, noise.T)
    assert constants.gain_variance == pytest.approx((gains**2).sum(axis=0).mean(), rel=0.01)
    assert [constants.lambda_1, constants.lambda_2] == pytest.approx(1 / (3 + np.sqrt(2) * np.array([1, -1])))


@pytest.mark.parametrize("truncation", [0.2, 3**0.5 / 2, 1.5, 5])
def test_arch1_constants_hold_after_any_past(truncation):
    constants = bounds.arch1(largest=0.7, truncation=truncation)
    for y in PASTS:
        squares = (1 + 0.7 * y**2) * NOISE**2
        gain = (min(y**2, truncation) / y**2 if y else 1) * (squares - 1 - 0.7 * y**2)
        assert constants.lambda_1 <= np.minimum(squares, truncation).mean() <= constants.lambda_2
        assert gain.var() <= constants.gain_variance * 1.02


def test_the_papers_truncation_for_arch1_falls_short_of_one_half():
    assert np.minimum(NOISE**2, 3**0.5 / 2).mean() == pytest.approx(0.471, abs=0.003)
    assert bounds.arch1(largest=0.5).lambda_1 == 0.5


@pytest.mark.parametrize("setting", [0.1, 1, 6, 30])
@pytest.mark.parametrize("method", ["nlms", "truncated"])
def test_ar1_constants_hold_after_any_past(method, setting):
    if method == "nlms":
        constants = bounds.ar1_nlms(mu=setting, noise_variance=4)
    else:
        constants = bounds.ar1_truncated(truncation=setting, noise_variance=4)

    def m(y):
        return y**2 / (1 + setting * y**2) if method == "nlms" else np.minimum(y**2, setting)

    for y in [*PASTS[1:], setting**0.5, setting**-0.5]:
        following = m(0.8 * y + 2 * NOISE)
        assert constants.lambda_1 <= following.mean() <= following.max() <= constants.lambda_2
        assert 4 * (m(y) / y) ** 2 <= constants.gain_variance * (1 + 1e-12)


def test_the_batch_gains_eigenvalues_are_those_of_its_simulated_regressors():
    theta, block = np.array([0.5, -0.3]), np.array([2.0, -1.0])
    second = np.column_stack([theta @ block + 2 * NOISE, np.full(len(NOISE), block[0])])
    m = 3 / 5 * (np.outer(block, block) + second.T @ second / len(NOISE)) / 4
    found = bounds.ar_batch_eigenvalues(theta=[0.5, -0.3], block=[2, -1], noise_variance=4, kappa=3)
    assert found == pytest.approx(np.linalg.eigvalsh(m), rel=0.01)


def test_the_batch_gain_loses_a_direction_after_an_eigenvector_of_the_companion_matrix():
    low, high = bounds.ar_batch_eigenvalues(theta=[0.3, 0.1], block=[500, 1000], noise_variance=1, kappa=1)
    assert low < 1e-5 < 1 < high


@pytest.mark.parametrize("gain", ["kiefer_wolfowitz", "spsa"])
def test_finite_difference_constants_hold_on_a_cubic(gain):
    random, theta, width = np.random.default_rng(1), np.array([0.6, -0.8]), 0.5
    given = {"curvature": (1, 1), "width": width, "noise_variance": 0.04, "third_derivative": 0.6}

    def slope_along(direction):
        up, down = (
            (0.1 * u**3 - u**2 / 2).sum(axis=-1)
            for u in (theta + width * direction, theta - width * direction)
        )
        return (up - down + random.normal(0, 0.2 * 2**0.5, (400_000, 1))[:, 0])[:, None] / (2 * width)

    gradient = 0.3 * theta**2 - theta
    if gain == "spsa":
        constants = bounds.spsa(**given, slope=float(np.linalg.norm(gradient)), dimension=2)
        angle = random.uniform(0, 2 * np.pi, 400_000)
        directions = np.column_stack([np.cos(angle), np.sin(angle)])
        gains = directions * slope_along(directions)
    else:
        constants = bounds.kiefer_wolfowitz(**given, dimension=2)
        gains = sum(direction * slope_along(direction) for direction in np.eye(2))
    assert 0.3 < np.linalg.norm(gains.mean(axis=0) - constants.lambda_1 * gradient) / constants.bias < 1.03
    assert 0.3 < gains.var(axis=0).sum() / constants.gain_variance < 1.01
