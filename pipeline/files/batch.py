"""What every reader gives: a piece of the file, ready for the engine."""

from collections.abc import Callable
from typing import NamedTuple

from pipeline.engine.engine import Engine
from pipeline.engine.output import Output
from pipeline.engine.records import Floats, Integers


class Batch(NamedTuple):
    process: Callable[[Engine], Output]
    truth: Callable[[Integers], Floats | None]
    """The true parameter at these positions, if the file has it."""
