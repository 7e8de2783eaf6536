"""The service: start up, serve the partitions that the group assigns, shut down."""

import asyncio
import contextlib
from collections.abc import Coroutine, Sequence
from typing import Any

import structlog

from pipeline.engine.engine import Engine
from pipeline.engine.settings import TrackerSettings
from pipeline.errors import RunError
from pipeline.kafka import wire_read, wire_write
from pipeline.kafka.cluster import Cluster, TopicPartition
from pipeline.kafka.compute import compute
from pipeline.kafka.connection import verify
from pipeline.kafka.finish_line import FinishLine
from pipeline.kafka.membership import Membership
from pipeline.kafka.partition import Partition
from pipeline.kafka.settings import KafkaSettings
from pipeline.kafka.stages import plan
from pipeline.kafka.status import WorkerStatus
from pipeline.kafka.surroundings import Surroundings
from pipeline.kafka.topics import Topics
from pipeline.kafka.upkeep import keep_up

log = structlog.get_logger()

_LEAVE_SECONDS = 3


class Worker:
    def __init__(self, settings: KafkaSettings, trackers: Sequence[TrackerSettings]) -> None:
        self.status = WorkerStatus()
        self.status.observations.update({(tracker.name, "updated"): 0 for tracker in trackers})
        self._settings = settings
        self._trackers = trackers
        self._stages = {stage.topic: stage for stage in plan(settings, trackers)}
        self._partitions: dict[TopicPartition, tuple[Partition, asyncio.Task[None]]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._failure: BaseException | None = None
        self._done = asyncio.Event()

    async def run(self, stop: asyncio.Event, until_caught_up: bool = False) -> None:
        """Return after `stop` is set, or once caught up. Raise RunError or UsageError if it cannot go on."""
        with Cluster(self._settings) as cluster:
            membership = Membership(cluster, self._settings, self._stages, self.status)
            self._spawn(self._finish_after(stop.wait()))
            self._spawn(self._start(cluster, membership, until_caught_up))
            try:
                await self._done.wait()
            finally:
                await self._shut_down(membership)
        if self._failure:
            raise self._failure
        log.info(
            "stopped",
            observations=self.status.observations.total(),
            dead_letters=self.status.dead_letters.total(),
        )

    async def _start(self, cluster: Cluster, membership: Membership, until_caught_up: bool) -> None:
        await verify(self._settings)
        stages = list(self._stages.values())
        topics = Topics(cluster, self._settings, stages)
        layout = await topics.survey()
        await topics.check_history(layout)
        layout = await topics.complete(layout)
        for stage in stages:
            if stage.changelog not in layout.configs:
                log.warning(
                    "cannot check that the changelog is compacted: grant DescribeConfigs",
                    topic=stage.changelog,
                )
        around = Surroundings(cluster, self._settings, membership, self.status, layout, until_caught_up)
        if until_caught_up:
            finish_line = FinishLine(around, stages)
            await finish_line.draw()
            self._spawn(self._finish_after(finish_line.reached()))
        await compute(self._warm_up)  # Before joining, so that no partition waits on a first compilation.
        log.info("started", group=self._settings.group_id, topics=list(self._stages))
        self._spawn(membership.keep(lambda owned: self._reassign(around, owned)))
        self._spawn(
            keep_up(around, topics, lambda: [partition for partition, _ in self._partitions.values()])
        )

    async def _shut_down(self, membership: Membership) -> None:
        self.status.stopping = True
        while self._tasks:
            for task in self._tasks:
                if not task.cancelling():  # A second cancellation would cut a last commit short.
                    task.cancel()
            await asyncio.wait(self._tasks)
        with contextlib.suppress(RunError, TimeoutError):
            await asyncio.wait_for(membership.leave(), _LEAVE_SECONDS)

    def _reassign(self, around: Surroundings, owned: frozenset[TopicPartition]) -> None:
        revoked, added = sorted(self._partitions.keys() - owned), sorted(owned - self._partitions.keys())
        for place in revoked:
            self._partitions.pop(place)[1].cancel()
            del self.status.partitions[place]
        for place in added:
            partition = Partition(around, self._stages[place.topic], place.partition)
            self._partitions[place] = partition, self._spawn(partition.run())
            self.status.partitions[place] = partition.status
        log.info("assigned", partitions=len(owned), added=len(added), revoked=len(revoked))

    def _warm_up(self) -> None:
        Engine(self._trackers).warm_up()
        wire_read.warm_up()
        wire_write.warm_up()

    async def _finish_after(self, event: Coroutine[Any, Any, object]) -> None:
        await event
        self._done.set()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (failure := task.exception()) and not self._done.is_set():
            self._failure = failure
            self._done.set()
