"""The keys of one tracker, within a fixed budget of memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, filterfalse, islice
from operator import attrgetter
from typing import TypeVar

from pipeline.web.key_view import KeyView
from pipeline.web.messages import UNREADABLE, Record, Update, decode_diagnostics, decode_estimate
from pipeline.web.name_index import NameIndex

Message = TypeVar("Message", bound=Update)

MAX_KEYS = 250_000
HISTORY_BYTES = 96 * 2**20
"""Shared equally among the keys' trails, between these two numbers of rows each."""
MIN_ROWS, MAX_ROWS = 4, 1024
MAX_WATCHED = 32
"""The keys last opened in a browser get MAX_ROWS, however many others there are."""


class TrackerView:
    def __init__(self, name: str, labels: Sequence[str] = (), max_keys: int = MAX_KEYS) -> None:
        self.name = name
        self.labels = labels
        self.keys: dict[bytes, KeyView] = {}
        self.names = NameIndex()
        self.alerting: set[KeyView] = set()
        self.estimates = self.unreadable = self.dropped_keys = 0
        self._max_keys = max_keys
        self._rows = MAX_ROWS
        self._dimension = 1
        self._batches = 0
        self._watched: dict[KeyView, int] = {}

    def add_estimates(self, records: Iterable[Record]) -> None:
        for view, message, raw in self._read(records, decode_estimate, self._forget_estimates):
            view.add_estimate(message, raw, self._watched.get(view, self._rows))
            self.estimates += 1
            if message.estimate and len(message.estimate) > self._dimension:
                self._dimension = len(message.estimate)
        self._keep_within_budget()

    def add_diagnostics(self, records: Iterable[Record]) -> None:
        for view, message, raw in self._read(records, decode_diagnostics, self._forget_diagnostics):
            view.add_diagnostics(message, raw, self._watched.get(view, self._rows))
            (self.alerting.add if message.alerts else self.alerting.discard)(view)
        self._keep_within_budget()

    def watch(self, view: KeyView) -> None:
        """Keep a full history of this key from now on."""
        if self._watched.pop(view, self._rows) < MAX_ROWS:
            for trail in view.trails:
                trail.keep_all()
        self._watched[view] = MAX_ROWS
        if len(self._watched) > MAX_WATCHED:
            oldest = next(iter(self._watched))
            del self._watched[oldest]
            oldest.shrink(self._rows)

    def _read(
        self, records: Iterable[Record], decode: Callable[[bytes], Message], forget: Callable[[KeyView], None]
    ) -> Iterator[tuple[KeyView, Message, bytes]]:
        """Messages of other trackers are passed over, since trackers may share a topic."""
        for key, raw in records:
            if raw is None:
                if key is not None and (view := self.keys.get(key)):
                    forget(view)
                    if not view.trails:
                        self._remove(view)
                continue
            try:
                message = decode(raw)
            except UNREADABLE:
                self.unreadable += 1
                continue
            if message.tracker == self.name:
                yield self._view(key, message.key), message, raw

    def _view(self, key: bytes | None, name: str | None) -> KeyView:
        if key is None:  # A tool that copies topics may have dropped it.
            key = (name or "").encode()
        view = self.keys.get(key)
        if view is None:
            view = self.keys[key] = KeyView(key, name)
            self.names.add(view)
        view.seen = self._batches
        return view

    def _forget_estimates(self, view: KeyView) -> None:
        view.estimates = None

    def _forget_diagnostics(self, view: KeyView) -> None:
        view.diagnostics, view.changes = None, ()
        self.alerting.discard(view)

    def _remove(self, view: KeyView) -> None:
        del self.keys[view.key]
        self.alerting.discard(view)
        self._watched.pop(view, None)
        self.names.remove(view)

    def _keep_within_budget(self) -> None:
        self._batches += 1
        if len(self.keys) > self._max_keys:
            self._drop_quietest(len(self.keys) - self._max_keys * 4 // 5)
        # A power of two, so that all keys are visited only when their number has doubled.
        row_bytes = 8 * (6 + 4 * self._dimension)
        affordable = HISTORY_BYTES // (row_bytes * max(len(self.keys), 1))
        before, self._rows = self._rows, min(1 << (max(affordable, MIN_ROWS).bit_length() - 1), MAX_ROWS)
        if self._rows < before:
            for view in self.keys.values():
                view.shrink(self._watched.get(view, self._rows))

    def _drop_quietest(self, count: int) -> None:
        quietest = sorted(self.keys.values(), key=attrgetter("seen"))
        wanted = self.alerting.union(self._watched).__contains__
        for view in islice(chain(filterfalse(wanted, quietest), filter(wanted, quietest)), count):
            self._remove(view)
        self.dropped_keys += count
