"""The models of section 6, and one for quantiles (4.4), as generators of observations.

Arrays are indexed by observation, key and coordinate. Noise is Gaussian unless the model says otherwise.
"""

from statistics import NormalDist
from typing import Literal

import numpy as np
from numpy.random import Generator
from pydantic import BaseModel, ConfigDict, Field

from pipeline.theory.theorems import Floats


class Model(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @property
    def coordinates(self) -> int:
        """Of theta."""
        return 1

    def theta(self, position: Floats) -> Floats:
        """The parameter at a drift's position between -1 and 1: a straight line in each coordinate."""
        raise NotImplementedError

    def draw(self, theta: Floats, past: Floats, random: Generator) -> Floats:
        """One observation for each theta. `past` holds each key's latest values, and is kept up to date."""
        raise NotImplementedError


class Gaussian(Model):
    """Section 6.2: theta, between -5 and 5, is the mean. Any two coordinates have the same correlation."""

    kind: Literal["gaussian"] = "gaussian"
    dimension: int = Field(1, ge=1, le=64)
    noise_variance: float = Field(1.0, ge=0, le=1e100)
    correlation: float = Field(0.0, ge=0, lt=1)

    @property
    def coordinates(self) -> int:
        return self.dimension

    def theta(self, position: Floats) -> Floats:
        return 5 * position

    def draw(self, theta: Floats, past: Floats, random: Generator) -> Floats:
        noise = random.standard_normal(theta.shape)
        own = (1 - self.correlation) ** 0.5
        together = (1 + (self.dimension - 1) * self.correlation) ** 0.5
        mixed = own * noise + (together - own) * noise.mean(axis=2, keepdims=True)
        return np.asarray(theta + self.noise_variance**0.5 * mixed)


class Poisson(Model):
    """Section 6.1: theta, between 2 and 22, is the mean count. `cumulative` reads a counter instead."""

    kind: Literal["poisson"] = "poisson"
    cumulative: bool = False

    def theta(self, position: Floats) -> Floats:
        return 12 + 10 * position

    def draw(self, theta: Floats, past: Floats, random: Generator) -> Floats:
        return random.poisson(theta).astype(float)


class Arch1(Model):
    """Section 6.3: the variance is 1 + theta y^2 after the value y, with theta between 0.1 and 0.7."""

    kind: Literal["arch1"] = "arch1"

    def theta(self, position: Floats) -> Floats:
        return 0.4 + 0.3 * position

    def draw(self, theta: Floats, past: Floats, random: Generator) -> Floats:
        values = random.standard_normal(theta.shape)
        for value, coefficient in zip(values, theta, strict=True):
            value *= np.sqrt(1 + coefficient * past**2)
            past[:] = value
        return values


class AR(Model):
    """Section 6.4, with noise of variance 1. Theta's sizes sum to at most 0.8, so no drift unsettles it."""

    kind: Literal["ar"] = "ar"
    order: int = Field(1, ge=1, le=64)

    @property
    def coordinates(self) -> int:
        return self.order

    def theta(self, position: Floats) -> Floats:
        return 0.8 / self.order * position

    def draw(self, theta: Floats, past: Floats, random: Generator) -> Floats:
        values = random.standard_normal((*theta.shape[:2], 1))
        for value, coefficients in zip(values, theta, strict=True):
            value[:, 0] += np.vecdot(coefficients, past)
            past[:, 1:] = past[:, :-1]
            past[:, :1] = value
        return values


class Latency(Model):
    """Log-normal values whose `level` quantile is theta, between 200 and 600."""

    kind: Literal["latency"] = "latency"
    level: float = Field(0.99, gt=0, lt=1)

    def theta(self, position: Floats) -> Floats:
        return 400 + 200 * position

    def draw(self, theta: Floats, past: Floats, random: Generator) -> Floats:
        return theta * np.exp(0.4 * (random.standard_normal(theta.shape) - NormalDist().inv_cdf(self.level)))


MODELS: dict[str, type[Model]] = {
    model.model_fields["kind"].default: model for model in (Gaussian, Poisson, Arch1, AR, Latency)
}
