"""What must hold for every gain, under any step and on any input. The cases are seeded."""

import math
import os
import re

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from pipeline import gains
from pipeline.tracking.core import Core, Status
from pipeline.tracking.method import Method
from tests.tracking.situations import ROWS, Situation, situations
from tests.tracking.variants import VARIANTS, tracker

ACCEPTED = [Status.UPDATED, Status.HISTORY]
NUMBERS = "estimate lower upper step probes gain_variance gain_variance_limit lambda_min lambda_max".split()  # noqa: SIM905
EXPLICIT_STEPS = [
    {"kind": "constant", "gamma": 0.1},
    {"kind": "constant", "gamma": 1e6},
    {"kind": "static", "scale": 2.0},
    {"kind": "stabilizing", "scale": 1.0, "beta": 0.5},
    {"kind": "power", "scale": 1.0, "alpha": 0.7},
    {"kind": "lipschitz", "scale": 1.0, "beta": 1.0, "n": 100},
    {"kind": "kalman", "noise_variance": 1.0, "drift_variance": 0.1, "prior_variance": 1.0},
]

# For a longer hunt, set DRIFTLINE_TEST_EXAMPLES. Shrinking would rerun every form of a gain for minutes.
seeded = settings(
    max_examples=int(os.environ.get("DRIFTLINE_TEST_EXAMPLES", "6")),
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)


@pytest.fixture(params=[gain.model_fields["kind"].default for gain in gains.GAINS])
def variants(request):
    """The forms of each gain there is, so a new gain fails here until variants.py has it."""
    found = [variant for variant in VARIANTS if variant.gain["kind"] == request.param]
    assert found, f"add {request.param} to VARIANTS"
    return found


@pytest.fixture(params=["auto", "explicit"])
def step(request):
    return st.just({"kind": "auto"}) if request.param == "auto" else st.sampled_from(EXPLICIT_STEPS)


def same(case, one, others, rows=slice(None)):
    for name in ["status", "k", "alerts", "report", *NUMBERS]:
        alone = np.concatenate([getattr(other, name) for other in others])
        updated = (one.status[rows] == Status.UPDATED) | (name == "status")
        assert np.array_equal(getattr(one, name)[rows][updated], alone[updated], equal_nan=True), (name, case)


@seeded
@given(data=st.data())
def test_a_batch_equals_one_by_one(variants, step, data):
    for case in data.draw(situations(variants, step)):
        observations, results, states = zip(*case.one_by_one(case.rows), strict=True)
        table = case.table()
        same(case, case.core.update(table, np.zeros(ROWS, np.int64), np.array(observations)), results)
        assert table.tobytes() == states[-1], case


@seeded
@given(data=st.data())
def test_a_restored_tracker_goes_on_bit_for_bit(variants, step, data):
    cut = data.draw(st.integers(0, ROWS - 1))
    for case in data.draw(situations(variants, step)):
        unbroken, restored = case.tracker(), tracker(case.settings)
        case.feed(unbroken, case.rows[:cut])
        restored.restore(unbroken.save())
        assert case.feed(restored, case.rows[cut:]) == case.feed(unbroken, case.rows[cut:])
        assert restored.save() == unbroken.save()


@seeded
@given(data=st.data())
def test_keys_are_independent(variants, step, data):
    owners = np.random.default_rng(data.draw(st.integers(0, 2**32))).permutation(np.arange(ROWS) % 3)
    keys = [b"a", b"b", b"c"]
    for case in data.draw(situations(variants, step)):
        mixed, alone = np.empty((ROWS, case.core.observation_width)), []
        for owner, key in enumerate(keys):
            observations, results, states = zip(
                *case.one_by_one(case.rows[owners == owner], key=key), strict=True
            )
            mixed[owners == owner] = observations
            alone.append((results, states[-1]))
        table = np.concatenate([case.table(key) for key in keys])
        together = case.core.update(table, owners, mixed)
        for owner, (results, state) in enumerate(alone):
            same(case, together, results, rows=owners == owner)
            assert table[owner].tobytes() == state, case


@seeded
@given(data=st.data())
def test_a_rejected_row_changes_nothing(variants, step, data):
    for case in data.draw(situations(variants, step)):
        case.rows[ROWS // 2, -1] = math.nan
        before = case.table().tobytes()
        for row, (_, result, after) in zip(case.rows, case.one_by_one(case.rows), strict=True):
            assert np.isfinite(row).all() or result.status[0] == Status.NOT_FINITE
            assert result.status[0] in ACCEPTED or after == before, case
            before = after


@seeded
@given(data=st.data())
def test_state_and_results_stay_finite(variants, step, data):
    for case in data.draw(situations(variants, step)):
        for _, result, state in case.one_by_one(case.rows):
            assert np.isfinite(np.frombuffer(state)).all(), case
            if result.status[0] == Status.UPDATED:
                assert np.isfinite(result.estimate).all() and np.isfinite(result.probes).all(), case
                assert not any(np.isinf(getattr(result, name)).any() for name in NUMBERS), case
                assert not (result.gain_variance < 0).any() and not (result.lower > result.upper).any(), case


@pytest.mark.parametrize("modifiers", [[], [{"kind": "clip", "kappa": 2.0}]], ids=["plain", "clipped"])
def test_state_stays_finite_under_a_step_far_too_large(variants, modifiers):
    for variant in variants:
        case = Situation(
            variant, {"kind": "constant", "gamma": 1e6}, past=120, extras={"modifiers": modifiers}
        )
        assert all(np.isfinite(np.frombuffer(state)).all() for *_, state in case.one_by_one(case.rows)), case


@pytest.mark.parametrize("step", [{"kind": "auto"}, EXPLICIT_STEPS[0]], ids=["auto", "explicit"])
def test_ordinary_rows_are_accepted_and_move_the_estimate(variants, step):
    """So the properties above are not met by refusing everything."""
    for variant in variants:
        case = Situation(variant, step)
        results = [result for _, result, _ in case.one_by_one(case.rows)]
        assert all(result.status[0] in ACCEPTED for result in results)
        assert len({r.estimate.tobytes() for r in results if r.status[0] == Status.UPDATED}) > 5
        if case.gain.closed_loop:
            for _, result, state in case.one_by_one(case.rows[:3], stale=True):
                assert (result.status[0], state) == (Status.STALE, case.table().tobytes())


def test_an_initial_of_the_wrong_length_is_refused(variants):
    for variant in variants:
        size, longer = np.size(variant.observations(1)[0]["value"]), [*variant.initial, 1.0]
        if variant.gain["kind"] in ("spsa", "custom"):
            continue  # Their values fit any dimension.
        # Where nothing else fixes the dimension `initial` does, and it is the value that does not fit.
        with pytest.raises(ValueError, match=r"initial( has| must|\n)|(target|the value) has"):
            Core(Method.model_validate(variant.settings(initial=longer)), size)


@pytest.mark.parametrize(
    ("name", "impossible"),
    [
        ("level", {"gain": {"kind": "quantile", "level": 1.2}}),
        ("level", {"gain": {"kind": "quantile", "level": [0.5, 0.0]}}),
        ("level", {"gain": {"kind": "quantile", "level": []}}),
        ("level", {"gain": {"kind": "quantile", "level": math.nan}}),
        ("covariance", {"gain": {"kind": "gaussian", "covariance": [[1, 2], [2, 1]]}}),
        ("covariance", {"gain": {"kind": "gaussian", "covariance": [[2, 1], [0, 2]]}}),
        ("covariance", {"gain": {"kind": "gaussian", "covariance": [[1, 0], [0]]}}),
        ("function", {"gain": {"kind": "link", "function": "cube"}}),
        ("per", {"gain": {"kind": "poisson", "per": 0}}),
        ("family", {"gain": {"kind": "score", "family": "cauchy"}}),
        ("initial", {"gain": {"kind": "score", "family": "bernoulli"}, "initial": [1.5]}),
        ("initial", {"gain": {"kind": "score", "family": "normal"}, "initial": [0, -1]}),
        ("truncation", {"gain": {"kind": "arch1", "intercept": False, "truncation": 0}}),
        ("order", {"gain": {"kind": "ar", "order": 0}}),
        ("order", {"gain": {"kind": "ar", "order": 10**9}}),
        ("mu", {"gain": {"kind": "ar", "order": 1, "mu": -1}}),
        ("kappa", {"gain": {"kind": "ar", "order": 2, "method": "batch", "noise_variance": 1, "kappa": 0}}),
        ("features", {"gain": {"kind": "least_squares", "features": [], "intercept": False}}),
        ("initial", {"gain": {"kind": "robbins_monro", "target": 1}}),
        ("target", {"gain": {"kind": "robbins_monro", "target": math.inf}, "initial": [0]}),
        ("goal", {"gain": {"kind": "gradient", "goal": "up"}, "initial": [0]}),
        ("width", {"gain": {"kind": "spsa", "goal": "max", "width": 0}, "initial": [0]}),
        ("path", {"gain": {"kind": "custom", "path": "no_such_module:gain"}}),
        ("initial", {"initial": [math.nan]}),
        ("initial", {"initial": []}),
        ("initial", {"gain": {"kind": "ar", "order": 2}, "initial": [0, 0]}),
        ("initial", {"gain": {"kind": "quantile", "level": [0.5, 0.9]}, "initial": [0]}),
        ("initial", {"gain": {"kind": "gaussian", "covariance": [[1, 0], [0, 1]]}, "initial": [0]}),
        ("target", {"gain": {"kind": "robbins_monro", "target": [1, 2]}, "initial": [0, 0, 0]}),
        ("gamma", {"step": {"kind": "constant", "gamma": 0}}),
        ("gamma", {"step": {"kind": "constant", "gamma": math.inf}}),
        ("scale", {"step": {"kind": "static", "scale": -1}}),
        ("beta", {"step": {"kind": "stabilizing", "scale": 1, "beta": 0}}),
        ("beta", {"step": {"kind": "lipschitz", "scale": 1, "beta": 1.5, "n": 100}}),
        (r"\bn\b", {"step": {"kind": "lipschitz", "scale": 1, "beta": 1, "n": 1}}),
        ("noise_variance", {"step": EXPLICIT_STEPS[-1] | {"noise_variance": 0}}),
        ("kappa", {"modifiers": [{"kind": "clip", "kappa": 0}]}),
        ("radius", {"projection": {"kind": "ball", "radius": -1}}),
        ("lower", {"projection": {"kind": "box", "lower": [1], "upper": [0]}}),
        ("gain_variance_limit", {"gain_variance_limit": -1}),
        ("diagnostics_every", {"diagnostics_every": 0}),
    ],
    ids=str,
)
def test_an_impossible_setting_is_refused_by_name(name, impossible):
    with pytest.raises(ValidationError) as refusal:
        Method.model_validate(impossible)
    # Not str(error), which quotes the input and so would always hold the name.
    assert re.search(name, " ".join(f"{error['loc']} {error['msg']}" for error in refusal.value.errors()))
