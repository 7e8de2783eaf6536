"""A restored partition at work: read, update, commit."""

import asyncio
import time
from dataclasses import dataclass

import structlog

from pipeline.kafka import offsets, pace, refusals
from pipeline.kafka.changelog import Replica
from pipeline.kafka.cluster import TopicPartition
from pipeline.kafka.compute import compute
from pipeline.kafka.processor import Processor, Work
from pipeline.kafka.reader import Reader
from pipeline.kafka.status import PartitionStatus
from pipeline.kafka.surroundings import Surroundings
from pipeline.kafka.transactions import Transactions

log = structlog.get_logger()

_LAST_COMMIT_SECONDS = 10


@dataclass
class Pump:
    around: Surroundings
    place: TopicPartition
    status: PartitionStatus
    transactions: Transactions
    replica: Replica
    processor: Processor

    async def run(self, commit_at_once: bool) -> None:
        """While there is a backlog, each batch is worked out during the commit of the one before."""
        reader = Reader(self.around.cluster, self.place, self.processor.position)
        size, rest_until = pace.SMALLEST_READ, 0.0
        commit = asyncio.create_task(asyncio.sleep(0))
        try:
            while True:
                if reader.caught_up:
                    await asyncio.shield(commit)
                    self.status.note_progress()
                    await asyncio.sleep(rest_until - time.monotonic())
                if work := await self._next_work(reader, size, commit_at_once):
                    commit_at_once = False
                    rest_until = time.monotonic() + pace.COMMIT_INTERVAL - work.seconds
                    owned = len(self.around.status.partitions)
                    size = pace.next_read(reader.fetched_bytes, work.outbox.size, work.seconds, owned)
                    await asyncio.shield(commit)
                    commit = asyncio.create_task(self._commit(work, reader.missed))
        except asyncio.CancelledError:
            # A transaction that is left open holds up readers.
            await asyncio.wait([commit], timeout=_LAST_COMMIT_SECONDS)
            raise
        finally:
            commit.cancel()
            await asyncio.gather(commit, return_exceptions=True)

    async def _next_work(self, reader: Reader, size: int, even_if_none: bool) -> Work | None:
        records = await reader.read(size, self.processor.stop)
        self.status.end = reader.end
        if reader.position == self.processor.position and not even_if_none:
            return None
        self.replica.uncommitted += 1
        return await compute(self.processor.process, records, reader.position, self.around.layout)

    async def _commit(self, work: Work, missed: int) -> None:
        started, stage = time.monotonic(), self.replica.stage
        offset = work.checkpoint.group_offset(stage)
        veto = self._refuse_growth if stage.tracked else None
        ends = await self.transactions.commit(work.outbox.writes, offset, veto)
        self.replica.checkpoint, self.replica.position = work.checkpoint, ends[self.replica.place]
        self.replica.uncommitted -= 1
        self.status.position = offset.offset
        self.status.note_progress()
        totals = self.around.status
        totals.observations.update(work.observations)
        for tracker, reason in (+work.dead_letters).keys() - (+totals.dead_letters).keys():
            topic = self.around.settings.dead_letters_topic
            log.warning("first dead letter of its kind", tracker=tracker, reason=reason, see=topic)
        totals.dead_letters.update(work.dead_letters)
        totals.missed_records += missed
        for observe in totals.on_commit:
            observe(time.monotonic() - started)
        if missed:
            log.warning("records expired before they were read", missed=missed, **self.place._asdict())

    async def _refuse_growth(self) -> None:
        """Once the topic has grown, this batch may hold keys whose state is in another partition."""
        cluster, topic = self.around.cluster, self.place.topic
        count = self.around.layout.count(topic)
        if await offsets.exists(cluster, TopicPartition(topic, count), beside=self.place):
            now = (await cluster.topics([topic])).get(topic)
            if now and now.partitions != count:
                raise refusals.repartitioned(self.replica.stage, count, now.partitions)
