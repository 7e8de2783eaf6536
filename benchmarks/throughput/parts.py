"""The parts of the benchmark. Each yields the lines of a Markdown table as its figures come in."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from benchmarks.throughput import measures
from benchmarks.throughput.contenders import (
    COPY,
    QUIX,
    STREAMS,
    STREAMS_CACHED,
    WORKER,
    WORKER_LATEST,
    WORKER_P99,
    Contender,
)
from benchmarks.throughput.load import Load
from benchmarks.throughput.measures import Rate
from benchmarks.throughput.running import running
from tests.support.topics import Kafka

FULL_SIZE = 3_000_000
_NO_LIMIT = float("inf")


class Benchmark:
    def __init__(self, kafka: Kafka, records: int, limit: float, peers: Sequence[Contender]) -> None:
        self.kafka, self.limit, self.peers = kafka, limit, peers
        self.load = Load(records)
        self._topics: dict[Load, str] = {}
        self._rates: dict[tuple[Contender, Load], Rate] = {}

    def warm_up(self) -> None:
        """Lets the broker's JVM and the worker compile, so that whoever goes first does not pay for it."""
        self._rate(WORKER, Load(self.load.records // 3))

    def rate(self) -> Iterator[str]:
        yield from self._compare(self.load, [WORKER, WORKER_P99, WORKER_LATEST], self.peers)

    def wide(self) -> Iterator[str]:
        """Ten fields and an ISO time."""
        peers = [peer for peer in self.peers if peer is not COPY]
        yield from self._compare(replace(self.load, wide=True), [WORKER], peers)

    def delay(self) -> Iterator[str]:
        yield from _header("at 1,000 records/s", "p50, ms", "p99, ms")
        for contender in [WORKER, *self.peers]:
            # Only the JVM needs a long warm-up, and Quix Streams would take long over one.
            warm_up = self.load.records // (6 if contender in (STREAMS, STREAMS_CACHED) else 100)
            p50, p99 = measures.delays(self.kafka, contender, self._scaled(seconds=21), warm_up)
            yield _row(contender.name, f"{p50:.0f}", f"{p99:.0f}")

    def scale(self) -> Iterator[str]:
        costs = "launch to end, s", "peak MB", "changelog records per record"
        yield from _header("keys", "records", "partitions", "records/s", "of the first row", *costs)
        most = replace(self.load, keys=self.load.records // 3)
        base = self._rate(WORKER, self.load)

        def row(load: Load, rate: Rate) -> str:
            size = (
                f"{number:,.0f}" for number in (load.keys, load.records, load.partitions, rate.per_second)
            )
            share = rate.per_second / base.per_second
            return _row(
                *size,
                f"{share:.2f}",
                f"{rate.seconds:.1f}",
                f"{rate.peak_megabytes:.0f}",
                f"{rate.changelog_share:.2f}",
            )

        for load in [
            self.load,
            replace(self.load, records=self.load.records // 10),
            replace(self.load, partitions=40),
            replace(self.load, keys=most.keys // 10),
        ]:
            yield row(load, self._rate(WORKER, load))
        with running(self.kafka, WORKER, self._topic(most)) as run:
            yield row(most, measures.rate(run, most.records, _NO_LIMIT))
            seconds, megabytes = measures.restore(run, most)
        yield _row(f"{most.keys:,}", "restore only", "4", "", "", f"{seconds:.1f}", f"{megabytes:.0f}", "")

    def idle(self) -> Iterator[str]:
        share = measures.idle_share(self.kafka, self._scaled(seconds=15))
        yield f"An idle worker with four partitions uses {share:.1%} of a core."

    def _compare(self, load: Load, workers: Sequence[Contender], peers: Sequence[Contender]) -> Iterator[str]:
        rivals = {peer: self._rate(peer, load) for peer in peers}
        payload = "ten fields, ISO time" if load.wide else "two fields"
        title = f"{load.records:,} records of {payload}"
        yield from _header(title, "records/s", "per CPU second", "peak MB", *(f"/ {p.name}" for p in peers))
        for contender in [*workers, *peers]:
            rate = self._rate(contender, load)
            ratios = (f"{rate.per_second / rival.per_second:.2f}" for rival in rivals.values())
            figures = (
                f"{number:,.0f}" for number in (rate.per_second, rate.per_cpu_second, rate.peak_megabytes)
            )
            yield _row(contender.name, *figures, *ratios)
        for peer, rate in rivals.items():
            if rate.records < load.records:
                stopped = f"{peer.name} was stopped after {self.limit:g} s"
                yield f"\n{stopped}, so it is timed on only the first {rate.records:,} records."

    def _rate(self, contender: Contender, load: Load) -> Rate:
        if (contender, load) not in self._rates:
            with running(self.kafka, contender, self._topic(load)) as run:
                limit = self.limit if contender is QUIX else _NO_LIMIT
                self._rates[contender, load] = measures.rate(run, load.records, limit)
        return self._rates[contender, load]

    def _topic(self, load: Load) -> str:
        if load not in self._topics:
            self._topics[load] = self.kafka.create_topic(partitions=load.partitions)
            self.kafka.produce(self._topics[load], load, {"linger.ms": 100})
        return self._topics[load]

    def _scaled(self, seconds: float) -> float:
        return max(3, seconds * min(1, self.load.records / FULL_SIZE))


def _row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def _header(*names: str) -> list[str]:
    return [_row(*names), "|---" + "|--:" * (len(names) - 1) + "|"]
