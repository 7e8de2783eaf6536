"""The state of a tracker's keys of one size: a row of float64 for each."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np

from pipeline.engine.records import Floats, Integers, pick
from pipeline.tracking.core import Core, Results, Status


def accepted(results: Results) -> np.typing.NDArray[np.bool_]:
    status = results.status
    return np.asarray((status == Status.UPDATED) | (status == Status.HISTORY) | (status == Status.ASKED))


class Table:
    """A key is added on trial: it stays, and its row is `live`, once the core accepts an observation."""

    def __init__(self, core: Core) -> None:
        self.core = core
        self.index: dict[bytes, int] = {}
        self.keys: list[bytes] = []
        self.rows = np.zeros((0, core.row_width))
        self.live = np.zeros(0, bool)
        self.changed = np.zeros(0, bool)
        self.on_trial: list[int] = []
        self._free: list[int] = []

    def find(self, keys: Sequence[bytes]) -> Integers:
        """The row of each key, or -1."""
        return np.fromiter(map(self.index.get, keys, repeat(-1)), np.int64, len(keys))

    def add(self, key: bytes) -> int:
        row = self._allocate(key)
        self.on_trial.append(row)
        return row

    def put(self, key: bytes, state: Floats) -> None:
        """Set a key's row to what was stored."""
        row = self.index[key] if key in self.index else self._allocate(key)
        self.rows[row] = state
        self.live[row] = True

    def update(self, rows: Integers, observations: Floats) -> Results:
        if self.on_trial:
            new = np.array(self.on_trial)
            self.rows[new] = self.core.blank(pick(self.keys, new))
        results = self.core.update(self.rows, rows, observations)
        touched = rows[accepted(results)]
        self.live[touched] = self.changed[touched] = True
        return results

    def end_trials(self) -> list[bytes]:
        """Drop the new keys that had nothing accepted, and return them."""
        new = np.array(self.on_trial, np.int64)
        self.on_trial.clear()
        # A key that was forgotten meanwhile has left the index, or has another row by now.
        failed = [row for row in new[~self.live[new]].tolist() if self.index.get(self.keys[row]) == row]
        keys = [self.keys[row] for row in failed]
        for key in keys:
            self.release(self.index.pop(key))
        return keys

    def release(self, row: int) -> None:
        """Free a row whose key has left the index."""
        self.live[row] = self.changed[row] = False
        self.keys[row] = b""
        self._free.append(row)

    def _allocate(self, key: bytes) -> int:
        if self._free:
            row = self._free.pop()
            self.keys[row] = key
        else:
            row = len(self.keys)
            self.keys.append(key)
            if row == len(self.rows):
                self._grow()
        self.index[key] = row
        return row

    def _grow(self) -> None:
        # In place and by a little: doubling into a copy would need three times the memory.
        # No view of these arrays outlives a call, so they are free to move.
        capacity = len(self.rows) + len(self.rows) // 32 + 64
        self.rows.resize((capacity, self.core.row_width), refcheck=False)
        self.live.resize(capacity, refcheck=False)
        self.changed.resize(capacity, refcheck=False)
