"""How much a round takes on, and how long the worker rests between rounds."""

from dataclasses import dataclass

_LEAST_BYTES, _MOST_BYTES = 1 << 20, 30 << 20  # glibc reuses no buffer of 32 MB or more.
_LEAST_RECORDS, _MOST_RECORDS = 500, 400_000  # Compressed records can be very many for their bytes.
_RECORDS_A_PARTITION = 100  # Each costs a checkpoint and its keys' whole state, so less is not worth taking.
# Re-keyed rows become ready in lumps. A round overlaps the commit before it best if the two are alike.
_EVEN_ROWS = 80_000
_GROWTH = 4.0
_OUTPUT_BYTES = 64 << 20  # At most two rounds are in hand.
_STATE_BYTES = 16 << 20  # Of that. A worker that writes so much has many keys, and needs the memory for them.
_COMPUTE_SECONDS, _COMMIT_SECONDS = 1.0, 2.0

LEAST_INTERVAL = 0.04
"""Seconds between commits while the worker keeps up. Less costs much CPU for little."""
# A commit that touches many partitions takes long, here and on the brokers, so it comes less often.
_SLACK = 1.25
_LONGEST_INTERVAL = 0.5


@dataclass
class Load:
    """What one round took."""

    records: int = 0
    fetched_bytes: int = 0
    cut_short: bool = False  # Not all that was fetched could be taken.
    backed_up: bool = False  # Not all re-keyed rows that were ready could be applied.
    written_bytes: int = 0
    state_bytes: int = 0
    compute_seconds: float = 0.0
    commit_seconds: float = 0.0


class Pace:
    """Under a backlog rounds grow. A fetch never waits to fill one."""

    def __init__(self, commit_interval_ms: int | None) -> None:
        self.bytes = _LEAST_BYTES
        self._records = 0
        self._fixed = None if commit_interval_ms is None else commit_interval_ms / 1000
        self._busy = 0.0
        self._backed_up = 0  # Rounds in a row.

    @property
    def interval(self) -> float:
        """The least seconds from the start of one round to that of the next, unless there is a backlog."""
        adaptive = min(_LONGEST_INTERVAL, max(LEAST_INTERVAL, _SLACK * self._busy))
        return adaptive if self._fixed is None else self._fixed

    def records(self, partitions: int) -> int:
        return max(self._records, _LEAST_RECORDS + _RECORDS_A_PARTITION * partitions)

    def rows(self, partitions: int, routed: int) -> int:
        """How many re-keyed rows a round may apply, given how many it has sent on."""
        even = _EVEN_ROWS * max(1, self._backed_up - 1)  # A lump is gone in two rounds. More is a backlog.
        return min(2 * self.records(partitions), max(even, routed + routed // 4))

    def note(self, load: Load) -> None:
        room = min(
            _GROWTH,
            _OUTPUT_BYTES / max(1, load.written_bytes),
            _STATE_BYTES / max(1, load.state_bytes),
            _COMPUTE_SECONDS / max(1e-6, load.compute_seconds),
            _COMMIT_SECONDS / max(1e-6, load.commit_seconds),
        )
        self._records = int(min(_MOST_RECORDS, load.records * room))
        wanted = load.fetched_bytes * (min(1.0, room) if load.cut_short else room)
        self.bytes = int(min(_MOST_BYTES, max(_LEAST_BYTES, wanted)))
        self._backed_up = self._backed_up + 1 if load.backed_up else 0
        self._busy += (load.compute_seconds + load.commit_seconds - self._busy) / 4
