"""Trackers in awkward situations: hypothesis draws the settings, and what goes wrong with the data."""

import contextlib
import math

import numpy as np
from hypothesis import strategies as st

from pipeline.tracking.core import Core, Status
from pipeline.tracking.method import Method
from tests.tracking.variants import tracker, update_many

ROWS = 30
AWKWARD = [0.0, 1.0, -1.0, 0.5, 5e-324, 1e-300, 1e-160, 1e154, 1e300, -1e300, 1.7e308, -1.7e308]
NOT_FINITE = [math.nan, math.inf, -math.inf]


class Situation:
    """After `past` ordinary observations come ROWS that are rescaled, stuck or damaged."""

    def __init__(self, variant, step, seed=0, past=0, extras=(), unit=1.0, stuck=(0, 0), damage=()):
        self.settings = variant.settings(step=step, modifiers=dict(extras).get("modifiers", []))
        self.gain = Method.model_validate(self.settings).gain
        if "radius" in extras:
            self.settings["projection"] = {
                "kind": "ball",
                "radius": extras["radius"],
                "center": variant.initial,
            }
        elif "no_initial" in extras and not self.gain.steered:
            del self.settings["initial"]
        observations = variant.observations(past + ROWS, seed)
        size = np.size(observations[0]["value"])
        self.core = Core(Method.model_validate(self.settings), size)
        names = ["value", *(field.name for field in self.gain.fields(size)), *["time"] * self.gain.timed]
        self._shapes = {name: np.shape(observations[0][name]) for name in names}
        numbers = np.hstack(
            [np.reshape([one[name] for one in observations], (past + ROWS, -1)) for name in names]
        )
        self._past, self.rows = numbers[:past], numbers[past:]
        if not self.gain.booleans:
            self.rows[:, :size] *= unit
        self.rows[slice(*stuck)] = self.rows[0]
        for row, column, number in damage:
            self.rows[row, column % self.rows.shape[1]] = number

    def __repr__(self):
        return f"{self.settings} after {len(self._past)} rows, on {self.rows.tolist()}"

    def table(self, key=b"key"):
        """The key's state after the past."""
        table, past = self.core.blank([key]), self._past
        if self.gain.closed_loop:
            past = np.column_stack([past, np.arange(len(past))])
        self.core.update(table, np.zeros(len(past), np.int64), np.ascontiguousarray(past))
        return table

    def one_by_one(self, rows, key=b"key", stale=False):
        """Yields each observation, its result and the state after it."""
        table, k = self.table(key), len(self._past)
        for row in rows:
            observation = np.append(row, [k + stale] * self.gain.closed_loop)
            result = self.core.update(table, np.zeros(1, np.int64), observation[None])
            k += result.status[0] == Status.UPDATED
            yield observation, result, table.tobytes()

    def tracker(self):
        """A Tracker that has seen the past."""
        ours = tracker(self.settings)
        if self.gain.closed_loop:
            self.feed(ours, self._past)
        elif len(self._past):
            update_many(ours, list(map(self._fields, self._past)))
        return ours

    def feed(self, ours, rows):
        """Returns all that a user can see after each row that is accepted."""
        seen = []
        for fields in map(self._fields, rows):
            with contextlib.suppress(ValueError):
                ours.update(fields.pop("value"), **fields, k=ours.k if self.gain.closed_loop else None)
                seen.append((ours.k, ours.estimate, ours.lower, ours.upper, ours.probes, ours.alerts))
        return seen

    def _fields(self, row):
        fields = {}
        for name, shape in self._shapes.items():
            fields[name], row = row[: math.prod(shape)].reshape(shape).tolist(), row[math.prod(shape) :]
        return fields


def situations(variants, step):
    """One drawn situation, for every form of a gain."""
    row = st.integers(0, ROWS - 1)
    modifiers = st.lists(st.sampled_from([{"kind": "normalize"}, {"kind": "clip", "kappa": 2.0}]), max_size=2)
    extras = {"modifiers": modifiers, "radius": st.sampled_from([0.1, 50.0]), "no_initial": st.just(True)}
    number = st.sampled_from(AWKWARD) | st.sampled_from(NOT_FINITE) | st.floats()
    drawn = st.tuples(
        step,
        st.integers(0, 2**32),
        st.sampled_from([0, 120]),
        st.fixed_dictionaries({}, optional=extras),
        st.sampled_from([1.0, 1.0, 1e-6, 1e6, 1e-170, 1e170, 0.0]),
        st.tuples(row, row),
        st.lists(st.tuples(row, st.integers(0, 5), number), min_size=1, max_size=8),
    )
    return drawn.map(lambda choices: [Situation(variant, *choices) for variant in variants])
