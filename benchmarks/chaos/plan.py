"""The faults of one run, drawn from its seed."""

import random
from collections.abc import Sequence
from itertools import cycle, islice
from typing import NamedTuple

SESSION_SECONDS = 3
_WORKER_KINDS = ("kill", "freeze", "freeze") * 3 + ("stop",)


class Fault(NamedTuple):
    kind: str  # kill (SIGKILL), stop (SIGTERM) or freeze (SIGSTOP)
    victim: int
    pause: float  # Seconds before it.
    seconds: float  # Until the victim is started again, or thawed.
    old: bool = False  # In an upgrade, it comes back as the earlier release.


def worker_faults(seed: int, workers: int, count: int) -> list[Fault]:
    """An upgrade begins a fifth of the way in. After that, one start in four tries to go back."""
    dice = random.Random(f"workers {seed}")
    faults = _draw(dice, _WORKER_KINDS, workers, count)
    return [fault._replace(old=n < count / 5 or dice.random() < 0.25) for n, fault in enumerate(faults)]


def broker_faults(seed: int, brokers: int, count: int, only_kills: bool = False) -> list[Fault]:
    kinds = ("kill" if seed % 4 else "stop", "freeze")  # A restart is most of a run's time, so there is one.
    return _draw(random.Random(f"brokers {seed}"), ["kill"] if only_kills else kinds, brokers, count)


def _draw(dice: random.Random, kinds: Sequence[str], victims: int, count: int) -> list[Fault]:
    """The kinds are dealt and not drawn, so that even a short run has each of them."""
    deck = list(islice(cycle(kinds), count))
    dice.shuffle(deck)
    first = dice.randrange(victims)
    # Most freezes outlast the session, so that the victim wakes to find its work given away.
    seconds = {"kill": (0, 2), "stop": (0, 2), "freeze": (0.4 * SESSION_SECONDS, 2 * SESSION_SECONDS)}
    return [
        Fault(kind, (first + n) % victims, dice.uniform(0.5, 3), dice.uniform(*seconds[kind]))
        for n, kind in enumerate(deck)
    ]
