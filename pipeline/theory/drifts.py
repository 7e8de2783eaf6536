"""The ways a simulated parameter moves: section 5's three, jumps, and one steered by the observations.

A drift gives each coordinate of each key a position between -1 and 1, which a model turns into its
theta. Keys differ by a random phase.
"""

from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from pipeline.theory.theorems import Count, Drift, Floats, Smoothness


class Motion(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def positions(self, k: Floats, phase: Floats) -> Floats:
        """Where each phase is at each observation number; `k` and `phase` broadcast."""
        raise NotImplementedError

    def limit(self) -> Drift:
        """How fast a position can move, as the theorems need it."""
        raise NotImplementedError


class Static(Motion):
    """Section 5.1: no drift."""

    kind: Literal["static"] = "static"

    def positions(self, k: Floats, phase: Floats) -> Floats:
        return np.sin(phase + 0 * k)

    def limit(self) -> Drift:
        return Drift(0.0)


class Stabilizing(Motion):
    """Section 5.2: a swing that slows down, moving up to `speed * k**-beta` at observation k."""

    kind: Literal["stabilizing"] = "stabilizing"
    beta: float = Field(0.75, ge=0, le=100)
    speed: float = Field(0.5, gt=0, le=100)

    def positions(self, k: Floats, phase: Floats) -> Floats:
        travelled = np.log(k) if self.beta == 1 else np.expm1((1 - self.beta) * np.log(k)) / (1 - self.beta)
        return np.sin(phase + self.speed * travelled)

    def limit(self) -> Drift:
        return Drift(self.speed, decay=self.beta)


class Lipschitz(Motion):
    """Section 5.3: f(k / n) for an f of period 1 that is as rough as `beta` allows.

    At beta = 1 that is a sine. Below, it is a Weierstrass sum of sines, rough down to one observation.
    """

    kind: Literal["lipschitz"] = "lipschitz"
    beta: Smoothness = 1.0
    n: Count = 5000

    def _waves(self) -> tuple[Floats, Floats]:
        """Each sine's amplitude, and its angle per observation."""
        octaves = np.arange(1 if self.beta == 1 else self.n.bit_length())
        # The scale must not depend on n, or f would.
        scale = 1.0 if self.beta == 1 else 1 - 2**-self.beta
        return scale * 2.0 ** (-self.beta * octaves), 2 * np.pi * 2.0**octaves / self.n

    def positions(self, k: Floats, phase: Floats) -> Floats:
        total = np.zeros(np.broadcast_shapes(k.shape, phase.shape))
        for octave, (amplitude, angle) in enumerate(zip(*self._waves(), strict=True), start=1):
            # The sine of a sum, expanded, costs a sine for each row and each key, not for each pair.
            total += amplitude * np.sin(angle * k) * np.cos(octave * phase)
            total += amplitude * np.cos(angle * k) * np.sin(octave * phase)
        return total

    def limit(self) -> Drift:
        amplitudes, angles = self._waves()
        # In m observations a sine moves at most min(2, angle * m). Between two of these corners the sum
        # is linear in m, so its ratio to m**beta is largest at a corner.
        corners = np.append(np.maximum(2 / angles, 1), 1)
        moved = np.minimum(2, np.outer(corners, angles)) @ amplitudes
        return Drift(float(np.max(moved / corners**self.beta)), smoothness=self.beta)


class Jumps(Motion):
    """Still but for a jump after `every` observations. The paper has no rate for this."""

    kind: Literal["jumps"] = "jumps"
    every: Count = 1000

    def positions(self, k: Floats, phase: Floats) -> Floats:
        jumps = (k - 1) // self.every
        side = (-1.0) ** jumps * np.where(phase < np.pi, 1, -1)
        return side * (0.75 + 0.25 * np.sin(phase * (jumps + 1)))

    def limit(self) -> Drift:
        return Drift(2.0)


class Predictable(Motion):
    """Theta depends on the past: it rises by `speed` after an observation above the one before, and so on."""

    kind: Literal["predictable"] = "predictable"
    speed: float = Field(0.02, gt=0, le=1)

    def positions(self, k: Floats, phase: Floats) -> Floats:
        """Only where it starts; `after` takes over from there."""
        return np.sin(phase + 0 * k) / 2

    def after(self, position: Floats, rise: Floats) -> Floats:
        return np.clip(position + self.speed * np.sign(rise), -1, 1)

    def limit(self) -> Drift:
        return Drift(self.speed)


DRIFTS: dict[str, type[Motion]] = {
    drift.model_fields["kind"].default: drift
    for drift in (Static, Stabilizing, Lipschitz, Jumps, Predictable)
}
