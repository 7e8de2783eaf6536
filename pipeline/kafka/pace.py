"""How much to read at once. Under load a batch is large: each costs a commit and its keys' whole state."""

SMALLEST_READ, _LARGEST_READ = 64 << 10, 8 << 20
_GROWTH = 8.0
_OUTPUT_BUDGET = 64 << 20  # For a batch of every partition together. Each has at most two in hand.
_SMALLEST_SHARE = 1 << 20
_LONGEST_SECONDS = 0.5  # The partitions take turns on one thread.

COMMIT_INTERVAL = 0.04
"""The least seconds between a partition's commits while it keeps up. Less costs much CPU for little."""


def next_read(read_bytes: int, written_bytes: int, seconds: float, partitions: int) -> int:
    """The bytes to ask for next, from what the last batch took. A fetch never waits to fill them."""
    share = max(_SMALLEST_SHARE, _OUTPUT_BUDGET // max(1, partitions))
    room = min(_GROWTH, share / max(1, written_bytes), _LONGEST_SECONDS / max(1e-6, seconds))
    return int(min(_LARGEST_READ, max(SMALLEST_READ, read_bytes * room)))
