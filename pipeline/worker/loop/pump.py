"""The worker's loop. A round fetches for all partitions, updates their trackers and commits once."""

import asyncio
import time
from collections.abc import Callable, Sequence
from functools import partial

import structlog

from pipeline.columns.records import Records
from pipeline.formats.registry import Registry, UnknownSchemas
from pipeline.kafka.compute import compute
from pipeline.settings.topology import Stage
from pipeline.worker.context import Context
from pipeline.worker.loop.committer import Committer
from pipeline.worker.loop.inputs import Batches, Input
from pipeline.worker.loop.intake import Intake
from pipeline.worker.loop.pace import Load, Pace
from pipeline.worker.loop.rekeyed import Rekeyed
from pipeline.worker.loop.run import Run
from pipeline.worker.loop.schemas import await_schemas
from pipeline.worker.loop.sources import Sources
from pipeline.worker.loop.work import Work

log = structlog.get_logger()

_LAST_COMMIT_SECONDS = 10
# A record ends a fetch's wait at once. The short wait is for when something else may come first.
_FIRST_WAIT_MS, _SHORT_WAIT_MS, _LONGEST_WAIT_MS = 20, 50, 500

_Job = tuple[Sequence[Run], Callable[[], Work | None]]


class Pump:
    def __init__(self, context: Context, stages: Sequence[Stage], registry: Registry) -> None:
        self._context = context
        self._runs: list[Run] = []
        self._inputs = {s.topic: Input(context.settings, s, registry) for s in stages if not s.origin}
        self._pace = Pace(context.settings.commit_interval_ms)
        self._sources = Sources(context, stages)
        self._intake = Intake(context, stages, self._pace, self._sources)
        self._committer = Committer(context)
        self._committing = asyncio.create_task(asyncio.sleep(0))
        self._behind = False
        self._wait_ms = 0
        self._rest_until = 0.0

    def add(self, run: Run) -> None:
        """It takes part in every round until it ends."""
        self._runs.append(run)

    async def run(self) -> None:
        """While there is a backlog, each round is worked out during the commit of the one before."""
        try:
            while True:
                if not self._behind:
                    await asyncio.shield(self._committing)
                    await asyncio.sleep(self._rest_until - time.monotonic())
                await self._round()
        except asyncio.CancelledError:
            # A transaction that is left open holds up readers.
            await asyncio.wait([self._committing], timeout=_LAST_COMMIT_SECONDS)
            raise
        finally:
            self._committing.cancel()
            await asyncio.gather(
                self._committing, self._intake.close(), self._sources.close(), return_exceptions=True
            )

    async def _round(self) -> None:
        runs = self._runs = [run for run in self._runs if run.live]
        runs, load = list(runs), Load()
        await self._sources.refresh(runs)
        self._intake.ask(runs, self._wait_ms)
        positions = {run: (run.reader.position, run.reader.epoch) for run in runs}
        batches = await self._intake.take(runs, max(self._wait_ms, _SHORT_WAIT_MS) / 1000, load)
        started = time.monotonic() - load.compute_seconds
        moved = [run for run in batches if run.reader.position > positions[run][0]]
        self._behind = any(not run.reader.caught_up for run in moved)
        works = await self._process(runs, batches, positions, load)
        load.backed_up = any(run.sink.backed_up for run in runs if run.sink and run.live)
        self._behind |= load.backed_up
        for run in [*batches, *self._intake.paused]:
            if run.live and not run.replica.uncommitted and (run.reader.caught_up or run not in batches):
                run.status.note_progress()
        self._choose_wait(runs, active=bool(works or moved))
        if works:
            load.compute_seconds = time.monotonic() - started
            waiting = any(not run.reader.caught_up for run in self._intake.paused)
            self._rest_until = started + (0 if waiting else self._pace.interval)
            await asyncio.shield(self._committing)
            self._committing = asyncio.create_task(self._commit(works, load))

    def _choose_wait(self, runs: Sequence[Run], active: bool) -> None:
        expectant = (
            self._intake.paused
            or len(runs) < len(self._context.status.partitions)
            or any(run.detained or any(run.status.held.values()) for run in runs)
        )
        longest = _SHORT_WAIT_MS if expectant else _LONGEST_WAIT_MS
        self._wait_ms = 0 if active else min(longest, max(_FIRST_WAIT_MS, 2 * self._wait_ms))

    async def _process(
        self, runs: Sequence[Run], batches: Batches, positions: dict[Run, tuple[int, int]], load: Load
    ) -> list[Work]:
        if self._behind:
            self._intake.ask(runs, 0)
        works = await self._work_out(self._input_jobs(runs, batches), positions)
        self._sources.note_routed()
        sinks = [run for run in runs if run.sink and run.live]
        rows = self._pace.rows(len(runs), sum(work.routed for work in works))
        rekeyed = Rekeyed(self._context.settings, self._context.layout, sinks, rows)
        works += await self._work_out(self._sink_jobs(rekeyed, sinks, batches), positions)
        for run in sinks:
            assert run.sink
            run.status.held = (
                {name: len(merge) for name, merge in run.sink.merges.items()} if run.live else {}
            )
        for warning in (warning for each in self._inputs.values() for warning in each.decoder.warnings()):
            log.warning(warning)
        load.records = max(load.records, rekeyed.applied // 2)
        load.written_bytes = sum(work.outbox.size for work in works)
        load.state_bytes = sum(work.outbox.state_size for work in works)
        return works

    async def _work_out(self, jobs: Sequence[_Job], positions: dict[Run, tuple[int, int]]) -> list[Work]:
        for own, _ in jobs:
            for run in own:
                run.replica.uncommitted += 1
        works = []
        for (own, _), result in zip(jobs, await compute(_attempt_all, jobs) if jobs else [], strict=True):
            if isinstance(result, Work):
                works.append(result)
                continue
            for run in own:
                if result is None or isinstance(result, UnknownSchemas):
                    run.replica.uncommitted -= 1
                if isinstance(result, UnknownSchemas):
                    run.reader.position, run.reader.epoch = positions[run]
                    run.detain(await_schemas(result, run.status))
                elif result:
                    run.end(result)
        return works

    def _sink_jobs(self, rekeyed: Rekeyed, sinks: Sequence[Run], batches: Batches) -> list[_Job]:
        def has_news(run: Run) -> bool:
            timed = any(run.replica.engine.next_due(t.name) < float("inf") for t in run.stage.tracked)
            return timed or _has_moved(run) or any(run.status.held.values())

        # Those that the last round left with rows to apply come first.
        queue = sorted(filter(has_news, sinks), key=lambda run: run.status.advanced_at)
        return [
            ([run], partial(rekeyed.process, run, batches.get(run) or Records.none(*run.place)))
            for run in queue
        ]

    def _input_jobs(self, runs: Sequence[Run], batches: Batches) -> list[_Job]:
        jobs: list[_Job] = []
        for topic, stage in self._inputs.items():
            own = {
                run: batches.get(run) or Records.none(*run.place)
                for run in runs
                if run.place.topic == topic and run.live and not run.detained and _has_moved(run)
            }
            jobs += [
                (list(share), partial(stage.process, share, self._context.layout))
                for share in stage.shares(own)
            ]
        return jobs

    async def _commit(self, works: Sequence[Work], load: Load) -> None:
        started = time.monotonic()
        for work in await self._committer.commit(works):
            for run, checkpoint in work.checkpoints.items():
                self._sources.note_commit(run, checkpoint)
        load.commit_seconds = time.monotonic() - started
        self._pace.note(load)


def _has_moved(run: Run) -> bool:
    return run.unsaved or run.reader.position > run.checkpoint.slowest(run.stage.trackers).offset


def _attempt_all(jobs: Sequence[_Job]) -> list[Work | Exception | None]:
    results: list[Work | Exception | None] = []
    for _, job in jobs:
        try:
            results.append(job())
        except Exception as error:
            results.append(error)
    return results
