"""A tracker's keys in the order of their names, to search."""

from operator import attrgetter
from typing import NamedTuple

from pipeline.web.key_view import KeyView

MAX_SEARCHES = 8


class Matches(NamedTuple):
    exact: list[KeyView]
    others: list[KeyView]


class NameIndex:
    """Adding and removing only take note. The work is done by the next search, if anybody is looking."""

    def __init__(self) -> None:
        self._views: list[KeyView] = []  # Sorted but for the newest, which makes sorting again cheap.
        self._removed: set[KeyView] = set()
        self._found: dict[str, Matches] = {}  # An open page repeats its search every second.

    def add(self, view: KeyView) -> None:
        self._views.append(view)
        self._found.clear()

    def remove(self, view: KeyView) -> None:
        self._removed.add(view)
        self._found.clear()
        if len(self._removed) > len(self._views) // 6:
            self._sweep()

    def search(self, text: str) -> Matches:
        """The keys that contain `text`, in any case."""
        if not self._found:
            self._sweep()
            self._views.sort(key=attrgetter("name"))
        if text not in self._found:
            if len(self._found) == MAX_SEARCHES:
                del self._found[next(iter(self._found))]
            self._found[text] = self._match(text) if text else Matches([], self._views)
        return self._found[text]

    def _match(self, text: str) -> Matches:
        folded, matches = text.casefold(), Matches([], [])
        for view in self._views:
            if folded in view.name.casefold():
                (matches.exact if view.name == text else matches.others).append(view)
        return matches

    def _sweep(self) -> None:
        if self._removed:
            self._views = [view for view in self._views if view not in self._removed]
            self._removed.clear()
