"""The life of one owned partition: fence the last owner, restore, then read, update and commit for ever.

Any failure drops what is not committed and starts again from the top. The changelog then decides
what happened, also to a commit whose answer was lost.
"""

import asyncio

import structlog

from pipeline.errors import RunError, UsageError
from pipeline.kafka import offsets, refusals
from pipeline.kafka.changelog import Replica
from pipeline.kafka.checkpoint import Checkpoint
from pipeline.kafka.cluster import TopicPartition
from pipeline.kafka.compute import compute
from pipeline.kafka.faults import Interrupted, Refused
from pipeline.kafka.processor import Processor
from pipeline.kafka.pump import Pump
from pipeline.kafka.reader import PastTheEnd
from pipeline.kafka.stages import Stage
from pipeline.kafka.status import PartitionStatus
from pipeline.kafka.surroundings import Surroundings
from pipeline.kafka.transactions import Transactions

_LONGEST_PAUSE = 5.0


class Partition:
    def __init__(self, around: Surroundings, stage: Stage, number: int) -> None:
        self.stage = stage
        self.place = TopicPartition(stage.topic, number)
        self.status = PartitionStatus()
        self._around = around
        self._log = structlog.get_logger().bind(topic=stage.topic, partition=number)
        self._replica: Replica | None = None
        self._counted_at: int | None = None

    async def run(self) -> None:
        """Until cancelled, or until it raises what no new start can mend."""
        pause = 0.0
        while True:
            try:
                await self._serve()
            except PastTheEnd as error:
                raise refusals.input_replaced(self.stage, str(error)) from None
            except Exception as error:
                if self._is_final(error):
                    raise
                pause = 0.0 if self.status.restored else min(_LONGEST_PAUSE, 2 * pause + 0.1)
                self._note_failure(error)
            await asyncio.sleep(pause)

    async def count_keys(self) -> None:
        """Update the status's counts. It takes a pass over the state, so it is not done per batch."""
        replica = self._replica
        if replica and self.status.restored and self._counted_at != replica.position:
            self._counted_at = replica.position
            self.status.keys = await compute(replica.engine.key_counts)
            alerts = await compute(replica.engine.alert_counts)
            self.status.alerts = {(name, alert): n for name in alerts for alert, n in alerts[name].items()}

    async def _serve(self) -> None:
        around, stage, place = self._around, self.stage, self.place
        transactions = await self._fence()
        replica = await self._restore(
            await transactions.true_end(TopicPartition(stage.changelog, place.partition))
        )
        committed = (await offsets.group_offsets(around.cluster, around.settings.group_id, [place])).get(
            place
        )
        replica.verify(around.layout.count(stage.topic), committed)
        stored = replica.checkpoint or Checkpoint()
        start = await offsets.log_start(around.cluster, place) if stored.head is None else stored.head
        processor = Processor(around.settings, stage, place.partition, replica.engine, stored, start)
        self.status.position = offset = processor.position
        self._log.info("restored", offset=offset, keys=sum(replica.engine.key_counts().values()))
        # The group's offset expires, and tools can move it. It is only a copy, so write it again.
        astray = replica.checkpoint is not None and (committed is None or committed.offset != offset)
        await Pump(around, place, self.status, transactions, replica, processor).run(commit_at_once=astray)

    async def _fence(self) -> Transactions:
        transactions = Transactions(self._around.cluster, self._around.settings, self.place)
        # Asked before, so as not to fence the rightful owner; and after, because starting may take any time.
        await self._around.membership.confirm(self.place)
        await transactions.start()
        await self._around.membership.confirm(self.place)
        return transactions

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
        if not expected or (self._replica and self._replica.uncommitted):
            self._replica = None
        report = self._log.warning if isinstance(error, Interrupted) else self._log.error
        report(
            "starting the partition again", cause=self.status.problem, exc_info=None if expected else error
        )
