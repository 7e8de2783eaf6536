"""What a worker does now and then: refresh its figures, notice changed topics, trim its internal ones."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Sequence

import structlog

from pipeline.errors import RunError
from pipeline.kafka import offsets
from pipeline.kafka.cluster import TopicPartition
from pipeline.kafka.faults import Interrupted, Refused
from pipeline.kafka.partition import Partition
from pipeline.kafka.surroundings import Surroundings
from pipeline.kafka.topics import Topics

log = structlog.get_logger()

Owned = Callable[[], Sequence[Partition]]

_COUNT_SECONDS = 1
_SURVEY_SECONDS = 5
_TRIM_SECONDS = 30


async def keep_up(around: Surroundings, topics: Topics, owned: Owned) -> None:
    chores = [_count(owned), _measure_lag(around, owned), _watch(around, topics), _trim(around, owned)]
    tasks = [asyncio.create_task(chore) for chore in chores]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


async def _count(owned: Owned) -> None:
    while True:
        await asyncio.sleep(_COUNT_SECONDS)
        for partition in owned():
            await partition.count_keys()


async def _measure_lag(around: Surroundings, owned: Owned) -> None:
    """A partition that is stalled or restoring does not read, so it cannot see its input grow."""
    while True:
        await asyncio.sleep(_SURVEY_SECONDS)
        for partition in owned():
            status = partition.status
            if not status.restored or time.monotonic() - status.advanced_at > _SURVEY_SECONDS:
                with contextlib.suppress(RunError):
                    status.end = await offsets.log_end(around.cluster, partition.place)


async def _watch(around: Surroundings, topics: Topics) -> None:
    doubted = False
    while True:
        await asyncio.sleep(1 if doubted else _SURVEY_SECONDS)
        try:
            await _survey(around, topics)
            doubted = False
        except Interrupted:
            continue
        except Refused as refusal:
            log.error("cannot keep the topics in order", cause=str(refusal))
        except RunError:
            if doubted:  # One broker's word is not enough: it may be behind.
                raise
            doubted = True


async def _survey(around: Surroundings, topics: Topics) -> None:
    layout = await topics.survey()
    if around.status.answered_at is not None and not around.membership.settled.is_set():
        around.status.answered_at = time.monotonic()  # There are no heartbeats during a rebalance.
    if layout.missing or layout.topics != around.layout.topics:
        await topics.check_history(layout)
        layout = await topics.complete(layout)
    if any(layout.count(stage.topic) != around.layout.count(stage.topic) for stage in topics.stages):
        around.membership.rejoin()
    around.layout = layout


async def _trim(around: Surroundings, owned: Owned) -> None:
    trimmed: dict[TopicPartition, int] = {}
    while True:
        await asyncio.sleep(_TRIM_SECONDS)
        for partition in owned():
            position = partition.status.position
            if partition.stage.origin and position and position != trimmed.get(partition.place):
                try:
                    await offsets.trim(around.cluster, partition.place, position)
                    trimmed[partition.place] = position
                except Refused as refusal:
                    log.warning("the internal topic will only grow: grant Delete on it", cause=str(refusal))
                    return
                except Interrupted:
                    break
