"""Forgets trackers' state, and may send them back to the start of their input."""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from pipeline.columns.records import Messages
from pipeline.engine.state.stored import parse_key, tracker_of
from pipeline.errors import RunError, UsageError
from pipeline.kafka import admin, offsets
from pipeline.kafka.cluster import Cluster, TopicPartition, all_of
from pipeline.kafka.markers import Markers
from pipeline.kafka.protocol.group_offsets import Committed
from pipeline.kafka.reader import Reader
from pipeline.kafka.security import verify
from pipeline.kafka.transactions import Generation, Transactions
from pipeline.settings.kafka import KafkaSettings
from pipeline.settings.topology import Stage
from pipeline.settings.tracker import TrackerSettings
from pipeline.worker import startup_errors
from pipeline.worker.loop.outbox import Outbox
from pipeline.worker.state import history, notes
from pipeline.worker.state.checkpoint import (
    Checkpoint,
    Progress,
    keyed_by,
    last_checkpoint,
)
from pipeline.worker.topics import Layout, Topics


async def reset(
    settings: KafkaSettings, trackers: Sequence[TrackerSettings], names: Sequence[str], replay: bool
) -> Counter[str]:
    """Return how many keys each named tracker forgot. If it is cut short, run it again."""
    await verify(settings)
    forgotten = Counter(dict.fromkeys(names, 0))
    with Cluster(settings) as cluster:
        await _require_no_workers(cluster, settings)
        stages = await history.stages_in(cluster, settings, trackers)
        topics = Topics(cluster, settings, stages)
        layout = await topics.survey()
        chosen = [(stage, own) for stage in stages if (own := [t for t in stage.trackers if t.name in names])]
        for stage, own in chosen:
            count, stored = layout.count(stage.topic), layout.count(stage.changelog)
            if stored > count or (stored < count and any(tracker not in own for tracker in stage.tracked)):
                raise startup_errors.counts_differ(stage, count, stored)
        layout = await topics.complete(layout)
        markers, turns = Markers(cluster, layout.written_partitions), asyncio.Semaphore(32)

        async def fence(place: TopicPartition) -> Transactions:
            name, group = settings.transactional_id(*place), settings.group_id
            producer = Transactions(cluster, name, group, markers, settings.compression, layout.batch_bytes)
            async with turns:
                await producer.start()
            return producer

        # A killed worker's open transaction is under the id of any one partition, and may hold up all others.
        places = [place for stage in stages for place in layout.partitions(stage.topic)]
        producers = dict(zip(places, await all_of(map(fence, places)), strict=True))
        # Downstream first: were it cut short, no replayed record could reach state that is still there.
        for stage, own in reversed(chosen):
            for place in layout.partitions(stage.topic):
                one = _Reset(cluster, settings, layout, stage, place, own, replay)
                forgotten.update(await one.run(producers[place]))
    return forgotten


async def _require_no_workers(cluster: Cluster, settings: KafkaSettings) -> None:
    deadline = time.monotonic() + settings.session_timeout_ms / 1000 + 2  # A killed worker lingers so long.
    while workers := await admin.member_count(cluster, settings.group_id):
        if time.monotonic() > deadline:
            raise RunError(f"The group {settings.group_id} has running workers ({workers}). Stop them first.")
        await asyncio.sleep(0.2)


@dataclass(frozen=True)
class _Reset:
    """That of one partition."""

    cluster: Cluster
    settings: KafkaSettings
    layout: Layout
    stage: Stage
    place: TopicPartition
    chosen: Sequence[TrackerSettings]
    replay: bool

    async def run(self, transactions: Transactions) -> Counter[str]:
        stored, state_keys = await self._read_changelog(transactions)
        committed = await offsets.group_offsets(self.cluster, self.settings.group_id, [self.place])
        checkpoint = await self._next_checkpoint(stored, committed.get(self.place))
        outbox = Outbox(self.stage, self.layout)
        forgotten: Counter[str] = Counter()
        for tracker in self.chosen:
            keys = [
                key for name, key in map(parse_key, state_keys) if name == tracker.name and key is not None
            ]
            forgotten[tracker.name] = len(keys)
            if tracker in self.stage.tracked:
                farewells = _tombstones(list(map(tracker.record_key, keys)))
                outbox.alongside(self.settings.estimates_topic(tracker), self.place.partition, farewells)
                outbox.alongside(self.settings.diagnostics_topic(tracker), self.place.partition, farewells)
        outbox.state(self.place.partition, _tombstones(state_keys), checkpoint)
        await transactions.begin(outbox.writes)
        await transactions.send_offsets(
            {self.place: notes.group_offset(checkpoint, self.stage)}, Generation()
        )
        await transactions.end(commit=True)
        await transactions.confirm()
        return forgotten

    async def _read_changelog(self, transactions: Transactions) -> tuple[Checkpoint | None, list[bytes]]:
        """The checkpoint, and the chosen trackers' state keys. It opens no row, so none can be in its way."""
        changelog = TopicPartition(self.stage.changelog, self.place.partition)
        names = {tracker.name for tracker in self.chosen}
        checkpoint = None
        live: set[bytes] = set()
        end = (await transactions.true_ends([changelog]))[changelog]
        async for records in Reader(self.cluster, changelog, 0).read_to(end):
            checkpoint = last_checkpoint(records, checkpoint)
            for key, value in zip(records.keys, records.values, strict=True):
                if key and tracker_of(key) in names:
                    (live.discard if value is None else live.add)(key)
        return checkpoint, sorted(live)

    async def _next_checkpoint(self, stored: Checkpoint | None, committed: Committed | None) -> Checkpoint:
        stage, topic = self.stage, self.layout.topics[self.stage.topic]
        others = [tracker for tracker in stage.trackers if tracker not in self.chosen]
        lost = committed and not stored and history.implies_state(stage, committed)
        regrown = committed and notes.number_in(committed.note, "partitions") not in (None, topic.partitions)
        if (lost and others) or (regrown and set(others) & set(stage.tracked)):
            raise UsageError(
                f"The other trackers of {stage.topic} cannot go on either. "
                f"Reset them together: `{stage.reset_command}`."
            )
        start = await offsets.log_start(self.cluster, self.place)
        end = await offsets.log_end(self.cluster, self.place, offsets.READ_UNCOMMITTED)
        if not stored:
            stored, head = await history.beginning(
                self.cluster, self.settings, stage, self.place, topic.partitions
            )
            head = committed.offset if committed else head
        else:
            head = max((own.offset for own in stored.trackers.values() if own.is_of(topic)), default=start)
        if head > end:  # The topic was created anew.
            head = start
        changes = {}
        for tracker in stage.trackers:
            before = stored.trackers.get(tracker.name)
            if tracker in others:
                if not before:
                    changes[tracker.name] = Progress.at(
                        start if stage.origin else head, tracker, stage, topic
                    )
            elif not stage.origin:
                changes[tracker.name] = Progress.at(start if self.replay else head, tracker, stage, topic)
            elif self.replay or (before and before.keyed_by != keyed_by(tracker)):
                # What waits in the internal topic will be sent again, or is under the old keys.
                changes[tracker.name] = Progress.at(end, tracker, stage, topic)
            elif before and before.is_of(topic) and before.offset <= end:
                changes[tracker.name] = before.model_copy(update={"keys": 0, "partitions": topic.partitions})
            else:
                changes[tracker.name] = Progress.at(head, tracker, stage, topic)
        return stored.with_progress(changes)


def _tombstones(keys: Sequence[bytes]) -> Messages:
    return Messages.pack(keys, [None] * len(keys))
