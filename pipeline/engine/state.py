"""State as records, the same in a changelog and in a state file. Every later release must read them.

A key's record has the key `TRACKER:KEY`. Its value, little-endian:

    u8 version | u8 flags | u16 size of the values | u32 CRC-32 of the method's meaning
    f64 row, as many as the core has | f64 when the key was last heard from, under a `ttl`

The flags are 1 if that last number is there, and 2 if `value` was a list of fields.

A tracker with a `ttl` also has one with the key `TRACKER`:

    u8 version | 7 bytes of zeros | f64 the clock's first reading | f64 its latest
"""

import struct
import zlib
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from pipeline.engine.actors import Actors
from pipeline.engine.expiry import NEVER
from pipeline.engine.records import NO_TIMESTAMP, Integers, Messages, pick
from pipeline.errors import UsageError

VERSION = 1
_HEADER = struct.Struct("<BBHI")
_CLOCK = struct.Struct("<B7xdd")
_HEARD, _LISTED = 1, 2
_SNAPSHOT_KEYS = 10_000


class StateMismatch(UsageError):
    """Stored state that the settings cannot carry on. The caller knows how to discard it, and adds that."""

    def __init__(self, tracker: str, cause: str) -> None:
        super().__init__(f"The stored state of tracker {tracker!r} {cause}.")
        self.tracker = tracker


def state_key(tracker: str, key: bytes) -> bytes:
    return tracker.encode() + b":" + key


def parse_key(stored: bytes) -> tuple[str, bytes | None]:
    """The tracker and the key of a state record. The key is None for the tracker's clock."""
    name, colon, key = stored.partition(b":")
    return name.decode("latin-1"), key if colon else None


def tracker_of(stored: bytes) -> str:
    return parse_key(stored)[0]


class Ledger:
    """Writes one tracker's state as records, and reads it back."""

    def __init__(self, actors: Actors) -> None:
        self._actors = actors
        self._name = actors.tracker.name
        self._meaning = zlib.crc32(actors.tracker.meaning.encode())
        self._forgotten: set[bytes] = set()
        self._stored_clock: bytes | None = None
        self._unusable: dict[bytes | None, str] = {}
        self._check = lru_cache(self._check_header)

    def forget(self, keys: Iterable[bytes]) -> None:
        self._forgotten.update(keys)

    def changes(self) -> Iterator[Messages]:
        gone = [state_key(self._name, key) for key in sorted(self._forgotten) if not self._actors.holder(key)]
        self._forgotten.clear()
        yield Messages.pack(gone, [None] * len(gone))
        for size, table in self._actors.tables.items():
            rows = np.flatnonzero(table.changed)
            table.changed[rows] = False
            yield self._encode(size, rows)
        if (clock := self._clock()) != self._stored_clock:
            self._stored_clock = clock
            yield Messages.pack([self._name.encode()], [clock])

    def snapshot(self) -> Iterator[Messages]:
        for size, table in sorted(self._actors.tables.items()):
            rows = table.find(sorted(table.index))
            for start in range(0, len(rows), _SNAPSHOT_KEYS):
                yield self._encode(size, rows[start : start + _SNAPSHOT_KEYS])
        if clock := self._clock():
            yield Messages.pack([self._name.encode()], [clock])

    def restore(self, key: bytes | None, value: bytes | None) -> None:
        """A record that cannot be used is only noted, because a later one may delete it."""
        self._unusable.pop(key, None)
        try:
            if value is not None and value[:1] != bytes([VERSION]):
                newer = value[:1] > bytes([VERSION])
                raise ValueError(
                    "is in a later release's format: upgrade driftline" if newer else "is damaged"
                )
            if key is None:
                self._restore_clock(value)
            elif value is None:
                self._actors.discard(key)
            else:
                self._restore_row(key, value)
        except ValueError as error:
            self._unusable[key] = str(error)

    def finish_restore(self) -> None:
        if self._unusable:
            raise StateMismatch(self._name, next(iter(self._unusable.values())))
        if self._actors.expiry:
            self._actors.expiry.sort()

    def _clock(self) -> bytes | None:
        expiry = self._actors.expiry
        return _CLOCK.pack(VERSION, expiry.started, expiry.clock) if expiry and expiry.clock > NEVER else None

    def _encode(self, size: int, rows: Integers) -> Messages:
        table, expiry = self._actors.tables[size], self._actors.expiry
        keys, width = pick(table.keys, rows), table.core.row_width
        layout = np.dtype([("header", "V8"), ("numbers", "<f8", (width + bool(expiry),)), ("end", "S1")])
        data = bytearray(len(rows) * layout.itemsize)
        values = np.frombuffer(data, layout)
        flags = _HEARD * bool(expiry) | _LISTED * (len(self._actors.tracker.value) > 1)
        values["header"] = np.void(_HEADER.pack(VERSION, flags, size, self._meaning))
        values["numbers"][:, :width] = table.rows[rows]
        values["end"] = b"\n"
        if expiry:
            values["numbers"][:, width] = list(map(expiry.heard.__getitem__, keys))
        prefix = state_key(self._name, b"")
        bounds = np.arange(len(rows) + 1) * layout.itemsize
        return Messages([prefix + key for key in keys], np.full(len(rows), NO_TIMESTAMP), data, bounds)

    def _restore_clock(self, value: bytes | None) -> None:
        if value is not None and len(value) != _CLOCK.size:
            raise ValueError("is damaged")
        self._stored_clock = value
        if expiry := self._actors.expiry:
            expiry.started, expiry.clock = _CLOCK.unpack(value)[1:] if value else (NEVER, NEVER)

    def _restore_row(self, key: bytes, value: bytes) -> None:
        actors = self._actors
        table = actors.tables[self._check(value[: _HEADER.size], len(value))]
        if len(actors.tables) > 1 and key not in table.index:
            actors.discard(key)
        numbers, width = np.frombuffer(value, "<f8", offset=_HEADER.size), table.core.row_width
        table.put(key, numbers[:width])
        if actors.expiry:
            # The table's own key object, so that a second copy of each key is not kept.
            actors.expiry.heard[table.keys[table.index[key]]] = (
                float(numbers[-1]) if value[1] & _HEARD else NEVER
            )

    def _check_header(self, header: bytes, length: int) -> int:
        """The size of the values, if a record with this header and length suits the tracker."""
        if length < _HEADER.size:
            raise ValueError("is damaged")
        _, flags, size, meaning = _HEADER.unpack(header)
        expected = self._actors.tracker.size
        fix = "put the earlier settings back, or give the tracker a new name to start afresh"
        if meaning != self._meaning:
            raise ValueError(f"was made with another gain or dimension: {fix}")
        if expected not in (None, size):
            raise ValueError(f"has values of dimension {size}, and the settings give {expected}: {fix}")
        if expected is None and flags & _LISTED:
            # Left to go on, every observation of these keys would be a dead letter.
            raise ValueError(f"has values of dimension {size}, and `value` now names one field: {fix}")
        try:
            table = self._actors.table(size)
        except ValueError as error:
            raise ValueError(f"has values of dimension {size}, but {error}: {fix}") from None
        if length != _HEADER.size + 8 * (table.core.row_width + (flags & _HEARD)):
            raise ValueError("is damaged")
        return int(size)
