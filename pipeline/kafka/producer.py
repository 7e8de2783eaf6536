"""Writes batches in order and once each, however often a request has to be repeated."""

import asyncio
from collections import Counter
from typing import Any

from aiokafka.protocol.produce import ProduceRequest
from aiokafka.protocol.transaction import InitProducerIdRequest

from pipeline.kafka.cluster import Cluster, Coordinator, TopicPartition, all_of
from pipeline.kafka.faults import check
from pipeline.kafka.wire_write import Batch

Writes = dict[TopicPartition, list[Batch]]

TRANSACTION_TIMEOUT_MS = 60_000
_ALL_REPLICAS = -1
_REPLICATION_MS = 10_000
_AT_ONCE = 8  # Each takes a connection.


class Producer:
    """After any failure, drop it and start another: it has used up sequence numbers."""

    def __init__(self, cluster: Cluster, transactional_id: str | None = None) -> None:
        self._cluster = cluster
        self._transactional_id = transactional_id
        self._coordinator = Coordinator.of_transactions(transactional_id) if transactional_id else None
        self._identity = (-1, -1)  # The producer id and its epoch.
        self._sequences: Counter[TopicPartition] = Counter()

    async def start(self) -> None:
        """With a transactional id, this fences its earlier holders and waits out their last transaction."""

        def read(response: Any) -> tuple[int, int]:
            check(response.error_code, f"start the producer {self._transactional_id or ''}".rstrip())
            return response.producer_id, response.producer_epoch

        request = InitProducerIdRequest(self._transactional_id, TRANSACTION_TIMEOUT_MS)
        self._identity = await self._cluster.ask(self._coordinator, request, read)

    async def write(self, writes: Writes) -> dict[TopicPartition, int]:
        """Return the offset after each partition's last record. It empties the lists, to free them early."""
        turns = asyncio.Semaphore(_AT_ONCE)

        async def drain(place: TopicPartition, batches: list[Batch]) -> tuple[TopicPartition, int]:
            async with turns:
                while batches:
                    end = await self._append(place, batches.pop(0))
            return place, end

        return dict(await all_of(drain(place, batches) for place, batches in writes.items() if batches))

    async def _append(self, place: TopicPartition, batch: Batch) -> int:
        def read(response: Any) -> int:
            _, code, offset, *_ = response.topics[0][1][0]
            check(code, f"write to {place}")
            return int(offset)

        sequence = self._sequences[place]
        self._sequences[place] = (sequence + batch.count) % 2**31
        data = batch.seal(*self._identity, sequence, transactional=self._transactional_id is not None)
        return (
            await self._cluster.ask(place, OneBatch(self._transactional_id, place, data), read) + batch.count
        )


class OneBatch:
    """A produce request. aiokafka's own copies the batch again at each of six levels of nesting."""

    def __init__(self, transactional_id: str | None, place: TopicPartition, data: bytes) -> None:
        self.place = place
        self._data = data
        content = [(place.topic, [(place.partition, b"")])]
        self._empty = ProduceRequest(transactional_id, _ALL_REPLICAS, _REPLICATION_MS, content)

    def prepare(self, versions: Any) -> Any:
        """What a connection calls to get the request in a version that its broker speaks."""
        request = self._empty.prepare(versions)
        # In every version that aiokafka has, the batch and its length come last.
        head = request.encode()[:-4] + len(self._data).to_bytes(4)
        request.encode = lambda: head + self._data
        return request
