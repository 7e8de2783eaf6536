"""Which row each key has: a hash table in arrays.

A dict would spend about 130 bytes a key on objects, a fifth of a worker's memory. This spends about 25.
"""

import secrets
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pipeline.columns.records import Integers
from pipeline.columns.strings import Bytes, Strings, view
from pipeline.native import compiled, helper

Small = NDArray[np.int32]
_EMPTY = -1
# Unknown to producers, so that none can choose keys that collide. No result depends on it.
_SEED = secrets.randbits(63)


class Index:
    """Open addressing. A slot only names a row whose key may match, so removing a key changes no slot."""

    def __init__(self) -> None:
        self._slots = np.full(8, _EMPTY, np.int32)
        self._slots_used = 0
        self._text = bytearray()
        self._text_wasted = 0
        self._starts = np.zeros(0, np.int64)
        self._lengths = np.zeros(0, np.int32)
        """Of each row's key in `_text`, or _EMPTY."""

    def find(self, keys: Sequence[bytes]) -> Integers:
        """The row of each key, or -1."""
        wanted = Strings.of(keys)
        stored = self._slots, view(self._text), self._starts, self._lengths
        return _find(_SEED, *stored, view(wanted.text), wanted.starts, wanted.lengths)

    def add(self, keys: Sequence[bytes], rows: Integers) -> None:
        """Give keys that are not here yet these unused rows."""
        if (needed := rows.max(initial=-1) + 1) > (size := len(self._starts)):
            self._starts.resize(needed + size // 32, refcheck=False)
            self._lengths.resize(needed + size // 32, refcheck=False)
            self._lengths[size:] = _EMPTY
        new = Strings.of(keys).packed()
        self._starts[rows], self._lengths[rows] = new.starts + len(self._text), new.lengths
        self._text += new.text
        self._slots_used += len(rows)
        if 2 * self._slots_used > len(self._slots):
            rows = self._rows()
            self._slots, self._slots_used = (
                np.full(1 << (3 * len(rows)).bit_length(), _EMPTY, np.int32),
                len(rows),
            )
        _place(_SEED, self._slots, view(self._text), self._starts, self._lengths, rows)

    def remove(self, rows: Integers) -> None:
        self._text_wasted += int(self._lengths[rows].clip(0).sum())
        self._lengths[rows] = _EMPTY
        if self._text_wasted > len(self._text) // 2 + len(self._lengths):
            kept = self._rows()
            packed = self._keys(kept).packed()
            self._text, self._starts[kept], self._text_wasted = bytearray(packed.text), packed.starts, 0

    def keys(self, rows: Integers, prefix: bytes = b"") -> list[bytes]:
        return [prefix + key for key in self._keys(rows)] if prefix else list(self._keys(rows))

    def _keys(self, rows: Integers) -> Strings:
        """They share the text, so they must not outlive a change."""
        return Strings(self._text, self._starts[rows], self._lengths[rows].astype(np.int64))

    def _rows(self) -> Integers:
        return np.flatnonzero(self._lengths != _EMPTY)


@helper
def _first_slot(seed: int, slots: Small, text: Bytes, start: int, end: int) -> int:
    mixed = np.uint64(seed)
    for at in range(start, end):
        mixed = (mixed ^ np.uint64(text[at])) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    return int(np.int64(mixed & np.uint64(len(slots) - 1)))


@helper
def _same(text: Bytes, start: int, other: Bytes, other_start: int, length: int) -> bool:
    differences = 0
    for step in range(length):
        differences |= text[np.uint64(start + step)] ^ other[np.uint64(other_start + step)]
    return differences == 0


@compiled
def _find(
    seed: int,
    slots: Small,
    text: Bytes,
    starts: Integers,
    lengths: Small,
    keys: Bytes,
    froms: Integers,
    sizes: Integers,
) -> Integers:
    rows = np.empty(len(froms), np.int64)
    # Hashing first lets the processor overlap the cache misses of many keys in the second loop.
    for number in range(len(rows)):
        rows[number] = _first_slot(seed, slots, keys, froms[number], froms[number] + sizes[number])
    for number in range(len(rows)):
        slot, start, length = rows[number], froms[number], sizes[number]
        while slots[slot] != _EMPTY:
            row = slots[slot]
            if lengths[row] == length and _same(text, starts[row], keys, start, length):
                break
            slot = (slot + 1) & (len(slots) - 1)
        rows[number] = slots[slot]
    return rows


@compiled
def _place(seed: int, slots: Small, text: Bytes, starts: Integers, lengths: Small, rows: Integers) -> None:
    for row in rows:
        slot = _first_slot(seed, slots, text, starts[row], starts[row] + lengths[row])
        while slots[slot] != _EMPTY and slots[slot] != row:
            slot = (slot + 1) & (len(slots) - 1)
        slots[slot] = row
