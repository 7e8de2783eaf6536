"""`auto` on a part of the accuracy benchmark, with seeds of its own and room for their luck."""

import numpy as np
import pytest

from benchmarks.accuracy import closed_loop, levels, measure, models, real, scoring
from pipeline import Tracker, gains, steps

SEEDS = range(100, 103)


def test_auto_beats_the_best_constant_step_with_honest_intervals():
    table = measure.simulated(
        SEEDS, ["smooth, fast", "walk 0.06", "jumps, rare", "changing spread"], ["skewed"]
    )
    assert scoring.geometric_mean(table.ratio) <= 0.75
    assert table.ratio.max() <= 1.15
    assert table.coverage.min() >= 0.9
    assert table.width.max() <= 3.2


def test_auto_is_near_the_kalman_filter_on_a_random_walk():
    assert measure.against_kalman(SEEDS, [0.03, 0.3]).ratio.max() <= 1.08


def test_without_drift_the_error_keeps_falling():
    errors = measure.without_drift(range(100, 110), [400, 40_000])
    assert (errors[40_000] < 0.35 * errors[400]).all()


def test_auto_beats_the_best_constant_step_on_real_series():
    series = real.packaged()
    table = measure.real_series({name: series[name] for name in series if "statsmodels" in name})
    assert scoring.geometric_mean(table.ratio) <= 0.85


def test_every_model_is_tracked_about_as_well_as_by_its_best_constant_step():
    table = measure.other_gains([100], ["smooth, fast"])
    assert set(table.gain) == set(models.MODELS)
    assert table.ratio.max() <= 1.3
    assert table.coverage.min() >= 0.85


@pytest.mark.parametrize("loop", closed_loop.LOOPS)
def test_a_closed_loop_follows_a_moving_target_at_any_slope(loop):
    gentle, steep = (closed_loop.error(loop, slope, seed=100) for slope in (0.001, 100))
    assert steep == pytest.approx(gentle, rel=0.01)
    assert steep < 0.3


def test_a_quantile_is_found_from_indicators_alone():
    tracker, seen = Tracker(gains.Quantile(level=0.9, indicator=True), initial=[0.0]), []
    for value in np.random.default_rng(0).normal(500, 20, 6000):
        tracker.update(value <= tracker.estimate[0])
        seen += tracker.estimate
    assert np.abs(np.array(seen[3000:]) - (500 + 20 * 1.2816)).mean() < 4


@pytest.mark.parametrize("gamma", [1e-4, 0.02, 0.9])
@pytest.mark.parametrize("level", [None, 0.9])
def test_the_interval_of_an_explicit_step_allows_for_its_lag(gamma, level):
    stream = levels.simulate(levels.REPORTED, "smooth, fast", "Gaussian", 100)
    tracker = Tracker(gains.Quantile(level=level) if level else gains.Mean(), steps.Constant(gamma=gamma))
    covered, half_width, squared_error = scoring.coverage(
        tracker.update_many(stream.values), stream.truth(level)
    )
    assert covered >= 0.9
    assert half_width <= 3 * squared_error**0.5


@pytest.mark.parametrize(
    "gain", [gains.Poisson(), gains.Score(family="poisson"), gains.Score(family="bernoulli")]
)
def test_a_long_run_without_an_event_narrows_the_interval_by_the_rule_of_three(gain):
    assert Tracker(gain).update_many(np.zeros(10_000)).upper[-1, 0] == pytest.approx(3 / 10_000)


def test_a_long_run_of_successes_narrows_it_from_below():
    history = Tracker(gains.Score(family="bernoulli")).update_many(np.ones(10_000))
    assert history.lower[-1, 0] == pytest.approx(1 - 3 / 10_000)


def test_a_young_p99_of_a_long_tail_is_covered():
    streams, truth = np.random.default_rng(11).lognormal(size=(300, 200)), np.exp(2.3263)
    histories = [Tracker(gains.Quantile(level=0.99)).update_many(stream) for stream in streams]
    covered = np.mean([(one.lower <= truth) & (truth <= one.upper) for one in histories], axis=0)
    assert covered[[9, 49, 99, 199]].min() > 0.85
