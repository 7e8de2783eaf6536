"""A small form of `python -m benchmarks.paper`."""

import pytest

from benchmarks.paper import claims, plots, rates
from benchmarks.paper.subjects import SUBJECTS

SIZES = [512, 1024, 2048, 4096, 8192]


@pytest.fixture(scope="module")
def curves():
    """Each drift once and each model once."""
    pairs = zip(SUBJECTS, rates.REGIMES, strict=True)
    return [rates.measure(subject, regime, SIZES, seeds=30) for subject, regime in pairs]


def test_the_error_falls_at_the_papers_rates(curves):
    assert [curve.regime.name for curve in curves if not curve.keeps_the_rate()] == []


def test_the_error_lies_under_theorem_1(curves):
    assert min(curve.looseness().min() for curve in curves) > 1


def test_a_step_that_never_shrinks_misses_the_static_rate():
    stuck = rates.STATIC._replace(step={"kind": "power", "alpha": 0})
    assert not rates.measure(SUBJECTS[0], stuck, SIZES, seeds=10).keeps_the_rate()


@pytest.mark.parametrize("experiment", [claims.predictable, claims.moments, claims.biased])
def test_the_other_bounds_hold(experiment):
    checks = list(experiment(updates=2000, seeds=10))
    assert checks and all(0 < check.error < check.bound for check in checks)


@pytest.mark.parametrize("drift_decay", [0, 0.25])
def test_the_kalman_steps_error_is_r_times_the_step(drift_decay):
    assert claims.kalman(2000, 30, drift_decay) == pytest.approx(1, abs=0.06)


def test_the_plots_are_drawn(curves, tmp_path):
    plots.draw(curves, tmp_path)
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [b"\x89PNG"] * 2
