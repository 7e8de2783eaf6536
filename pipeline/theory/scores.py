"""How near a tracker's estimates came to a simulated truth."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pipeline.theory.scenes import MEASUREMENTS
from pipeline.theory.simulation import Sample
from pipeline.theory.tables import align
from pipeline.theory.theorems import Floats
from pipeline.tracking.method import Method
from pipeline.tracking.tracker import Tracker

WARM_UP = 1500


class Result(NamedTuple):
    """One scalar stream. Row i of each column belongs to observation i; it is NaN where there is none."""

    tracker: str
    key: str
    values: Floats
    theta: Floats
    estimate: Floats
    lower: Floats
    upper: Floats
    alerts: list[list[str]]

    @classmethod
    def of(
        cls, tracker: str, key: str, sample: Sample, estimates: Sequence[Any], diagnostics: Sequence[Any]
    ) -> "Result":
        """From the stream's messages, in order."""
        count = len(sample.values)
        skipped = count - len(estimates)
        columns = np.full((3, count), np.nan)
        for column, name in zip(columns, ("estimate", "lower", "upper"), strict=True):
            column[skipped:] = [(message[name] or [np.nan])[0] for message in estimates]
        changes = {skipped + message["k"] - 1: message["alerts"] for message in diagnostics}
        alerts: list[list[str]] = []
        for row in range(count):
            alerts.append(changes.get(row, alerts[-1] if alerts else []))
        estimate, lower, upper = columns
        return cls(tracker, key, sample.values.ravel(), sample.theta.ravel(), estimate, lower, upper, alerts)

    def error(self, estimate: Floats) -> float:
        """The mean absolute error of each estimate as a forecast of the next theta, after the warm-up."""
        scored = len(self.theta) - WARM_UP
        return float(np.abs(estimate[-scored:-1] - self.theta[1 - scored :]).mean())

    def coverage(self) -> float:
        following = self.theta[WARM_UP + 1 :]
        return float(np.mean((self.lower[WARM_UP:-1] <= following) & (following <= self.upper[WARM_UP:-1])))

    def error_in_hindsight(self) -> float:
        """The least error of any constant step across three decades."""
        measurement = MEASUREMENTS[self.tracker]
        errors = []
        for gamma in measurement.smallest_step * np.geomspace(1, 1000, 25):
            step = {"kind": "constant", "gamma": gamma}
            method = Method.model_validate({"gain": measurement.gain, "step": step})
            errors.append(
                self.error(Tracker(method.gain, method.step).update_many(self.values).estimate[:, 0])
            )
        return min(errors)


def tabulate(results: Sequence[Result]) -> str:
    rows = [["tracker", "drift", "truth", "estimate", "error", "best fixed", "ratio", "covered"]]
    ratios = []
    for result in results:
        error, hindsight = result.error(result.estimate), result.error_in_hindsight()
        ratios.append(error / hindsight)
        digits = 1 if result.theta[-1] > 100 else 3
        numbers = [f"{x:.{digits}f}" for x in (result.theta[-1], result.estimate[-1], error, hindsight)]
        rows.append([result.tracker, result.key, *numbers, f"{ratios[-1]:.2f}", f"{result.coverage():.0%}"])
    return f"""{align(rows, left=(0, 1))}

truth, estimate  the parameter and its estimate at the last observation
error            mean distance from the truth, after the first {WARM_UP:,} observations
best fixed       the same for the best constant step, picked afterwards with the truth in hand
covered          how often the 95% interval held the truth

With nothing tuned, the error is {np.exp(np.log(ratios).mean()):.2f} times that of the best fixed step \
(geometric mean)."""
