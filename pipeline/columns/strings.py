"""Many byte strings as spans of one buffer. An object for each costs more than most of what is done to it."""

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from typing import overload

import numpy as np
from numpy.typing import NDArray

from pipeline.native import compiled, copy

Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]

_SEPARATOR = b"\xff"  # Never part of UTF-8.
_AT_ONCE = 1024


class Strings(Sequence[bytes]):
    """String i is `text[starts[i] :][: lengths[i]]`. Never change one."""

    __slots__ = ("_is_packed", "lengths", "starts", "text")

    def __init__(self, text: bytes | bytearray, starts: Integers, lengths: Integers) -> None:
        self.text, self.starts, self.lengths = text, starts, lengths
        self._is_packed = False

    @staticmethod
    def of(items: Sequence[bytes]) -> "Strings":
        if isinstance(items, Strings):
            return items
        return Strings.end_to_end(b"".join(items), lengths_of(items))

    @staticmethod
    def end_to_end(text: bytes, lengths: Integers) -> "Strings":
        strings = Strings(text, bounds_of(lengths)[:-1], lengths)
        strings._is_packed = True
        return strings

    @staticmethod
    def concatenate(parts: Sequence["Strings"]) -> "Strings":
        """It leaves out the text that no span covers, if that is most of a part's."""
        parts = [part if len(part.text) <= 2 * part.lengths.sum() else part.packed() for part in parts]
        shifts = bounds_of(lengths_of([part.text for part in parts]))[:-1]
        starts = np.concatenate([part.starts for part in parts]) + shifts.repeat(list(map(len, parts)))
        text = b"".join([part.text for part in parts])
        return Strings(text, starts, np.concatenate([part.lengths for part in parts]))

    def packed(self) -> "Strings":
        """The same strings, end to end in a text of their own."""
        if self._is_packed:
            return self
        return Strings.end_to_end(
            _gather(view(self.text), self.starts, self.lengths, 0).tobytes(), self.lengths
        )

    def take(self, positions: Integers) -> "Strings":
        return Strings(self.text, self.starts[positions], self.lengths[positions])

    def __len__(self) -> int:
        return len(self.starts)

    def __eq__(self, other: object) -> bool:
        return list(self) == list(other) if isinstance(other, Strings | list) else NotImplemented

    def __repr__(self) -> str:
        return f"Strings.of({list(self)})"

    @overload
    def __getitem__(self, index: int) -> bytes: ...

    @overload
    def __getitem__(self, index: slice) -> "Strings": ...

    def __getitem__(self, index: int | slice) -> "bytes | Strings":
        if isinstance(index, slice):
            return Strings(self.text, self.starts[index].copy(), self.lengths[index].copy())
        start = self.starts.item(index)
        return bytes(self.text[start : start + self.lengths.item(index)])

    def __iter__(self) -> Iterator[bytes]:
        """A few at a time, so that a caller who keeps none works in memory that is already cached."""
        return chain.from_iterable(map(self._objects, range(0, len(self), _AT_ONCE)))

    def _objects(self, first: int) -> list[bytes]:
        """One `split` makes them several times as fast as a slice for each."""
        starts, lengths = self.starts[first : first + _AT_ONCE], self.lengths[first : first + _AT_ONCE]
        joined = _gather(view(self.text), starts, lengths, 1).tobytes()
        *pieces, _ = joined.split(_SEPARATOR)
        if len(pieces) == len(starts):  # Else some hold the separator themselves.
            return pieces
        return [joined[start : end - 1] for start, end in pairwise(bounds_of(lengths + 1).tolist())]


def view(data: bytes | bytearray) -> Bytes:
    """The bytes as an array. Always read-only, or numba would compile each function twice."""
    return np.frombuffer(data if isinstance(data, bytes) else memoryview(data).toreadonly(), np.uint8)


def joined(items: Sequence[bytes]) -> bytes:
    return bytes(items.packed().text) if isinstance(items, Strings) else b"".join(items)


def lengths_of(items: Sequence[bytes | bytearray]) -> Integers:
    if isinstance(items, Strings):
        return items.lengths
    return np.fromiter(map(len, items), np.int64, len(items))


def bounds_of(lengths: Integers) -> Integers:
    """Where pieces of these lengths begin when laid end to end, and where the last one ends."""
    bounds = np.zeros(len(lengths) + 1, np.int64)
    np.add.accumulate(lengths, out=bounds[1:], dtype=np.int64)
    return bounds


@compiled
def _gather(text: Bytes, starts: Integers, lengths: Integers, gap: int) -> Bytes:
    """The spans, each followed by the separator if `gap` is 1."""
    gathered, at = np.empty(lengths.sum() + gap * len(lengths), np.uint8), 0
    for number in range(len(starts)):
        copy(gathered, at, text, starts[number], lengths[number])
        at += lengths[number] + gap
        if gap:
            gathered[at - 1] = 0xFF
    return gathered
