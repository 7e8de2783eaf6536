"""Many lines of text from a template and columns, without a Python object per line.

orjson writes each column of numbers in one call, and a compiled loop deals the pieces out.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from pipeline.columns.strings import Bytes, Integers, Strings, bounds_of, lengths_of, view
from pipeline.native import compiled, copy, find

_COMMA = ord(",")


def number_tokens(numbers: NDArray[Any], null: bytes = b"null") -> Strings:
    """Each row as JSON: a number, a list or a list of lists. A row that is not all finite is `null`."""
    if not (count := len(numbers)):
        return Strings.of([])
    text = orjson.dumps(np.ascontiguousarray(numbers), option=orjson.OPT_SERIALIZE_NUMPY)
    starts, lengths = np.empty(count, np.int64), np.empty(count, np.int64)
    _find_rows(view(text), numbers.size // count, starts, lengths)
    if b"n" in text:
        nulls = ~np.isfinite(numbers.reshape(count, -1)).all(axis=1)
        starts[nulls], lengths[nulls], text = len(text), len(null), text + null
    return Strings(text, starts, lengths)


def splice(template: Sequence[bytes | Strings], count: int) -> tuple[bytearray, Integers]:
    """`count` lines end to end, and their bounds. Bytes in the template go into every line."""
    literals, columns = [b""], []
    for piece in template:
        if isinstance(piece, Strings):
            columns.append(piece)
            literals.append(b"")
        else:
            literals[-1] += piece
    fixed = bounds_of(lengths_of(literals))
    spans = np.array(
        [[column.starts for column in columns], [column.lengths for column in columns]], np.int64
    )
    starts, lengths = spans.reshape(2, len(columns), count)
    texts = [b"".join(literals), *(column.text for column in columns)]
    bounds = bounds_of(lengths.sum(axis=0) + fixed[-1])
    lines, shifts = bytearray(int(bounds[-1])), lengths_of(texts).cumsum()
    _deal(np.frombuffer(lines, np.uint8), view(b"".join(texts)), fixed, shifts, starts, lengths)
    return lines, bounds


@compiled
def _find_rows(text: Bytes, per_row: int, starts: Integers, lengths: Integers) -> None:
    """The span of each row of a JSON list."""
    at = 1
    for row in range(len(starts)):
        starts[row] = at
        for _ in range(per_row):
            at = min(find(text, _COMMA, at) + 1, len(text))
        lengths[row] = at - 1 - starts[row]


@compiled
def _deal(
    lines: Bytes, text: Bytes, fixed: Integers, shifts: Integers, starts: Integers, lengths: Integers
) -> None:
    columns, count = starts.shape
    at = 0
    for line in range(count):
        for column in range(columns + 1):
            copy(lines, at, text, fixed[column], fixed[column + 1] - fixed[column])
            at += fixed[column + 1] - fixed[column]
            if column < columns:
                copy(lines, at, text, shifts[column] + starts[column, line], lengths[column, line])
                at += lengths[column, line]
