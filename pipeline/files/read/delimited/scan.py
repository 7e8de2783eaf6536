"""Compiled scans of a table's bytes. Each takes only the plainest forms, and marks the rest for Python."""

import numpy as np

from pipeline.columns.records import Floats, Integers
from pipeline.columns.strings import Bytes
from pipeline.native import compiled, helper

_TAB, _NEWLINE, _SPACE, _QUOTE, _BACKTICK = b'\t\n "`'
_COMMA, _MINUS, _PLUS, _POINT, _ZERO, _NINE, _SMALL_E, _CAPITAL_E = b",-+.09eE"
LONGEST_NUMBER = 40
_EXACT_DIGITS = 15


@compiled
def find_cells(data: Bytes, delimiter: int, starts: Integers, ends: Integers, spans: Integers) -> int:
    """Fill in where each cell lies, a column at a time, and each row's line, start and end.

    Returns the number of rows that are not blank, or -1 if the block needs the csv module.
    """
    width = len(starts)
    at = row = line = 0
    while at < len(data):
        if data[at] == _BACKTICK:
            return -1
        spans[row, 0], spans[row, 1] = line, at
        column, filled = 0, False
        while True:
            while data[at] == _SPACE:
                at += 1
            if data[at] == _QUOTE:
                start = at = at + 1
                while data[at] != _QUOTE or data[at + 1] == _QUOTE:
                    if data[at] == _NEWLINE:
                        return -1
                    at += 2 if data[at] == _QUOTE else 1
                end, at = at, at + 1
                if data[at] != delimiter and data[at] != _NEWLINE:
                    return -1
            else:
                start = at
                while data[at] != delimiter and data[at] != _NEWLINE:
                    if data[at] == _QUOTE:
                        return -1
                    at += 1
                end = at
            while start < end and (data[start] == _SPACE or data[start] == _TAB):
                start += 1
            while start < end and (data[end - 1] == _SPACE or data[end - 1] == _TAB):
                end -= 1
            if column < width:
                starts[column, row], ends[column, row] = start, end
            elif start < end:
                return -1
            column, filled, at = column + 1, filled or start < end, at + 1
            if data[at - 1] == _NEWLINE:
                break
        for absent in range(column, width):
            starts[absent, row] = ends[absent, row] = 0
        spans[row, 2] = at - 1
        row, line = row + filled, line + 1
    return row


@helper
def _is_digit(byte: int) -> bool:
    return _ZERO <= byte <= _NINE


@compiled
def short_decimals(data: Bytes, starts: Integers, ends: Integers, mark: int, values: Floats) -> None:
    """Read the cells like `-12.5` that have at most 15 digits, and give the others NaN.

    Their digits and their power of ten are both exact as floats, so one division rounds as float() does.
    """
    for row in range(len(starts)):
        at, end = starts[row], ends[row]
        negative = at < end and data[at] == _MINUS
        at = first = at + negative
        digits, power, point = 0.0, 1.0, -1
        while at < end and at - first < _EXACT_DIGITS:
            if _is_digit(data[at]):
                digits, power = 10.0 * digits + (data[at] - _ZERO), power * (10.0 if point >= 0 else 1.0)
            elif data[at] == mark and point < 0:
                point = at
            else:
                break
            at += 1
        good = first < at == end and point != first and point != end - 1
        values[row] = (-digits if negative else digits) / power if good else np.nan


@compiled
def gather_numbers(data: Bytes, starts: Integers, ends: Integers, mark: int, out: Bytes, plain: Bytes) -> int:
    """Write the cells as JSON numbers, each with a comma before it; one that is not `plain` becomes 0.

    Returns the bytes written. Exponents have at most two digits, so that none overflows.
    """
    size = 0
    for row in range(len(starts)):
        at, end = starts[row], ends[row]
        at += at < end and data[at] == _MINUS
        digits = at
        while at < end and _is_digit(data[at]):
            at += 1
        good = at == digits + 1 or (at > digits and data[digits] != _ZERO)
        point, whole = at, True
        if at + 1 < end and data[at] == mark and _is_digit(data[at + 1]):
            at, whole = at + 1, False
            while at < end and _is_digit(data[at]):
                at += 1
        has_point = not whole
        if at + 1 < end and (data[at] == _SMALL_E or data[at] == _CAPITAL_E):
            digits = at = at + 1 + (data[at + 1] == _MINUS or data[at + 1] == _PLUS)
            while at < end and _is_digit(data[at]):
                at += 1
            good, whole = good and 0 < at - digits <= 2, False
        plain[row] = good and at == end and end - starts[row] <= LONGEST_NUMBER
        out[size] = _COMMA
        size += 1
        if not plain[row]:
            out[size] = _ZERO
            size += 1
            continue
        for at in range(starts[row], end):
            out[size] = _POINT if has_point and at == point else data[at]
            size += 1
        if whole:  # as a float, or -0 would lose its sign
            out[size], out[size + 1] = _POINT, _ZERO
            size += 2
    return size


@compiled
def number_texts(
    data: Bytes, starts: Integers, ends: Integers, slots: Integers, firsts: Integers, codes: Integers
) -> int:
    """Give equal cells equal `codes`, and note the first row of each; returns how many there are.

    `slots` is an empty hash table (all -1) whose size is a power of two, well above the number of rows.
    """
    count = 0
    for row in range(len(starts)):
        start, length = starts[row], ends[row] - starts[row]
        digest = 2166136261
        for at in range(start, start + length):
            digest = ((digest ^ data[at]) * 16777619) & 0xFFFFFFFF
        slot = (digest ^ (digest >> 15)) & (len(slots) - 1)
        while slots[slot] >= 0:
            first = firsts[slots[slot]]
            same = 0
            if ends[first] - starts[first] == length:
                while same < length and data[starts[first] + same] == data[start + same]:
                    same += 1
                if same == length:
                    break
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot], firsts[count] = count, row
            count += 1
        codes[row] = slots[slot]
    return count
