"""Results as CSV or TSV that a spreadsheet opens without running anything."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import orjson
from pydantic import BaseModel

from pipeline.columns.records import Floats, Messages
from pipeline.columns.splice import number_tokens, splice
from pipeline.columns.strings import Strings
from pipeline.engine.input.keys import key_text
from pipeline.engine.output.encoding import Estimates
from pipeline.errors import RunError

# With the full-width signs, which some spreadsheets take for the ordinary ones.
_FORMULA = re.compile(r"[\t\r\n]|\s*[-+=@\uff0d\uff0b\uff1d\uff20]")
_NEGATIVE = re.compile(r"-[0-9]+(\.[0-9]+)?")
# Any delimiter, since the spreadsheet may split on another than ours.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def cell(text: str) -> bytes:
    if _FORMULA.match(text) and not _NEGATIVE.fullmatch(text):
        text = "'" + text
    if _NEEDS_QUOTES.search(text):
        text = '"' + text.replace('"', '""') + '"'
    return text.encode()


class EstimateTable:
    """One column per number, for `dimension` coordinates or as many as the first rows have."""

    def __init__(self, delimiter: bytes, dimension: int, probes: int) -> None:
        self._delimiter = delimiter
        self._dimension = dimension
        self._probes = probes
        self._begun = False

    def rows(self, blocks: Sequence[tuple[str, Estimates]]) -> Iterator[bytes | bytearray]:
        if blocks and not self._begun:
            self._dimension = max(self._dimension, *(block.estimate.shape[1] for _, block in blocks))
            yield self.header()
        for tracker, block in blocks:
            if block.estimate.shape[1] > self._dimension:
                raise RunError(
                    f"An estimate of {block.estimate.shape[1]} numbers does not fit the CSV header, which "
                    f"has room for {self._dimension}. Write to a .jsonl file."
                )
            yield self._lines(tracker, block)

    def header(self) -> bytes:
        """Empty once it has been given."""
        if self._begun:
            return b""
        self._begun = True
        names = ["tracker", "key", "k", "time", *estimate_names(self._dimension, self._probes)]
        return self._delimiter.join(map(str.encode, names)) + b"\n"

    def _lines(self, tracker: str, block: Estimates) -> bytearray:
        cells = {key: cell(key_text(key)) for key in set(block.keys)}
        columns: list[bytes | Strings] = [cell(tracker), Strings.of(list(map(cells.__getitem__, block.keys)))]
        columns += [number_tokens(block.k), number_tokens(block.times, null=b"")]
        probes = list(block.probes.swapaxes(0, 1))
        probes += [np.empty((0, 0))] * (self._probes - len(probes))
        for series in (block.estimate, block.lower, block.upper, block.step, *probes):
            columns += self._coordinates(series)
        template = [piece for column in columns for piece in (column, self._delimiter)]
        return splice([*template[:-1], b"\n"], len(block.k))[0]

    def _coordinates(self, series: Floats) -> list[bytes | Strings]:
        padding: list[bytes | Strings] = [b""] * (self._dimension - series.shape[1])
        return [*(number_tokens(column, null=b"") for column in series.T), *padding]


def estimate_names(dimension: int, probes: int) -> list[str]:
    """The columns that hold an estimate's numbers."""
    series = ["estimate", "lower", "upper", "step", *_numbered("probe", probes)]
    return [column for name in series for column in _numbered(name, dimension)]


def message_names(message: type[BaseModel]) -> list[str]:
    return [name for name in message.model_fields if name not in ("topic", "partition", "offset")]


def message_rows(messages: Messages, names: Sequence[str], delimiter: bytes) -> bytes:
    """Diagnostics or dead letters, a column for each of these fields."""
    documents = (orjson.loads(value) for _, value in messages if value)
    return b"".join(delimiter.join(_field(found.get(name)) for name in names) + b"\n" for found in documents)


def _field(value: Any) -> bytes:
    if isinstance(value, list):
        value = " ".join(map(str, value))
    return b"" if value is None else cell(value) if isinstance(value, str) else orjson.dumps(value)


def _numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{number}" for number in range(1, count + 1)]
