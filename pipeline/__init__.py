"""Track a drifting parameter, one observation at a time. These names are the whole public API."""

from pipeline.theory import bounds
from pipeline.tracking import gains, modifiers, projections, steps
from pipeline.tracking.tracker import Tracker

__all__ = ["Tracker", "bounds", "gains", "modifiers", "projections", "steps"]
