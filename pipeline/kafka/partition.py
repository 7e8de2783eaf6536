"""The life of one owned partition: fence the last owner, restore, then read, update and commit for ever.

Any failure drops what is not committed and starts again from the top. The changelog then decides
what happened, also to a commit whose answer was lost.
"""

import asyncio
import time
from dataclasses import dataclass

import structlog

from pipeline.errors import RunError, UsageError
from pipeline.kafka import offsets, pace, refusals
from pipeline.kafka.changelog import Replica
from pipeline.kafka.checkpoint import Checkpoint
from pipeline.kafka.cluster import Cluster, TopicPartition
from pipeline.kafka.compute import compute
from pipeline.kafka.faults import Interrupted, Refused
from pipeline.kafka.membership import Membership
from pipeline.kafka.processor import Processor, Work
from pipeline.kafka.reader import PastTheEnd, Reader
from pipeline.kafka.settings import KafkaSettings
from pipeline.kafka.stages import Stage
from pipeline.kafka.status import PartitionStatus, WorkerStatus
from pipeline.kafka.topics import Layout
from pipeline.kafka.transactions import Transactions

_LAST_COMMIT_SECONDS = 10
_LONGEST_PAUSE = 5.0


@dataclass
class Surroundings:
    """What a worker's partitions share."""

    cluster: Cluster
    settings: KafkaSettings
    membership: Membership
    status: WorkerStatus
    layout: Layout
    attended: bool  # Somebody is waiting for the exit code, so a lasting refusal should end the worker.


class Partition:
    def __init__(self, around: Surroundings, stage: Stage, number: int) -> None:
        self.stage = stage
        self.place = TopicPartition(stage.topic, number)
        self.status = PartitionStatus()
        self._around = around
        self._log = structlog.get_logger().bind(topic=stage.topic, partition=number)
        self._replica: Replica | None = None
        self._uncommitted = 0  # Batches that the replica's engine has taken in and its changelog has not.
        self._counted: object = None
        self._pause = 0.0

    async def run(self) -> None:
        """Until cancelled, or until it raises what no new start can mend."""
        while True:
            try:
                await self._serve()
            except PastTheEnd as error:
                raise refusals.input_replaced(self.stage, str(error)) from None
            except Exception as error:
                if self._is_final(error):
                    raise
                self._note_failure(error)
            await asyncio.sleep(self._pause)
            self._pause = min(_LONGEST_PAUSE, 2 * self._pause + 0.1)

    async def count_keys(self) -> None:
        """Update the status's counts. It takes a pass over the state, so it is not done per batch."""
        replica = self._replica
        if replica and self.status.restored and self._counted != replica.position:
            self._counted = replica.position
            self.status.keys = await compute(replica.engine.key_counts)
            alerts = await compute(replica.engine.alert_counts)
            self.status.alerts = {(name, alert): n for name in alerts for alert, n in alerts[name].items()}

    async def _serve(self) -> None:
        around = self._around
        transactions = Transactions(around.cluster, around.settings, self.place)
        # Asked before, so as not to fence the rightful owner; and after, because starting may take any time.
        await around.membership.confirm(self.place)
        await transactions.start()
        await around.membership.confirm(self.place)
        replica = await self._restore(await transactions.true_end(self._changelog))
        found = await offsets.group_offsets(around.cluster, around.settings.group_id, [self.place])
        committed = found.get(self.place)
        replica.verify(around.layout.count(self.stage.topic), committed)
        stored = replica.checkpoint or Checkpoint()
        start = await offsets.log_start(around.cluster, self.place) if stored.head is None else stored.head
        processor = Processor(
            around.settings, self.stage, self.place.partition, replica.engine, stored, start
        )
        self.status.position = processor.position
        # The group's offset expires, and tools can move it. It is only a copy, so write it again.
        mend = replica.checkpoint is not None and (
            committed is None or committed.offset != processor.position
        )
        self._log.info("restored", offset=processor.position, keys=sum(replica.engine.key_counts().values()))
        await self._pump(transactions, replica, processor, mend)

    @property
    def _changelog(self) -> TopicPartition:
        return TopicPartition(self.stage.changelog, self.place.partition)

    async def _restore(self, end: int) -> Replica:
        """Catch up the state in hand if it is sound, and otherwise read it all."""

        def show(remaining: int) -> None:
            self.status.restore_remaining = remaining

        if self._replica and self._replica.position <= end:
            await self._replica.catch_up(self._around.cluster, end, show)
            if not self._replica.shortfall():  # As after missing a tombstone that has since been cleaned out.
                return self._replica
        self._replica = None
        self._replica = await compute(Replica, self.stage, self.place.partition)
        await self._replica.catch_up(self._around.cluster, end, show)
        return self._replica

    async def _pump(
        self, transactions: Transactions, replica: Replica, processor: Processor, mend: bool
    ) -> None:
        """While there is a backlog, each batch is worked out during the commit of the one before."""
        reader = Reader(self._around.cluster, self.place, processor.position)
        size = pace.SMALLEST_READ
        commit = asyncio.create_task(asyncio.sleep(0))
        rest_until = 0.0
        try:
            while True:
                if reader.caught_up:
                    await asyncio.shield(commit)
                    self._advanced()
                    await asyncio.sleep(rest_until - time.monotonic())
                records = await reader.read(size, processor.stop)
                self.status.end = reader.end
                if reader.position == processor.position and not mend:
                    if commit.done():
                        commit.result()
                    continue
                mend = False
                rest_until = time.monotonic() + pace.COMMIT_INTERVAL
                self._uncommitted += 1
                work = await compute(processor.process, records, reader.position, self._around.layout)
                del records
                owned = len(self._around.status.partitions)
                size = pace.next_read(reader.fetched_bytes, work.outbox.size, work.seconds, owned)
                await asyncio.shield(commit)
                commit = asyncio.create_task(self._commit(transactions, replica, work, reader.missed))
        except asyncio.CancelledError:
            await asyncio.wait(
                [commit], timeout=_LAST_COMMIT_SECONDS
            )  # An open transaction holds up readers.
            raise
        finally:
            commit.cancel()
            await asyncio.gather(commit, return_exceptions=True)

    async def _commit(self, transactions: Transactions, replica: Replica, work: Work, missed: int) -> None:
        started = time.monotonic()
        offset = work.checkpoint.group_offset(self.stage)
        veto = self._refuse_growth if self.stage.tracked else None
        ends = await transactions.commit(work.outbox.writes, offset, veto)
        replica.checkpoint, replica.position = work.checkpoint, ends[self._changelog]
        self._uncommitted -= 1
        self._pause = 0.0
        self.status.position = offset.offset
        self._advanced()
        status = self._around.status
        status.observations.update(work.observations)
        status.dead_letters.update(work.dead_letters)
        for observe in status.on_commit:
            observe(time.monotonic() - started)
        if missed:
            status.missed_records += missed
            self._log.warning(
                "records expired before they were read", missed=missed, resumed_at=offset.offset
            )

    async def _refuse_growth(self) -> None:
        """Once the topic has grown, this batch may hold keys whose state is in another partition."""
        cluster, topic = self._around.cluster, self.stage.topic
        count = self._around.layout.count(topic)
        if await offsets.exists(cluster, TopicPartition(topic, count), beside=self.place):
            now = (await cluster.topics([topic])).get(topic)
            if now and now.partitions != count:
                raise refusals.repartitioned(self.stage, count, now.partitions)

    def _advanced(self) -> None:
        self.status.restored = True
        self.status.problem = None
        self.status.advanced_at = time.monotonic()

    def _is_final(self, error: Exception) -> bool:
        if isinstance(error, Interrupted):
            return False
        if isinstance(error, Refused):  # Once it has worked, the cluster is at fault and not the settings.
            return self._around.attended or not any(self._around.status.observations.values())
        return isinstance(error, RunError | UsageError) or self._around.attended

    def _note_failure(self, error: Exception) -> None:
        expected = isinstance(error, RunError)
        self.status.restored = False
        self.status.problem = str(error) if expected else repr(error)
        self._around.status.restarts += 1
        if self._uncommitted or not expected:
            self._replica, self._uncommitted = None, 0
        report = self._log.warning if isinstance(error, Interrupted) else self._log.error
        report(
            "starting the partition again", cause=self.status.problem, exc_info=None if expected else error
        )
