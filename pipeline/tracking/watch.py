"""Feed the monitors with one update, and say which alerts are raised."""

from pipeline.tracking.auto.tuner import SLOPE
from pipeline.tracking.monitors import excitation, variance
from pipeline.tracking.native import Floats, at, call, floats, helper
from pipeline.tracking.outcomes import EXCITATION, GAIN_VARIANCE
from pipeline.tracking.plan import RAISED, THETA, K, Plan
from pipeline.tracking.recursion import modified_gain
from pipeline.tracking.vectors import HUGE, clamp, dot, fill


@helper
def watch_variance(
    plan: Plan, row: Floats, sample: Floats, gain: Floats, steps: Floats, scratch: Floats
) -> int:
    """Assumption (A2), before the update. `steps` are those of about now."""
    d, width = plan.d, plan.sample_width
    if plan.exchangeable:
        # The second difference of G over three samples at one theta is free of lag and of steady drift.
        last, before = at(row, plan.samples_at), at(row, plan.samples_at + width)
        ready = row[K] > 2.0
        ready = ready and modified_gain(plan, at(row, THETA), last, scratch) >= 0.0
        ready = ready and modified_gain(plan, at(row, THETA), before, at(scratch, d)) >= 0.0
        square = 0.0
        for i in range(d if ready else 0):
            part = ((gain[i] - scratch[i]) - (scratch[i] - scratch[d + i])) ** 2 / 6.0
            if plan.steered:
                # The samples were measured at three thetas, each moved by the noise before it.
                pull = clamp(steps[i] * row[plan.excitation_at + excitation.SMALLEST], 0.0, 1.0)
                part /= 1.0 + pull + pull * pull * 2.0 / 3.0
            square += part
        for i in range(width):
            before[i], last[i] = last[i], clamp(sample[i], -HUGE * HUGE * HUGE, HUGE * HUGE * HUGE)
    else:
        # Here g differs from sample to sample, but it is zero at the parameter, which the tuner stays near.
        ready = row[K] > 4.0 * d and modified_gain(plan, at(row, plan.best_at), sample, scratch) >= 0.0
        square = dot(scratch, scratch, d)
    raised = int(row[RAISED]) & GAIN_VARIANCE
    if not ready:
        return raised
    state = at(row, plan.variance_at)
    broken = variance.watch(state, square, raised > 0, plan.variance_limit, plan.rarity, plan.least_variance)
    return GAIN_VARIANCE if broken else 0


@helper
def watch_excitation(
    plan: Plan, row: Floats, sample: Floats, shrink: float, tuned: Floats, matrix: Floats
) -> int:
    """Assumption (A1), before the update."""
    d, state = plan.d, at(row, plan.excitation_at)
    if plan.largest:
        excitation.watch_constant(state, row[K], plan.largest, shrink)
        return 0
    raised = int(row[RAISED]) & EXCITATION
    if plan.curvature:
        call(plan.curvature, floats(plan.constants), d, at(row, THETA), sample, matrix)
    else:
        fill(matrix, 0.0, d * d)
        for i in range(d):
            matrix[i * d + i] = tuned[SLOPE * d + i]
            if not matrix[i * d + i] >= 0.0:
                return raised
    return (
        EXCITATION
        if excitation.watch(state, d, matrix, 1.0 if plan.follows_gain else shrink, raised > 0)
        else 0
    )
