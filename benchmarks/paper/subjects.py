"""The models under test, each with its gain and constants, and how their error is measured."""

from typing import Any, NamedTuple

import numpy as np

from pipeline import Tracker, bounds
from pipeline.theory import models
from pipeline.theory.simulation import Sample
from pipeline.theory.theorems import Floats
from pipeline.tracking.method import Method

Table = dict[str, Any]


class Subject(NamedTuple):
    name: str
    model: models.Model
    gain: Table
    constants: bounds.Constants

    def centre_and_reach(self) -> tuple[Floats, float]:
        """Of the smallest ball that holds every theta."""
        centre = self.model.theta(np.zeros(self.model.coordinates))
        return centre, float(np.linalg.norm(self.model.theta(np.ones_like(centre)) - centre))


COVARIANCE = [[1.0, 0.3], [0.3, 1.0]]
AR1 = {"kind": "ar", "order": 1, "intercept": False}
SUBJECTS = [
    Subject("mean", models.Gaussian(), {"kind": "mean"}, bounds.mean()),
    Subject(
        "gaussian, d = 2",
        models.Gaussian(dimension=2, correlation=0.3),
        {"kind": "gaussian", "covariance": COVARIANCE},
        bounds.gaussian(covariance=COVARIANCE),
    ),
    Subject("poisson", models.Poisson(), {"kind": "poisson"}, bounds.poisson(largest=22)),
    Subject("arch1", models.Arch1(), {"kind": "arch1", "intercept": False}, bounds.arch1(largest=0.7)),
    Subject("ar(1), nlms", models.AR(), AR1, bounds.ar1_nlms()),
    Subject(
        "ar(1), truncated",
        models.AR(),
        AR1 | {"method": "truncated", "truncation": 1.5},
        bounds.ar1_truncated(truncation=1.5),
    ),
]


class Run(NamedTuple):
    errors: Floats
    """|estimate after update k - the next theta|, by update and seed."""
    steps: Floats
    radius: float
    """Of the ball that held theta and, in root mean square, the estimate: Lemma 2's constant, measured."""


def track(subject: Subject, step: Table, sample: Sample) -> Run:
    """Each key of the sample through a tracker of its own, started at the centre of theta's range."""
    centre, reach = subject.centre_and_reach()
    method = Method.model_validate({"gain": subject.gain, "step": step})
    errors, squares = [], []
    for values, theta in zip(sample.values.swapaxes(0, 1), sample.theta.swapaxes(0, 1), strict=True):
        tracker = Tracker(method.gain, method.step, initial=centre.tolist())
        history = tracker.update_many(values[:-1, 0] if values.shape[1] == 1 else values[:-1])
        errors.append(np.linalg.norm(history.estimate - theta[-len(history.k) :], axis=1))
        squares.append(((history.estimate - centre) ** 2).sum(axis=1))
    radius = max(reach, float(np.mean(squares, axis=0).max()) ** 0.5)
    return Run(np.transpose(errors), history.step[:, 0], radius)
