"""Keep a drifting system on target: ask driftline what to try, measure, and reply.

    python examples/steer.py                            # over standard input
    python examples/steer.py --kafka localhost:9092     # through the topics

The system is a tank whose chlorine level follows the dose, less strongly as the water warms. The
script starts driftline itself so that it is one command; in production the worker is already running.
"""

import argparse
import asyncio
import json
import math
import os
import random
import sys
import tomllib
from asyncio.subprocess import PIPE, Process
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import KafkaError

Message = dict[str, Any]
Exchange = Callable[[Message], Awaitable[Message]]
"""Sends an observation and returns the estimate that answers it."""

KEY = "tank-1"
PATIENCE_SECONDS = 180  # The first answer after an install waits for the compiler.


def level(dose: float, hour: int) -> float:
    """The system, which driftline knows nothing about."""
    return dose * (0.4 - 0.15 * math.sin(2 * math.pi * hour / 400))


async def steer(exchange: Exchange, rounds: int, target: float) -> None:
    sensor = random.Random(0)
    estimate = await exchange({"ask": True})
    [[first_dose]] = estimate["probes"]
    steered, left_alone = [], []
    print("    k   dose  level")
    for _ in range(rounds):
        k, [[dose]] = estimate["k"], estimate["probes"]
        estimate = await exchange({"k": k, "value": level(dose, k) + sensor.gauss(0, 0.05)})
        steered.append(abs(level(dose, k) - target))
        left_alone.append(abs(level(first_dose, k) - target))
        if k % 20 == 0:
            print(f"{k:5} {dose:6.2f} {level(dose, k):6.2f}", flush=True)
    print(f"Mean miss of the target {target}: {sum(steered) / rounds:.3f} steered, ", end="")
    print(f"{sum(left_alone) / rounds:.3f} at a fixed dose")


@asynccontextmanager
async def over_standard_input(config: Path) -> AsyncIterator[Exchange]:
    async with driftline("run", "-", "--config", str(config), stdin=PIPE, stdout=PIPE) as process:

        async def exchange(observation: Message) -> Message:
            assert process.stdin and process.stdout
            process.stdin.write(json.dumps({"key": KEY, **observation}).encode() + b"\n")
            line = await asyncio.wait_for(process.stdout.readline(), PATIENCE_SECONDS)
            if not line:
                raise ConnectionError("driftline run has ended")
            return dict(json.loads(line))

        yield exchange


@asynccontextmanager
async def through_topics(config: Path, settings: Message, address: str) -> AsyncIterator[Exchange]:
    [tracker] = settings["tracker"]
    readings, estimates = tracker["topic"], f"{settings['kafka']['group_id']}.{tracker['name']}.estimates"
    await create_topics(address, readings, estimates)
    environment = os.environ | {"DRIFTLINE_KAFKA__BOOTSTRAP_SERVERS": address}
    async with (
        driftline("worker", str(config), env=environment),
        AIOKafkaProducer(bootstrap_servers=address) as producer,
        # Without read_committed a client could act on an estimate that is later rolled back.
        AIOKafkaConsumer(
            estimates,
            bootstrap_servers=address,
            isolation_level="read_committed",
            auto_offset_reset="earliest",
        ) as consumer,
    ):

        async def exchange(observation: Message) -> Message:
            sent = await producer.send_and_wait(readings, json.dumps(observation).encode(), KEY.encode())
            while True:
                record = await asyncio.wait_for(consumer.getone(), PATIENCE_SECONDS)
                estimate: Message = json.loads(record.value or "{}")
                # An estimate names the record it answers, which tells ours from older ones and other keys'.
                if (estimate.get("partition"), estimate.get("offset")) == (sent.partition, sent.offset):
                    return estimate

        yield exchange


async def create_topics(address: str, *names: str) -> None:
    """Those that exist are left as they are."""
    admin = AIOKafkaAdminClient(bootstrap_servers=address)
    try:
        await admin.start()
        await admin.create_topics([NewTopic(name, num_partitions=1, replication_factor=1) for name in names])
    finally:
        await admin.close()


@asynccontextmanager
async def driftline(*arguments: str, **options: Any) -> AsyncIterator[Process]:
    process = await asyncio.create_subprocess_exec(sys.executable, "-m", "pipeline", *arguments, **options)
    try:
        yield process
    finally:
        if process.stdin:
            process.stdin.close()
        elif process.returncode is None:
            process.terminate()
        await process.wait()


async def main(config: Path, settings: Message, address: str | None, rounds: int) -> None:
    connection = through_topics(config, settings, address) if address else over_standard_input(config)
    async with connection as exchange:
        await steer(exchange, rounds, settings["tracker"][0]["gain"]["target"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kafka", metavar="HOST:PORT")
    parser.add_argument("--config", type=Path, default=Path(__file__).with_name("dose.toml"))
    parser.add_argument("--rounds", type=int, default=400)
    given = parser.parse_args()
    if given.rounds < 1:
        parser.error("--rounds must be at least 1")
    try:
        asyncio.run(main(given.config, tomllib.loads(given.config.read_text()), given.kafka, given.rounds))
    except (KafkaError, OSError) as error:
        sys.exit(f"steer.py: {str(error) or 'driftline did not answer'}")
