"""Simulate observations with their true theta, to standard output, a file or a topic.

Each row has a key (s1, s2, ...), a time, the value and theta.
"""

import argparse
import math
import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from pipeline.errors import RunError, UsageError

if TYPE_CHECKING:
    from pipeline.theory.observations import Observation

    Batches = AsyncIterator[list[Observation]]

MOST_KEYS = 1_000_000


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Example: driftline simulate --model poisson --drift jumps:every=500 | driftline run -"
    add = parser.add_argument
    add(
        "--model",
        default="gaussian",
        metavar="KIND:NAME=VALUE",
        help="gaussian (the default), poisson, arch1, ar or latency; such as ar:order=2",
    )
    add(
        "--drift",
        default="lipschitz",
        metavar="KIND:NAME=VALUE",
        help="static, stabilizing, lipschitz (the default), jumps or predictable; such as stabilizing:beta=1",
    )
    length = parser.add_mutually_exclusive_group().add_argument
    length("--count", type=int, default=5000, metavar="N", help="observations per key (default: %(default)s)")
    length("--endless", action="store_true", help="go on until interrupted")
    add("--keys", type=int, default=1, metavar="N", help="independent streams (default: %(default)s)")
    add("--rate", type=float, metavar="R", help="observations a second per key, timed by the clock")
    add("--seed", type=int, default=0, metavar="N", help="default: %(default)s")
    target = parser.add_mutually_exclusive_group().add_argument
    target(
        "--output", type=Path, metavar="FILE", help=".jsonl or .csv (default: JSON Lines on standard output)"
    )
    target("--kafka", metavar="HOST:PORT", help="produce to --topic there, and create it if it is missing")
    add("--topic", help="for --kafka")


def run(arguments: argparse.Namespace) -> int:
    from pipeline.cli._choices import choose
    from pipeline.cli._until_stopped import run_until_stopped
    from pipeline.theory.drifts import DRIFTS
    from pipeline.theory.models import MODELS
    from pipeline.theory.observations import stream
    from pipeline.theory.simulation import Simulation

    _check(arguments)
    model, drift = choose(arguments.model, "--model", MODELS), choose(arguments.drift, "--drift", DRIFTS)
    if arguments.keys * model.coordinates > MOST_KEYS:
        raise UsageError(f"--keys can be at most {MOST_KEYS // model.coordinates:,} for this model.")
    simulation = Simulation(model, drift, arguments.keys, arguments.seed)
    batches = stream(simulation, None if arguments.endless else arguments.count, arguments.rate)
    if arguments.kafka:
        run_until_stopped(_produce(batches, arguments.kafka, arguments.topic))
    elif arguments.output and str(arguments.output) != "-":
        run_until_stopped(_save(batches, arguments.output))
    else:
        run_until_stopped(_write(batches, sys.stdout.buffer, as_csv=False))
    return 0


def _check(arguments: argparse.Namespace) -> None:
    for flag, least in [("count", 1), ("keys", 1), ("seed", 0)]:
        if getattr(arguments, flag) < least:
            raise UsageError(f"--{flag} must be at least {least}.")
    if arguments.rate is not None and not 0 < arguments.rate < math.inf:
        raise UsageError("--rate must be a number above 0. Leave it out for full speed.")
    if bool(arguments.kafka) != bool(arguments.topic):
        raise UsageError("--kafka and --topic go together: give both, or neither.")


async def _write(batches: "Batches", file: BinaryIO, as_csv: bool) -> None:
    needs_header = as_csv
    async for batch in batches:
        lines = [batch[0].csv_header()] if needs_header else []
        lines += [row.csv() if as_csv else row.json() for row in batch]
        file.write(b"\n".join(lines) + b"\n")
        file.flush()
        needs_header = False


async def _save(batches: "Batches", path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".jsonl"):
        raise UsageError(f"--output {path}: the name must end in .csv or .jsonl.")
    try:
        with path.open("wb") as file:
            await _write(batches, file, as_csv=path.suffix.lower() == ".csv")
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error.strerror}. Choose another --output.") from None


async def _produce(batches: "Batches", address: str, topic: str) -> None:
    from pipeline.cli._cluster import cluster_settings
    from pipeline.kafka.publish import Publisher

    async with Publisher(cluster_settings(address), topic) as publisher:
        async for batch in batches:
            await publisher.send([row.key.encode() for row in batch], [row.json() for row in batch])
