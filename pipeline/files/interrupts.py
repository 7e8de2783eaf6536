"""Ctrl-C and SIGTERM during a run."""

import signal
from collections.abc import Iterable, Iterator
from types import FrameType
from typing import Self, TypeVar

T = TypeVar("T")


class Interrupts:
    """For a live input a signal is its end: the batch in hand is answered, and the run finishes as usual.

    A run on a file is abandoned, which leaves its outputs and state as they were.
    """

    def __init__(self, *, live: bool) -> None:
        self._live = live
        self._waiting = True
        self._received = False

    def __enter__(self) -> Self:
        self._before = {
            number: signal.signal(number, self._handle) for number in (signal.SIGINT, signal.SIGTERM)
        }
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def until_signal(self, batches: Iterable[T]) -> Iterator[T]:
        try:
            for batch in batches:
                self._waiting = False
                yield batch
                self._waiting = True
                if self._received:
                    break
        except KeyboardInterrupt:
            pass
        self._waiting = False

    def _handle(self, number: int, _: FrameType | None) -> None:
        # A second signal is for when the first was not enough, as when nobody reads the output.
        if not self._live or self._received:
            raise SystemExit(128 + number)
        self._received = True
        if self._waiting:
            raise KeyboardInterrupt
