"""What a run says on standard error: notes, and a progress bar on a terminal."""

import sys
from collections.abc import Sequence
from typing import NoReturn

from tqdm import tqdm


def shown(text: str, limit: int = 60) -> str:
    """Text from a file, made safe and short enough for a terminal or a title."""
    visible = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text[:limit])
    return visible + "..." if len(text) > limit else visible


def note(text: str) -> None:
    tqdm.write(f"driftline: {text}", file=sys.stderr)


def progress_bar(name: str, size: int | None, *, hidden: bool) -> "tqdm[NoReturn]":
    """Counts bytes read. It stays hidden off a terminal."""
    return tqdm(
        desc=name, total=size, unit="B", unit_scale=True, leave=False, delay=0.3, disable=hidden or None
    )


def listed(names: Sequence[str], limit: int = 30) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(shown(name) for name in names[:limit] if name) + more
