"""Follow the level of a stream of numbers with a bank of trackers.

The members are the paper's trackers with geometric steps, and others that also track a slope. Each
starts as a running average, and they are mixed by exponential weights (Giraud, Roueff and Sanchez-Perez
2015). Beside them runs one rival: the average since the likeliest recent jump. It is mixed in by its
odds, and once those are overwhelming every member restarts from it.

All is measured in units of the forecast's own error, so no unit or offset of the data matters.
"""

import math
from typing import NamedTuple

from pipeline.tracking.auto.weights import evidence, share
from pipeline.tracking.native import Floats, at, helper
from pipeline.tracking.vectors import blend, clamp, fill

# AGE counts from the last jump. NOISE is the variance of the forecast's error, CALM the same from before
# the rival began, VARIETY the share of values that differ from the one before, and HAZARD the learned
# chance of a jump. Then come the members' weights, their levels, and the slopes of those that have one.
COUNT, FORECAST, NOISE, LAST, VARIETY, AGE, _RIVAL, _RUN, _ODDS, _CALM, _HAZARD, _MEMBERS = range(12)

_LEVEL_RATIO = 0.38  # tune
_SLOPE_FIRST = 0.7  # tune
_SLOPE_RATIO = 0.36  # tune
_SLOPE_PULL = 0.4  # tune
_SLOPE_START = 2.0  # tune
_SLOPE_PRIOR = 0.2  # tune
_DAMPING = 0.1  # tune
_SHARPNESS = 1.0  # tune
_CURVATURE = 0.8  # tune
_TAIL = 0.05  # tune
_SHARE = 0.05  # tune
_LEAST_SHARE = 2e-6  # tune
_NOISE_RATE = 0.01  # tune
_NOISE_PER_STEP = 0.1  # tune
_JUMP_TAIL = 0.12  # tune
_FIRST_EVIDENCE = 0.15  # tune
_MOST_FIRST_EVIDENCE = 30.0  # tune
_FIRST_HAZARD = 3e-4  # tune
_HAZARD_RATE = 3e-4  # tune
_CERTAIN = 30.0  # tune
_NOISE_CAP = 6.0  # tune
# A jump is announced when it is this many standard deviations high and has lasted this many updates.
_ANNOUNCED_SIZE, _ANNOUNCED_RUN = 2.5, 6.0


class Shape(NamedTuple):
    levels: int
    slopes: int
    first_step: float
    # Errors count for at most this many standard deviations: a finite limit makes the level robust.
    limit: float


class Reading(NamedTuple):
    # The mean squared error of FORECAST, and the members' weighted step.
    error: float
    step: float
    # How far the members were moved by a restart, and whether that was a jump worth announcing.
    moved: float
    changed: bool


@helper
def width(shape: Shape) -> int:
    return _MEMBERS + 2 * shape.levels + 3 * shape.slopes


@helper
def _start(state: Floats, shape: Shape, x: float) -> None:
    members = shape.levels + shape.slopes
    weights = at(state, _MEMBERS)
    fill(weights, 1.0, shape.levels)
    fill(at(weights, shape.levels), _SLOPE_PRIOR, shape.slopes)
    share(weights, members, 0.0)
    fill(at(weights, members), x, members)
    state[COUNT] = state[AGE] = state[VARIETY] = 1.0
    state[FORECAST] = state[LAST] = state[_RIVAL] = x
    state[_HAZARD] = _FIRST_HAZARD


@helper
def _weigh_rival(state: Floats, x: float, error: float, noise: float) -> float:
    """Update the odds of a recent jump, given the members' error. Returns its probability."""
    surprise = error * error / noise
    fresh = state[_HAZARD] * min(_FIRST_EVIDENCE * (1.0 + _JUMP_TAIL * surprise) ** 4, _MOST_FIRST_EVIDENCE)
    odds = 0.0
    if state[_RUN]:
        calm = max(state[_CALM], 1e-12 * noise)
        spread = 1.0 + 1.0 / state[_RUN]
        miss = (x - state[_RIVAL]) ** 2 / spread
        ratio = (calm + _JUMP_TAIL * error * error) / (calm + _JUMP_TAIL * miss)
        odds = min(state[_ODDS] * min(ratio, 1e3) ** 4 / math.sqrt(spread), 1e30)
    if fresh > odds:
        state[_RIVAL], state[_RUN], state[_ODDS], state[_CALM] = x, 1.0, fresh, state[NOISE]
    else:
        state[_RUN] += 1.0
        state[_RIVAL] += (x - state[_RIVAL]) / state[_RUN]
        state[_ODDS] = odds
    return state[_ODDS] / (1.0 + state[_ODDS])


@helper
def _advance(state: Floats, shape: Shape, x: float, limit: float) -> float:
    """Update each member. Returns their weighted step."""
    members = shape.levels + shape.slopes
    weights, levels, slopes = (
        at(state, _MEMBERS),
        at(state, _MEMBERS + members),
        at(state, _MEMBERS + 2 * members),
    )
    average, gamma, step = 1.0 / state[AGE], shape.first_step, 0.0
    for j in range(shape.levels):
        # The last member is the plain running average.
        used = max(gamma, average) if j < shape.levels - 1 else average
        levels[j] += used * clamp(x - levels[j], -limit, limit)
        step += weights[j] * used
        gamma *= _LEVEL_RATIO
    gamma, young = _SLOPE_FIRST, _SLOPE_START / (state[COUNT] + 2.0 * _SLOPE_START)
    for j in range(shape.levels, members):
        own, error = max(gamma, young), clamp(x - levels[j], -limit, limit)
        used = max(own, average)
        slope = slopes[j - shape.levels] * (1.0 - _DAMPING * gamma * gamma) + _SLOPE_PULL * own * own * error
        levels[j] += used * error + slope
        slopes[j - shape.levels] = slope if abs(slope) > 1e-200 else 0.0
        step += weights[j] * used
        gamma *= _SLOPE_RATIO
    return step


@helper
def _mix(weights: Floats, levels: Floats, members: int, near: float) -> tuple[float, float]:
    """The members' weighted mean and variance, exact when they agree."""
    first = second = 0.0
    for j in range(members):
        first += weights[j] * (levels[j] - near)
        second += weights[j] * (levels[j] - near) ** 2
    return near + first, max(second - first * first, 0.0)


@helper
def update(state: Floats, shape: Shape, x: float) -> Reading:
    if not state[COUNT]:
        _start(state, shape, x)
        return Reading(math.nan, 1.0, 0.0, False)
    members = shape.levels + shape.slopes
    weights, levels = at(state, _MEMBERS), at(state, _MEMBERS + members)
    state[COUNT] += 1.0
    state[AGE] += 1.0
    state[VARIETY] = max(
        blend(state[VARIETY], 1.0 * (x != state[LAST]), max(0.005, 1.0 / state[COUNT])), 0.005
    )
    state[LAST] = x

    center, _ = _mix(weights, levels, members, state[FORECAST])
    error, square = x - center, (x - state[FORECAST]) ** 2
    noise = max(state[NOISE] if state[NOISE] else square, 1e-280)
    limit = shape.limit * math.sqrt(noise / state[VARIETY]) if state[COUNT] > 5.0 else math.inf
    chance = _weigh_rival(state, x, error, noise) if state[COUNT] > 5.0 else 0.0

    # If the level has jumped, the error says nothing about which member is good.
    unit, total = 0.5 * _SHARPNESS / (noise + _TAIL * error * error), 0.0
    for j in range(members):
        away = levels[j] - center
        gained = evidence(unit * away * (2.0 * error - _CURVATURE * away))
        total += weights[j] * gained
        weights[j] *= gained + (gained - 1.0) * -chance
    share(weights, members, 0.0)
    step = _advance(state, shape, x, limit)
    share(weights, members, _SHARE * step + _LEAST_SHARE)

    # Where most values repeat, the few others carry the variance, and have to be remembered for longer.
    rate = max((_NOISE_RATE + _NOISE_PER_STEP * step) * state[VARIETY], 1.0 / (state[COUNT] - 1.0))
    state[NOISE] = blend(state[NOISE], min(square, _NOISE_CAP * limit * limit), rate)

    center, spread = _mix(weights, levels, members, center)
    gap = state[_RIVAL] - center
    restart = state[_ODDS] > _CERTAIN and state[_RUN] >= _ANNOUNCED_RUN
    state[_HAZARD] = max(blend(state[_HAZARD], restart / _HAZARD_RATE * _HAZARD_RATE, _HAZARD_RATE), 1e-5)
    if restart:
        fill(levels, state[_RIVAL], members)
        state[FORECAST], state[AGE], state[NOISE] = state[_RIVAL], state[_RUN], state[_CALM]
        state[_RUN] = state[_ODDS] = 0.0
        changed = gap * gap > _ANNOUNCED_SIZE**2 * state[NOISE]
        return Reading(state[NOISE] / state[AGE], 1.0 / state[AGE], gap, changed)
    state[FORECAST] = center + chance * gap
    step += chance * (1.0 / max(state[_RUN], 1.0) - step)
    return Reading(step * state[NOISE] + (1.0 - chance) * (spread + chance * gap * gap), step, 0.0, False)
