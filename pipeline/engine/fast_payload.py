"""Reading a batch of payloads that share one form, by a msgspec type made for that form.

Whatever does not fit is left to `payload`, so nothing here needs to say what is wrong.
"""

from collections.abc import Callable, Sequence
from operator import attrgetter
from types import NoneType
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
import orjson

from pipeline.engine.keys import ONE_STREAM
from pipeline.engine.limits import MAX_NESTING, MAX_PAYLOAD_BYTES
from pipeline.engine.payload import too_deep
from pipeline.engine.records import Floats, Integers, lengths_of
from pipeline.engine.settings import TrackerSettings
from pipeline.engine.times import read_times

_Reply = Annotated[int, msgspec.Meta(ge=0, le=2**53)]


class Leaf(NamedTuple):
    """A field to read. An optional one is None when absent."""

    path: str
    type: Any
    optional: bool = False


class Picker:
    """Picks the same fields out of many payloads. The path "" is the payload itself."""

    def __init__(self, leaves: Sequence[Leaf]) -> None:
        """Raises ValueError if two leaves make different demands on one field."""
        self._getters: dict[str, Callable[[Any], Any]] = {}
        bare = [leaf.path for leaf in leaves] == [""]
        self._decode = msgspec.json.Decoder(leaves[0].type if bare else self._struct(leaves, 0, "")).decode

    def _struct(self, leaves: Sequence[Leaf], depth: int, prefix: str) -> type:
        branches: dict[str, set[Leaf]] = {}
        for leaf in leaves:
            branches.setdefault(leaf.path.split(".")[depth], set()).add(leaf)
        # Users' names need not be identifiers, so attributes are numbered.
        names = {f"field{number}": name for number, name in enumerate(branches)}
        fields: list[Any] = []
        for attribute, name in names.items():
            leaf, *others = below = list(branches[name])
            if all(each.path.count(".") > depth for each in below):
                fields.append((attribute, self._struct(below, depth + 1, f"{prefix}{attribute}.")))
            elif others:
                raise ValueError(f"{leaf.path} is read in two ways")
            else:
                self._getters[leaf.path] = attrgetter(prefix + attribute)
                fields.append(
                    (attribute, leaf.type | None, None) if leaf.optional else (attribute, leaf.type)
                )
        return msgspec.defstruct("Payload", fields, rename=names, kw_only=True, gc=False)

    def decode(self, payloads: Sequence[bytes | None]) -> tuple[Integers, list[Any]]:
        """The positions of the payloads that fit, and what they hold."""
        documents: list[Any] = []
        misfits: list[int] = []
        remaining = map(self._decode, _within_limits(payloads))
        while len(documents) + len(misfits) < len(payloads):
            try:
                # `extend` keeps what it got before an error, and the map goes on after it.
                documents.extend(remaining)
            except (msgspec.DecodeError, UnicodeError, RecursionError):
                misfits.append(len(documents) + len(misfits))
        return np.delete(np.arange(len(payloads)), misfits), documents

    def column(self, documents: list[Any], path: str) -> list[Any]:
        return list(map(self._getters[path], documents)) if path else documents


def _within_limits(payloads: Sequence[Any]) -> Sequence[bytes]:
    """The payloads, with tombstones and those past a limit made empty, which fits nothing."""
    try:
        lengths = lengths_of(payloads)
    except TypeError:
        return _within_limits([payload or b"" for payload in payloads])
    # A level of nesting takes two brackets.
    suspects = np.flatnonzero(lengths > 2 * MAX_NESTING).tolist()
    checked = list(payloads) if suspects else []
    for position in suspects:
        if len(checked[position]) > MAX_PAYLOAD_BYTES or too_deep(checked[position]):
            checked[position] = b""
    return checked or payloads


def key_leaves(fields: Sequence[str]) -> list[Leaf]:
    return [Leaf(field, str | int) for field in fields] or [Leaf("key", str | int, optional=True)]


def key_column(picker: Picker, documents: list[Any], fields: Sequence[str]) -> list[bytes]:
    """As `payload.key_from`, but for the limit on length."""
    if not fields:
        return [
            ONE_STREAM if part is None else str(part).encode() for part in picker.column(documents, "key")
        ]
    texts = [map(str, picker.column(documents, field)) for field in fields]
    return list(
        map(str.encode, texts[0]) if len(fields) == 1 else map(orjson.dumps, zip(*texts, strict=True))
    )


class Form:
    """Payloads whose value has one size, and is either bare or in fields."""

    def __init__(self, tracker: TrackerSettings, size: int, bare: bool, key: Sequence[str] | None) -> None:
        """`key` is as for `payload.key_from`, or None if keys are not in the payload."""
        self.size, self._key, self._bare = size, key, bare
        gain = tracker.gain
        number: Any = float | bool if gain.booleans else float
        paths = ("",) if bare else tracker.value
        self._numbers = [Leaf(path, _numbers(number, size // len(paths))) for path in paths]
        self._numbers += [Leaf(field.name, _numbers(float, field.size)) for field in gain.fields(size)]
        self._closed_loop = gain.closed_loop
        self._times = () if bare else tracker.time_fields
        leaves = self._numbers + [Leaf(path, float | str, optional=not tracker.time) for path in self._times]
        if not bare:
            leaves += [] if key is None else key_leaves(key)
            leaves += [Leaf("k", _Reply, True), Leaf("ask", NoneType, True)] * gain.closed_loop
        self.picker = Picker(leaves)

    def keys(self, documents: list[Any]) -> list[bytes]:
        if self._bare or self._key is None:
            return [ONE_STREAM] * len(documents)
        return key_column(self.picker, documents, self._key)

    def numbers(self, documents: list[Any]) -> Floats:
        columns = [self.picker.column(documents, leaf.path) for leaf in self._numbers]
        if self._closed_loop:
            columns.append([None] * len(documents) if self._bare else self.picker.column(documents, "k"))
        return np.column_stack([np.array(column, np.float64) for column in columns])

    def times(self, documents: list[Any]) -> Floats:
        """NaN where there is no time, and infinity where it cannot be read."""
        seconds = np.full(len(documents), np.nan)
        for path in self._times:
            column = self.picker.column(documents, path)
            absent = 0 if all(column) else column.count(None)
            if absent == len(column):
                continue
            given = np.isnan(seconds)
            if absent:
                given &= np.array([time is not None for time in column])
            seconds[given] = np.nan_to_num(read_times(column), nan=np.inf)[given]
            if not absent:
                break
        return seconds


def _numbers(number: Any, size: int) -> Any:
    return number if size == 1 else Annotated[list[number], msgspec.Meta(min_length=size, max_length=size)]
