import math

import numpy as np
import pytest

from pipeline.theory import bounds
from pipeline.theory.bounds import Constants, Drift

CONSTANTS = Constants(lambda_1=0.5, lambda_2=2, gain_variance=9, dimension=4, bias=0.01, gain_bound=3)


def test_theorem_1_term_by_term():
    bound = bounds.theorem_1(CONSTANTS, radius=10).bound([0.1] * 500, Drift(0.002), window=100)
    assert bound.start == pytest.approx(math.sqrt(2 * (100 + 100)) * math.exp(-0.25 * 10))
    assert bound.noise == pytest.approx(3 * 5 * 1.0)
    assert bound.drift == pytest.approx(5 * 0.2)
    assert bound.bias == pytest.approx(5 * 10 * 0.01)
    assert bound.total == pytest.approx(sum(bound[:4]))


def test_theorem_2_term_by_term():
    bound = bounds.theorem_2(CONSTANTS, radius=10, p=4).bound([0.1] * 500, Drift(0.002), window=100)
    k_p, b_p = 4 ** (2 / 8), (18 * 4**2.5 / 3**1.5) ** 4
    spread = 1 + k_p**2 * 4
    assert bound.start == pytest.approx(27 * k_p**4 * 20**4 * math.exp(-4 * 0.5 * 10))
    assert bound.noise == pytest.approx(27 * 16 * 4 * b_p * 3**4 * spread**4 * 1.0)
    assert bound.drift == pytest.approx(27 * spread**4 * 0.2**4)
    assert bound.drift + bound.bias == pytest.approx(27 * spread**4 * (0.2 + 0.1) ** 4)


def test_theorem_2_at_p_1_borrows_the_root_of_b_2():
    scalar = Constants(1, 1, 1, gain_bound=1)
    assert bounds.theorem_2(scalar, radius=1, p=1).c_2 == pytest.approx(2 * 18 * 2**2.5 * 2)


def test_the_window_ends_at_the_latest_step_and_the_drift_decays_from_its_first():
    steps = 1 / np.arange(3, 103)
    bound = bounds.theorem_1(bounds.mean(), radius=1).bound(steps, Drift(3, smoothness=0.5, decay=1), 25)
    assert bound.noise == pytest.approx(2 * math.sqrt(sum(1 / i**2 for i in range(78, 103))))
    assert bound.drift == pytest.approx(2 * 3 * 5 / 76)


def test_without_a_window_the_tightest_is_taken():
    theorem, steps = bounds.theorem_1(bounds.mean(), radius=5), 0.3 / np.arange(1, 401) ** 0.3
    every = [theorem.bound(steps, Drift(0.001), window).total for window in range(1, 401)]
    assert theorem.bound(steps, Drift(0.001)).total == min(every) < min(every[0], every[-1])


def test_no_window_reaches_back_to_a_step_that_is_too_large():
    theorem = bounds.theorem_1(bounds.mean(), radius=1000)
    assert theorem.bound([1.5] + [0.1] * 10, Drift(0)).window == 10
    with pytest.raises(ValueError, match="at most 1 / lambda_2"):
        theorem.bound([1.5] + [0.1] * 10, Drift(0), window=11)


@pytest.mark.parametrize("drift", [Drift(0), Drift(1e-4), Drift(0.003, smoothness=0.5), Drift(0.1, decay=1)])
@pytest.mark.parametrize("number", [1, 2])
def test_no_constant_step_beats_the_best(number, drift):
    constants = Constants(1, 1.5, 1e-2, bias=1e-3, gain_bound=1e-3)
    theorem = (bounds.theorem_1 if number == 1 else bounds.theorem_2)(constants, radius=5)
    step, best = theorem.best_step(drift, 5000)
    others = [theorem.bound([other] * 5000, drift).total for other in np.geomspace(1e-4, 1 / 1.5, 200)]
    assert best.total <= min(others) * (1 + 1e-9)
    assert best.total == pytest.approx(theorem.bound([step] * 5000, drift).total)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: Constants(2, 1, 1), "lambda_1"),
        (lambda: Constants(lambda_1=1, lambda_2=1, gain_variance=math.nan), "gain_variance"),
        (lambda: Drift(size=1, smoothness=2), "smoothness"),
        (lambda: bounds.theorem_1(CONSTANTS, radius=0), "radius"),
        (lambda: bounds.theorem_2(bounds.mean(), radius=1), "gain_bound"),
        (lambda: bounds.theorem_1(CONSTANTS, radius=1).bound([], Drift(0)), "steps"),
        (lambda: bounds.theorem_2(CONSTANTS, radius=1e300).best_step(Drift(0), 10), "too large"),
    ],
)
def test_impossible_constants_are_refused_by_name(make, name):
    with pytest.raises(ValueError, match=name):
        make()
