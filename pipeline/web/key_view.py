"""What the output topics have said about one key of one tracker."""

from typing import Any

from pipeline.web.messages import Diagnostics, Estimate, decode_diagnostics, decode_estimate
from pipeline.web.trail import Trail

MAX_ALERT_CHANGES = 64
MAX_DRAWN = 6
"""The most coordinates in one chart."""


class KeyView:
    """The two topics are read in no fixed order, so each has its own trail and its own tombstone."""

    __slots__ = ("changes", "diagnostics", "estimates", "key", "name", "seen")

    def __init__(self, key: bytes, name: str | None) -> None:
        self.key = key
        self.name = name or ""
        self.seen = 0
        self.estimates: Trail | None = None
        self.diagnostics: Trail | None = None
        self.changes: tuple[tuple[int, float | None, tuple[str, ...]], ...] = ()

    @property
    def alerts(self) -> tuple[str, ...]:
        return self.changes[-1][2] if self.changes else ()

    @property
    def trails(self) -> list[Trail]:
        return [trail for trail in (self.estimates, self.diagnostics) if trail is not None]

    def add_estimate(self, message: Estimate, raw: bytes, capacity: int) -> None:
        if self.estimates is None:
            self.estimates = Trail()
        self.estimates.add(message, raw, capacity)

    def add_diagnostics(self, message: Diagnostics, raw: bytes, capacity: int) -> None:
        if self.diagnostics is None:
            self.diagnostics = Trail()
        self.diagnostics.add(message, raw, capacity)
        if self.changes and message.k < self.changes[-1][0]:
            self.changes = ()
        if message.alerts != self.alerts:
            self.changes += ((message.k, message.time, message.alerts),)
            self.shrink(capacity)

    def shrink(self, capacity: int) -> None:
        self.changes = self.changes[-min(capacity // 2, MAX_ALERT_CHANGES) :]
        for trail in self.trails:
            trail.shrink(capacity)

    def summary(self) -> dict[str, Any]:
        """A row of the list of keys."""
        estimate, diagnostics = self._latest()
        either = estimate or diagnostics
        assert either is not None  # A key with neither is forgotten.
        numbers = (estimate.estimate if estimate else None) or []
        return {
            "tracker": either.tracker,
            "id": self.key.hex(),
            "key": either.key,
            "k": either.k,
            "time": either.time,
            "estimate": numbers[:MAX_DRAWN],
            "dimension": len(numbers),
            "alerts": self.alerts,
        }

    def detail(self, coordinate: int | None) -> dict[str, Any]:
        """All that the charts need, for one coordinate or else for the first few."""
        estimate, diagnostics = self._latest()
        detail = self.summary() | {"changes": self.changes, "diagnostics": diagnostics}
        if self.estimates is not None and estimate is not None:
            columns = self.estimates.columns(estimate)
            detail |= {"estimates": _by_coordinate(columns, coordinate), "probes": estimate.probes}
        if self.diagnostics is not None and diagnostics is not None:
            names = ("k", "time", "variance", "limit")
            detail["gain"] = dict(zip(names, self.diagnostics.columns(diagnostics), strict=True))
        return detail

    def _latest(self) -> tuple[Estimate | None, Diagnostics | None]:
        return (
            None if self.estimates is None else decode_estimate(self.estimates.latest),
            None if self.diagnostics is None else decode_diagnostics(self.diagnostics.latest),
        )


def _by_coordinate(columns: list[list[float]], wanted: int | None) -> dict[str, Any]:
    k, time, *rest = columns
    size = len(rest) // 4
    drawn = [wanted] if wanted is not None and wanted < size else range(min(size, MAX_DRAWN))
    names = ("estimate", "lower", "upper", "step")
    coordinates = [{"index": i, **dict(zip(names, rest[i::size], strict=True))} for i in drawn]
    return {"k": k, "time": time, "coordinates": coordinates}
