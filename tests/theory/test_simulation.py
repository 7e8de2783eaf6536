import numpy as np
import pytest
from scipy import stats

from pipeline.theory import drifts, models
from pipeline.theory.simulation import Simulation

MODELS = [model() for model in models.MODELS.values()]
MODELS += [models.AR(order=3), models.Gaussian(dimension=2), models.Poisson(cumulative=True)]
DRIFTS = [drift() for drift in drifts.DRIFTS.values()]
DRIFTS += [drifts.Lipschitz(beta=0.4, n=500), drifts.Stabilizing(beta=1), drifts.Stabilizing(beta=0)]


@pytest.mark.parametrize("drift", DRIFTS, ids=str)
@pytest.mark.parametrize("model", MODELS, ids=str)
def test_a_seed_gives_one_stream_however_it_is_taken(model, drift):
    whole = Simulation(model, drift, keys=2, seed=1).take(30)
    simulation = Simulation(model, drift, keys=2, seed=1)
    parts = [simulation.take(count) for count in (1, 22, 7)]
    np.testing.assert_allclose(np.concatenate([part.values for part in parts]), whole.values, rtol=1e-12)
    assert not np.array_equal(Simulation(model, drift, keys=2, seed=2).take(30).values, whole.values)


@pytest.mark.parametrize("drift", DRIFTS, ids=str)
def test_theta_moves_no_faster_than_the_limit_given_to_the_theorems(drift):
    simulation = Simulation(models.Gaussian(dimension=2), drift, keys=20)
    theta, limit = simulation.take(2000).theta, simulation.limit()
    assert np.abs(theta).max() <= 5
    for m in (1, 7, 100, 1500):
        moved = np.linalg.norm(theta[m:] - theta[:-m], axis=2).max(axis=1)
        assert np.all(
            moved <= limit.size * m**limit.smoothness * np.arange(1, 2001 - m) ** -limit.decay + 1e-9
        )
    assert (np.ptp(theta, axis=0).max() > 1) == (drift.kind != "static")


def sample(model):
    values, theta = Simulation(model, drifts.Lipschitz(n=300), keys=20).take(2000)
    return values.squeeze(), theta.squeeze()


def is_standard_normal(noise):
    return stats.kstest(noise.ravel(), "norm").pvalue > 0.001


def test_gaussian_noise_has_the_covariance_asked_for():
    values, theta = sample(models.Gaussian(dimension=3, noise_variance=4, correlation=0.5))
    np.testing.assert_allclose(np.cov((values - theta).reshape(-1, 3).T), 2 + 2 * np.eye(3), atol=0.1)


def test_a_counter_rises_by_poisson_counts():
    readings, theta = sample(models.Poisson(cumulative=True))
    noise = (np.diff(readings, axis=0) - theta[1:]) / np.sqrt(theta[1:])
    assert (noise.mean(), noise.var()) == pytest.approx((0, 1), abs=0.03)


def test_arch1_follows_its_equation():
    x, theta = sample(models.Arch1())
    assert is_standard_normal(x[1:] / np.sqrt(1 + theta[1:] * x[:-1] ** 2))


def test_ar_follows_its_equation_with_the_newest_lag_first():
    x, theta = sample(models.AR(order=2))
    assert is_standard_normal(x[2:] - theta[2:, :, 0] * x[1:-1] - theta[2:, :, 1] * x[:-2])


def test_latency_has_theta_as_its_quantile():
    values, theta = sample(models.Latency(level=0.9))
    assert np.mean(values <= theta) == pytest.approx(0.9, abs=0.006)


def test_a_predictable_theta_is_a_function_of_past_observations():
    x, theta = (one.ravel() for one in Simulation(models.Gaussian(), drifts.Predictable()).take(500))
    assert theta[2:] == pytest.approx(np.clip(theta[1:-1] + 0.1 * np.sign(x[1:-1] - x[:-2]), -5, 5))


def test_jumps_come_when_due():
    theta = Simulation(models.Gaussian(), drifts.Jumps(every=100)).take(350).theta.ravel()
    assert np.flatnonzero(np.diff(theta)).tolist() == [99, 199, 299]
