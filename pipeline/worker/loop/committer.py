"""Commits the work of all a worker's partitions in one transaction.

Three things keep a former owner from committing once a new one has begun to restore:

- The offsets go last, after all is written, and the group takes them only from its present generation. So
  whatever commits lies before the new owner's barrier, and its restore waits for the outcome.
- A new owner takes the partition's transactional id, which fences a worker that commits under that.
- This worker commits under the id of one of its partitions, the *anchor*. If it dies, whoever gets the anchor
  aborts the open transaction, and nobody waits for it to time out.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Sequence

import structlog

from pipeline.columns.records import Messages
from pipeline.errors import RunError
from pipeline.kafka import offsets
from pipeline.kafka.cluster import RETRY_SECONDS, TopicPartition, all_of
from pipeline.kafka.compute import compute
from pipeline.kafka.errors import Interrupted
from pipeline.kafka.offsets import Ends
from pipeline.kafka.transactions import StaleGeneration, Transactions
from pipeline.reasons import Reason
from pipeline.worker import startup_errors
from pipeline.worker.context import Context
from pipeline.worker.loop.run import Run
from pipeline.worker.loop.work import Work
from pipeline.worker.rekeying.originals import quote
from pipeline.worker.state import notes

log = structlog.get_logger()


class _Revoked(Interrupted):
    """Some of the work in an open transaction has become void."""


class Committer:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._anchor: Run | None = None

    async def commit(self, works: Sequence[Work]) -> list[Work]:
        """Return those that were committed. The runs of the others have ended."""
        started, failed_before = time.monotonic(), False
        await self._quote([work for work in works if work.unquoted])
        while works := _live(works):
            if self._anchor is None or not self._anchor.live:
                self._anchor = next(iter(works[0].checkpoints))
            anchor, transactions = self._anchor, self._anchor.transactions
            try:
                ends = await self._prepare(transactions, works)
            except Exception as error:
                # Nothing can have been committed, so the rest may be sent again and keep its state.
                blamed = [work for work in works if transactions.failed & work.outbox.writes.keys()]
                if not isinstance(error, _Revoked):
                    _drop(works if failed_before or not isinstance(error, RunError) else blamed, error)
                    if not blamed and not failed_before and anchor.live:
                        log.warning("sending a transaction again", cause=str(error))
                    failed_before = True
                if not isinstance(error, Interrupted) or isinstance(error, _Revoked):
                    await transactions.abandon()
                await self._renew(anchor)
                continue
            try:
                await transactions.end(commit=True)
            except Exception as error:  # Only the changelog can tell what happened.
                _drop(works, error)
                anchor.end()
                break
            try:
                await transactions.confirm()
            except Exception as error:
                anchor.end(error)
                anchor.status.restored = False  # So that nobody takes the worker for caught up meanwhile.
            self._account(works, ends, time.monotonic() - started)
            return works
        return []

    async def _quote(self, works: Sequence[Work]) -> None:
        try:
            await quote(self._context.cluster, [each for work in works for each in work.unquoted])
            for work in works:
                [run] = work.checkpoints
                for output, _ in work.unquoted:
                    _, letters = await compute(output.dead_letters)
                    work.outbox.folded(work.settings.dead_letters_topic, run.place.partition, letters)
        except Exception as error:
            _drop(works, error)

    async def _prepare(self, transactions: Transactions, works: Sequence[Work]) -> Ends:
        writes: defaultdict[TopicPartition, list[Messages]] = defaultdict(list)
        for work in works:
            for place, parts in work.outbox.writes.items():
                writes[place] += parts
        runs = {run: checkpoint for work in works for run, checkpoint in work.checkpoints.items()}
        stateful = {run.place.topic: run for run in runs if run.stage.tracked and not run.sink}
        ends, *_ = await all_of([transactions.begin(writes), *map(self._refuse_growth, stateful.values())])
        committed = {run.place: notes.group_offset(checkpoint, run.stage) for run, checkpoint in runs.items()}
        while all(run.live for run in runs):
            try:
                await transactions.send_offsets(committed, self._context.membership.generation)
                return ends or {}
            except StaleGeneration:
                await self._confirm()
        raise _Revoked("A partition has been taken away.")

    async def _refuse_growth(self, run: Run) -> None:
        """Once the topic has grown, a batch may hold keys whose state is in another partition."""
        cluster, topic = self._context.cluster, run.place.topic
        count = self._context.layout.count(topic)
        if await offsets.exists(cluster, TopicPartition(topic, count), beside=run.place):
            now = (await cluster.topics([topic])).get(topic)
            if now and now.partitions != count:
                raise startup_errors.repartitioned(run.stage, count, now.partitions)

    async def _renew(self, anchor: Run) -> None:
        """Abort what is open and start a new producer. If the anchor has ended, its next run does that."""
        try:
            if anchor.live:
                await self._confirm()  # So as not to fence its rightful owner.
            if anchor.live:
                anchor.transactions = self._context.transactions(anchor.place)
                await anchor.transactions.start()
        except Exception as error:
            anchor.end(error)

    async def _confirm(self) -> None:
        try:
            await asyncio.wait_for(self._context.membership.confirm(), RETRY_SECONDS)
        except TimeoutError:
            raise Interrupted(f"The group {self._context.settings.group_id} does not settle.") from None

    def _account(self, works: Sequence[Work], ends: Ends, seconds: float) -> None:
        totals = self._context.status
        for work in works:
            for run, checkpoint in work.checkpoints.items():
                replica = run.replica
                replica.checkpoint, replica.position = checkpoint, ends[replica.place]
                replica.uncommitted -= 1
                if run.live:
                    run.status.position = checkpoint.slowest(run.stage.trackers).offset
                    run.status.note_progress()
            for tracker, reason in work.dead_letters.keys() - totals.dead_letters.keys():
                self._warn_of(tracker, reason)
            totals.observations.update(work.observations)
            totals.dead_letters.update(work.dead_letters)
            totals.late.update(work.late)
        for observe in totals.on_commit:
            observe(seconds)

    def _warn_of(self, tracker: str, reason: str) -> None:
        fix = (
            {"fix": 'if the key is in the payload, name its field: key = "..."'}
            if reason == Reason.MISSING_KEY
            else {}
        )
        topic = self._context.settings.dead_letters_topic
        log.warning("first dead letter of its kind", tracker=tracker, reason=reason, see=topic, **fix)


def _live(works: Sequence[Work]) -> list[Work]:
    _drop([work for work in works if not work.live])
    return [work for work in works if work.live]


def _drop(works: Sequence[Work], cause: Exception | None = None) -> None:
    for work in works:
        work.drop(cause)
