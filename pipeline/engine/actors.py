"""One tracker's keys in one partition: which row each observation goes to, and when a key is forgotten.

Each key is a virtual actor. Its state is a row, its mailbox the observations that carry it, and one
compiled call drains all mailboxes of a batch in order.
"""

from dataclasses import dataclass, field
from itertools import repeat
from typing import NamedTuple, cast

import numpy as np

from pipeline.engine.expiry import Expiry
from pipeline.engine.observations import Block, Observations
from pipeline.engine.reasons import Reason, Rejected
from pipeline.engine.records import Floats, Integers, pick
from pipeline.engine.settings import TrackerSettings
from pipeline.engine.table import Table
from pipeline.tracking.core import Core, Results

_NOTHING, _TOMBSTONE = 0, -1


class Delivery(NamedTuple):
    """Observations that reached the core, and what it made of them."""

    block: Block
    keys: list[bytes]
    results: Results


@dataclass
class Effects:
    deliveries: list[Delivery] = field(default_factory=list)
    forgotten: list[tuple[int, bytes]] = field(default_factory=list)
    """Keys, each with the position of the record at which it was forgotten."""


class Actors:
    def __init__(self, tracker: TrackerSettings) -> None:
        self.tracker = tracker
        self.tables: dict[int, Table] = {}
        self.expiry = Expiry(tracker.ttl) if tracker.ttl else None

    def __len__(self) -> int:
        return sum(len(table.index) for table in self.tables.values())

    def table(self, size: int) -> Table:
        """Raises ValueError if the method cannot take values of this size."""
        if size not in self.tables:
            self.tables[size] = Table(Core(self.tracker, size))
        return self.tables[size]

    def holder(self, key: bytes) -> Table | None:
        for table in self.tables.values():
            if key in table.index:
                return table
        return None

    def discard(self, key: bytes) -> None:
        """Drop a key at once, between batches."""
        if table := self.holder(key):
            table.release(table.index.pop(key))
        if self.expiry:
            self.expiry.heard.pop(key, None)

    def apply(self, observations: Observations, clock: Floats) -> Effects:
        """Update the keys. `clock` holds the times that the `ttl` goes by."""
        observations.blocks = [block for block in observations.blocks if self._fits(block, observations)]
        if self._is_uneventful(observations):
            return Effects([self._deliver_at_once(observations, block) for block in observations.blocks])
        return _OrderedPass(self, observations).run(clock)

    def deliver(self, block: Block, keys: list[bytes], rows: Integers, times: Floats) -> Delivery:
        gain, table, numbers = self.tracker.gain, self.tables[block.size], block.numbers
        if gain.timed:
            numbers = np.insert(numbers, numbers.shape[1] - gain.closed_loop, times[block.positions], axis=1)
        results = table.update(rows, np.ascontiguousarray(numbers))
        failed = table.end_trials()
        if self.expiry:
            # Even an observation that the core refused has ended its key's silence.
            table.changed[rows] = table.live[rows]
            for key in failed:
                del self.expiry.heard[key]
        return Delivery(block, keys, results)

    def _fits(self, block: Block, observations: Observations) -> bool:
        try:
            self.table(block.size)
        except ValueError as error:
            why = Rejected(Reason.WRONG_SHAPE, f"A value of {block.size} numbers does not fit: {error}")
            for position in block.positions.tolist():
                observations.reject(position, why)
            return False
        return True

    def _is_uneventful(self, observations: Observations) -> bool:
        """Whether no key can be forgotten or refused, so that the order among keys does not matter."""
        sizes = {block.size for block in observations.blocks}
        sizes.update(size for size, table in self.tables.items() if table.index)
        if len(sizes) > 1 or self.expiry or (observations.tombstones and not self.tracker.rekeyed):
            return False
        return len(self) + len(observations.keys) <= self.tracker.max_keys

    def _deliver_at_once(self, observations: Observations, block: Block) -> Delivery:
        table, keys = self.tables[block.size], cast(list[bytes], observations.keys)
        if len(block.positions) < len(keys):
            keys = pick(keys, block.positions)
        rows = table.find(keys)
        if len(unknown := np.flatnonzero(rows < 0)):
            new = pick(keys, unknown)
            for key in dict.fromkeys(new):
                table.add(key)
            rows[unknown] = table.find(new)
        return self.deliver(block, keys, rows, observations.times)


class _OrderedPass:
    """Goes through a batch record by record, putting off the calls to the core for as long as it can."""

    def __init__(self, actors: Actors, observations: Observations) -> None:
        self._actors, self._observations = actors, observations
        self._keys = cast(list[bytes], observations.keys)
        self._rows = [-1] * len(self._keys)
        self._delivered = 0
        self._leaving: list[tuple[int, bytes, Table, int]] = []
        self._effects = Effects()

    def run(self, times: Floats) -> Effects:
        tables, expiry, rows = self._actors.tables, self._actors.expiry, self._rows
        clock = expiry.advance(times) if expiry else repeat(-np.inf)
        deadline = -np.inf
        for position, (key, size, now) in enumerate(zip(self._keys, self._sizes(), clock, strict=False)):
            if expiry and now > deadline:
                for expired in expiry.pop_expired(now):
                    self._forget(position, expired)
                deadline = expiry.deadline(now)
            if size == _TOMBSTONE:
                self._forget(position, key)
            elif size != _NOTHING:
                row = tables[size].index.get(key)
                rows[position] = row = self._admit(position, key, size) if row is None else row
                if expiry and row >= 0:
                    expiry.touch(key, now)
        self._deliver_before(len(rows))
        return self._effects

    def _sizes(self) -> list[int]:
        sizes = np.full(len(self._keys), _NOTHING)
        for block in self._observations.blocks:
            sizes[block.positions] = block.size
        if not self._actors.tracker.rekeyed:
            sizes[self._observations.tombstones] = _TOMBSTONE
        return list(sizes.tolist())

    def _admit(self, position: int, key: bytes, size: int) -> int:
        """A row for a key that its table lacks, or -1 if the observation is refused."""
        actors = self._actors
        holder, limit = actors.holder(key), actors.tracker.max_keys
        if holder is None and len(actors) < limit:
            return actors.tables[size].add(key)
        if holder is None:
            in_doubt = any(table.on_trial for table in actors.tables.values())
            why = Rejected(
                Reason.TOO_MANY_KEYS, f"The tracker has {limit:,} keys. Raise `max_keys` or set `ttl`."
            )
        else:
            in_doubt = not holder.live[holder.index[key]]
            held = next(held for held, table in actors.tables.items() if table is holder)
            why = Rejected(
                Reason.WRONG_SHAPE, f"The value has length {size}, but this key's have length {held}."
            )
        if in_doubt:
            # What stands in the way is on trial, and may yet turn out never to have existed.
            self._deliver_before(position)
            return self._admit(position, key, size)
        self._observations.reject(position, why)
        return -1

    def _forget(self, position: int, key: bytes) -> None:
        """The row stays until the observations before this one have reached it."""
        if table := self._actors.holder(key):
            self._leaving.append((position, key, table, table.index.pop(key)))
        if self._actors.expiry:
            self._actors.expiry.heard.pop(key, None)

    def _deliver_before(self, end: int) -> None:
        start, self._delivered = self._delivered, end
        all_rows = np.array(self._rows[start:end], np.int64)
        for block in self._observations.blocks:
            within = np.arange(*np.searchsorted(block.positions, (start, end)))
            within = within[all_rows[block.positions[within] - start] >= 0]
            if len(within):
                part = Block(block.size, block.positions[within], block.numbers[within])
                keys, rows = pick(self._keys, part.positions), all_rows[part.positions - start]
                self._effects.deliveries.append(
                    self._actors.deliver(part, keys, rows, self._observations.times)
                )
        for position, key, table, row in self._leaving:
            if table.live[row]:
                self._effects.forgotten.append((position, key))
            table.release(row)
        self._leaving.clear()
