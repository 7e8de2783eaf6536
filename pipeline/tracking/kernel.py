"""The one compiled loop: drain a batch of observations, each into its key's row of state."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.tracking.auto.tuner import LOWER, SCRATCH, STEP, UPPER
from pipeline.tracking.monitors import excitation, glitch, variance
from pipeline.tracking.native import Array, Floats, at, call, compiled, floats, helper
from pipeline.tracking.outcomes import (
    ASK,
    ASKED,
    CHANGE,
    DIVERGED,
    MISSING_K,
    NOT_FINITE,
    OUT_OF_DOMAIN,
    STALE,
    STEP_TOO_LARGE,
    UPDATED,
)
from pipeline.tracking.plan import (
    CHANGE_UNTIL,
    ESTIMATE,
    GAMMA,
    LAMBDA_MAX,
    LAMBDA_MIN,
    RAISED,
    REACH,
    REPORT,
    RESULT_ALERTS,
    RESULT_K,
    STATUS,
    THETA,
    VARIANCE,
    VARIANCE_LIMIT,
    K,
    Plan,
)
from pipeline.tracking.recursion import modified_gain, move, next_step
from pipeline.tracking.vectors import LARGEST, clamp, copy, fill, finite, largest
from pipeline.tracking.watch import watch_excitation, watch_variance

# `change` stays raised for this many updates, so that a reader who samples the alerts sees it.
_CHANGE_LASTS = 25.0
# An estimate this many times larger than anything in the data has diverged.
_RUNAWAY = 1e6


@helper
def work_width(plan: Plan) -> int:
    """Room for the sample, the saved past, G, the next theta, the tuner's output and scratch."""
    return plan.sample_width + plan.past_width + plan.d * (2 + SCRATCH + plan.d + 8)


@helper
def _admit(plan: Plan, row: Floats, observation: Floats) -> int:
    width = plan.observation_width - plan.closed_loop
    if plan.closed_loop and observation[width] == ASK:
        return ASKED
    if not finite(observation, width):
        return NOT_FINITE
    if not plan.closed_loop:
        return UPDATED
    if math.isnan(observation[width]):
        return UPDATED if plan.probe_count == 1 else MISSING_K
    return UPDATED if observation[width] == row[K] else STALE


@helper
def _tune(plan: Plan, row: Floats, sample: Floats, gain: Floats, shrink: float, tuned: Floats) -> None:
    """Advance the tuner, whose estimate is at `best_at`."""
    d, best, state = plan.d, at(row, plan.best_at), at(row, plan.tuner_at)
    fill(tuned, math.nan, SCRATCH * d)
    if plan.follows_gain:
        copy(at(row, THETA), best, d)
    elif plan.modifier_count:
        shrink = modified_gain(plan, best, sample, at(tuned, SCRATCH * d))
    given = gain if plan.follows_gain else sample
    if call(plan.tuner, floats(plan.tuner_constants), d, state, given, shrink, best, tuned):
        row[CHANGE_UNTIL] = row[K] + _CHANGE_LASTS
    if not (finite(state, plan.row_width - plan.tuner_at) and finite(best, d)):
        fill(state, 0.0, plan.row_width - plan.tuner_at)
        fill(tuned, math.nan, SCRATCH * d)
        fill(at(tuned, STEP * d), 0.0, d)
        copy(at(row, THETA), best, d)


@helper
def _step(plan: Plan, row: Floats, sample: Floats, gain: Floats, target: Floats, tuned: Floats) -> int:
    """Move the estimate, leave the steps taken in `tuned`, and return the alerts that this raises."""
    d, theta, best = plan.d, at(row, THETA), at(row, plan.best_at)
    alerts = 0
    if plan.step:
        gamma = next_step(plan, row, sample)
        fill(at(tuned, STEP * d), gamma, d)
        for i in range(d):
            target[i] = theta[i] + gamma * gain[i]
        if plan.starts_from_data and row[K] == 1.0:
            copy(theta, target, d)
        steepest = 1.0 if plan.pace else row[plan.excitation_at + excitation.LARGEST]
        # A measured lambda_2 needs some data first, and wavers around the threshold.
        threshold = 0.8 if int(row[RAISED]) & STEP_TOO_LARGE and not plan.largest else 1.0 + 1e-9
        if row[GAMMA] * steepest > threshold and (plan.largest or row[K] >= 10.0):
            alerts = STEP_TOO_LARGE
    else:
        for i in range(d):
            target[i] = max(best[i], 0.0) if plan.nonnegative else best[i]
    moved = move(plan, row, target, at(tuned, SCRATCH * d))
    if not plan.follows_gain:
        row[REACH] = max(row[REACH], largest(best, d))
    elif row[K] <= 3.0:
        row[REACH] = max(row[REACH], min(1e3 * largest(theta, d), LARGEST), 1e3)
    runaway = row[REACH] > 0.0 and largest(theta, d) > _RUNAWAY * row[REACH]
    return alerts if moved and not runaway else alerts | DIVERGED


@helper
def _update(plan: Plan, row: Floats, observation: Floats, work: Floats, result: Floats) -> int:
    d, constants, theta, past = plan.d, floats(plan.constants), at(row, THETA), at(row, plan.past_at)
    saved = at(work, plan.sample_width)
    gain = at(saved, plan.past_width)
    target, tuned = at(gain, d), at(gain, 2 * d)
    scratch = at(tuned, SCRATCH * d)

    sample, status = observation, UPDATED
    copy(past, saved, plan.past_width)
    if plan.observe:
        sample, status = work, int(call(plan.observe, constants, d, row[K], past, observation, work))
    shrink = modified_gain(plan, theta, sample, gain) if status == UPDATED else 1.0
    if status == OUT_OF_DOMAIN or shrink < 0.0:
        copy(saved, past, plan.past_width)
        return OUT_OF_DOMAIN
    if status != UPDATED:
        return status

    row[K] += 1.0
    if glitch.watch(at(row, plan.glitch_at), sample, plan.sample_width, row[K] == 1.0):
        end = plan.tuner_at if plan.follows_gain else plan.row_width
        fill(at(row, plan.variance_at), 0.0, end - plan.variance_at)
    if not plan.exchangeable:
        # This one looks at the tuner's estimate from before the sample.
        alerts = watch_variance(plan, row, sample, gain, tuned, scratch)
    _tune(plan, row, sample, gain, shrink, tuned)
    if plan.starts_from_data and row[K] == 1.0:
        copy(at(row, plan.best_at), theta, d)
        if plan.start:
            call(plan.start, constants, d, sample, theta)
        shrink = 1.0
    if plan.exchangeable:
        if plan.step:
            fill(at(tuned, STEP * d), row[GAMMA], d)
        alerts = watch_variance(plan, row, sample, gain, at(tuned, STEP * d), scratch)
    alerts |= watch_excitation(plan, row, sample, shrink, tuned, scratch)
    alerts |= _step(plan, row, sample, gain, target, tuned)
    alerts |= CHANGE if row[K] < row[CHANGE_UNTIL] else 0

    result[REPORT] = 1.0 * (alerts != int(row[RAISED]) or int(row[K]) % plan.diagnostics_every == 0)
    row[RAISED] = float(alerts)
    # The interval holds the tuner's and reaches out to the published estimate.
    if finite(at(tuned, LOWER * d), d) and finite(at(tuned, UPPER * d), d):
        for i in range(d):
            result[ESTIMATE + d + i] = min(tuned[LOWER * d + i], theta[i])
            result[ESTIMATE + 2 * d + i] = max(tuned[UPPER * d + i], theta[i])
    if finite(at(tuned, STEP * d), d):
        copy(at(tuned, STEP * d), at(result, ESTIMATE + 3 * d), d)
    return UPDATED


@helper
def _report(plan: Plan, row: Floats, result: Floats) -> None:
    d, theta, noise = plan.d, at(row, THETA), at(row, plan.variance_at)
    result[RESULT_K], result[RESULT_ALERTS] = row[K], row[RAISED]
    result[VARIANCE] = variance.recent(noise)
    result[VARIANCE_LIMIT] = variance.limit(noise, plan.variance_limit, plan.rarity, plan.least_variance)
    if excitation.measured(at(row, plan.excitation_at)):
        result[LAMBDA_MIN] = row[plan.excitation_at + excitation.SMALLEST]
        result[LAMBDA_MAX] = row[plan.excitation_at + excitation.LARGEST]
    copy(theta, at(result, ESTIMATE), d)
    if plan.probes:
        probes = at(result, ESTIMATE + 4 * d)
        call(plan.probes, floats(plan.constants), d, row[K], at(row, plan.past_at), theta, probes)
        for i in range(plan.probe_count * d):
            probes[i] = clamp(probes[i], -LARGEST, LARGEST)


@compiled
def drain(plans: Any, table: Array, rows: NDArray[np.int64], observations: Array, results: Array) -> None:
    """Apply `observations[i]` to `table[rows[i]]` in order, and describe that row in `results[i]`."""
    plan: Plan = plans[0]
    space = np.empty(work_width(plan))
    for i in range(len(rows)):
        row = at(floats(table.ctypes.data), rows[i] * plan.row_width)
        observation = at(floats(observations.ctypes.data), i * plan.observation_width)
        result = at(floats(results.ctypes.data), i * results.shape[1])
        fill(result, math.nan, results.shape[1])
        result[REPORT] = 0.0
        status = _admit(plan, row, observation)
        if status == UPDATED:
            status = _update(plan, row, observation, floats(space.ctypes.data), result)
        result[STATUS] = float(status)
        _report(plan, row, result)
