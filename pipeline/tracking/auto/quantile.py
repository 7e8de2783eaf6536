"""The tuner for quantiles.

One bank follows the data's location and another its spread. The members for each level then track the
quantile three ways: as it is, as a distance from the location, and as that distance in spreads. The last
two let a p99 learn a shift from every observation instead of from one in a hundred.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist

from pipeline.tracking.auto import bank
from pipeline.tracking.auto.tuner import LOWER, SLOPE, STEP, UPPER, Tuner, half_width
from pipeline.tracking.auto.weights import evidence, share
from pipeline.tracking.native import Floats, at, helper, routine
from pipeline.tracking.vectors import HUGE, clamp, fill

_LOCATION_LIMIT = 2.0  # tune
_SPREAD_LIMIT = 4.0  # tune
_SPREAD_STEP = 0.15  # tune
_LOCATION_WIDTH = bank.width(bank.Shape(9, 6, 1.0, 1.0))
_LEVELS_AT = _LOCATION_WIDTH + bank.width(bank.Shape(6, 0, 1.0, 1.0))

# Members up to _PLAIN track the quantile, up to _SHIFTED its distance from the location, the rest scale that.
_PLAIN, _SHIFTED, _MEMBERS = 6, 10, 14
# A level's state: the median excess over its quantile, in spreads; the weights; the members.
_EXCESS, _WEIGHTS, _VALUES, _LEVEL_WIDTH = 0, 1, 1 + _MEMBERS, 1 + 2 * _MEMBERS

_PLAIN_FIRST = 0.6  # tune
_PLAIN_RATIO = 0.25  # tune
_SHIFTED_FIRST = 0.15  # tune
_SCALED_FIRST = 0.15  # tune
_RATIO = 0.2  # tune
_AVERAGING = 1.2  # tune
_PATIENCE = 1.0  # tune
_SHARPNESS = 1.0  # tune
_SHARE = 0.03  # tune
_LEAST_SHARE = 1e-5  # tune
_PULL = 0.5  # tune
_EXCESS_RATE = 0.03  # tune
_SCALED_PRIOR = 2.0  # tune
_WIDENING = 1.1  # tune
_DISAGREEMENT = 1.0  # tune


@helper
def _quantile(values: Floats, j: int, location: float, spread: float) -> float:
    return values[j] if j < _PLAIN else location + (values[j] if j < _SHIFTED else spread * values[j])


@helper
def _mix(state: Floats, location: float, spread: float) -> float:
    total = 0.0
    for j in range(_MEMBERS):
        total += state[_WEIGHTS + j] * (_quantile(at(state, _VALUES), j, location, spread) - location)
    return location + total


@helper
def _start(state: Floats, normal: float, location: float, spread: float) -> None:
    """Until there are data to tell otherwise, the quantile is a Gaussian's."""
    values = at(state, _VALUES)
    fill(values, location + normal * spread, _PLAIN)
    fill(at(values, _PLAIN), normal * spread, _SHIFTED - _PLAIN)
    fill(at(values, _SHIFTED), normal, _MEMBERS - _SHIFTED)
    fill(at(state, _WEIGHTS), 1.0, _SHIFTED)
    fill(at(state, _WEIGHTS + _SHIFTED), _SCALED_PRIOR, _MEMBERS - _SHIFTED)
    share(at(state, _WEIGHTS), _MEMBERS, 0.0)
    state[_EXCESS] = 0.85 / (1.0 + 0.4 * abs(normal))


@helper
def _sparsity(state: Floats, tail: float) -> float:
    """1 / density at the quantile, in spreads. The factor suits Gaussian, exponential and power tails."""
    return state[_EXCESS] / (tail * (0.69 - 0.3 * tail))


@helper
def _learn(state: Floats, level: float, x: float, count: float, location: float, spread: float) -> float:
    """Score and update one level's members, which all predate x. Returns their weighted step."""
    weights, values = at(state, _WEIGHTS), at(state, _VALUES)
    tail, variance = min(level, 1.0 - level), level * (1.0 - level)
    mixed = _mix(state, location, spread)
    excess = x - mixed if level >= 0.5 else mixed - x
    if excess > 0.0 or tail > 0.4:
        growth = 1.0 + max(_EXCESS_RATE, 1.0 / (count * tail + 3.0))
        wider = abs(excess) > state[_EXCESS] * spread
        state[_EXCESS] = clamp(state[_EXCESS] * growth if wider else state[_EXCESS] / growth, 0.01, 1e4)
    sparsity = _sparsity(state, tail) * spread

    mixed_loss = (x - mixed) * (level - (x <= mixed))
    unit = _SHARPNESS / (sparsity * variance)
    average = _AVERAGING / (count + _PATIENCE / tail)
    step, gamma = 0.0, 0.0
    for j in range(_MEMBERS):
        if j in (0, _PLAIN, _SHIFTED):
            gamma = (
                4.0
                * variance
                * (_PLAIN_FIRST if j == 0 else _SHIFTED_FIRST if j == _PLAIN else _SCALED_FIRST)
            )
        last = j == _PLAIN - 1 or j == _SHIFTED - 1 or j == _MEMBERS - 1
        used = average if last else max(gamma, average)
        gamma *= _PLAIN_RATIO if j < _PLAIN else _RATIO
        own = _quantile(values, j, location, spread)
        gain = level - (x <= own)
        step += weights[j] * used
        # A member that has lost its weight is drawn to the mixture, to be of use when its turn comes.
        drawn = _PULL * used * _LEAST_SHARE / (_LEAST_SHARE + weights[j])
        values[j] += (used * sparsity * gain + drawn * (mixed - own)) * (
            1.0 if j < _SHIFTED else 1.0 / spread
        )
        weights[j] *= evidence(unit * (mixed_loss - (x - own) * gain))
    share(weights, _MEMBERS, _SHARE * step + _LEAST_SHARE)
    return step


@helper
def _uncross(levels: Floats, quantiles: Floats, d: int) -> None:
    for _ in range(d - 1):
        for i in range(d):
            for j in range(i):
                if (levels[i] - levels[j]) * (quantiles[i] - quantiles[j]) < 0.0:
                    quantiles[i], quantiles[j] = quantiles[j], quantiles[i]


@routine
def _tune(
    normals: Floats, d: int, state: Floats, sample: Floats, shrink: float, best: Floats, out: Floats
) -> float:
    spreads, x = at(state, _LOCATION_WIDTH), clamp(sample[d], -HUGE, HUGE)
    old_location, old_spread = state[bank.FORECAST], spreads[bank.FORECAST]
    # Repeats would shrink the spread to nothing, where a few other values make the quantile.
    moved = state[bank.COUNT] > 0.0 and x != state[bank.LAST]
    located = bank.update(state, bank.Shape(9, 6, 1.0, _LOCATION_LIMIT), x)
    spread_error = 0.0
    if moved:
        distance = abs(x - old_location)
        spread_error = bank.update(spreads, bank.Shape(6, 0, _SPREAD_STEP, _SPREAD_LIMIT), distance).error
    location, spread, count = state[bank.FORECAST], spreads[bank.FORECAST], state[bank.COUNT]

    for i in range(d):
        own, level = at(state, _LEVELS_AT + i * _LEVEL_WIDTH), sample[i]
        weights, values = at(own, _WEIGHTS), at(own, _VALUES)
        if old_spread <= 0.0 or count <= 8.0:
            _start(own, normals[i], location, spread)
            step = 1.0 / count
        else:
            step = _learn(own, level, x, count, old_location, old_spread)
            for j in range(_PLAIN):
                values[j] += located.moved
        best[i] = _mix(own, location, spread)

        disagreement = shifted = scaled = 0.0
        for j in range(_MEMBERS):
            disagreement += weights[j] * (_quantile(values, j, location, spread) - best[i]) ** 2
            shifted += weights[j] * (j >= _PLAIN)
            scaled += weights[j] * (j >= _SHIFTED) * values[j] ** 2
        sparsity = _sparsity(own, min(level, 1.0 - level)) * spread
        error = step * level * (1.0 - level) * sparsity**2 + _DISAGREEMENT * disagreement
        error += shifted * located.error + (scaled * spread_error if spread_error > 0.0 else 0.0)
        reach = _WIDENING * half_width(error, count - 1.0)
        out[LOWER * d + i], out[UPPER * d + i] = best[i] - reach, best[i] + reach
        out[STEP * d + i] = step * sparsity
        out[SLOPE * d + i] = 1.0 / sparsity if sparsity > 0.0 else math.nan
    _uncross(sample, best, d)
    return 1.0 * located.changed


def tuner(levels: Sequence[float]) -> Tuner:
    # A Gaussian's quantiles, in mean absolute deviations.
    normals = [NormalDist().inv_cdf(level) * math.sqrt(math.pi / 2) for level in levels]
    return Tuner(_tune, _LEVELS_AT + len(levels) * _LEVEL_WIDTH, normals)
