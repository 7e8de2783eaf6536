"""Polling with a deadline generous enough for a loaded machine."""

import time
from collections.abc import Callable
from typing import TypeVar

PATIENCE = 120.0
T = TypeVar("T")


def wait_until(
    condition: Callable[[], T | None], what: str = "the condition", timeout: float = PATIENCE
) -> T:
    """Return the first true value of `condition`."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {timeout:g} s for {what}.")
        time.sleep(0.1)
    return result
