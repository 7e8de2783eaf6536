"""Theorem 1 for a running tracker: the `error_bound` of its diagnostics."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from pipeline.theory.theorems import Floats, NonNegative, Positive, Smoothness

if TYPE_CHECKING:
    from pipeline.tracking.core import Results
    from pipeline.tracking.method import Method


class BoundSettings(BaseModel):
    """What Theorem 1 needs and no monitor can measure. Distances are in theta's units."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    drift: NonNegative = Field(description="The most that theta moves in one update (root mean square).")
    smoothness: Smoothness = Field(
        1.0,
        description="In m updates theta moves drift * m^smoothness: 1 for a trend, 0.5 for a random walk.",
    )
    decay: NonNegative = Field(0.0, description="The drift at update k is drift * k^-decay.")
    radius: Positive | None = Field(
        None, description="Of a ball that holds theta and the estimate. Not needed with a projection."
    )
    bias: NonNegative | None = Field(
        None, description="The most by which the average gain is off. kiefer_wolfowitz and spsa need it."
    )


def error_bound(
    settings: BoundSettings, method: Method, size: int, results: Results, due: NDArray[np.intp]
) -> Floats:
    """Bounds the expected error of the estimates `results.estimate[due]`; NaN where nothing is proved."""
    return np.full(len(due), math.nan)
