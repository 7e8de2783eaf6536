"""aiokafka copying records in transactions and doing nothing else. It commits whatever each poll brings.

Arguments: ADDRESS GROUP INPUT OUTPUT.
"""

import asyncio
import gc
import signal
import sys
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer


async def send(producer: Any, records: list[Any], topic: str, partition: int) -> list[Any]:
    deliveries = []
    batch = producer.create_batch()
    for record in records:
        while batch.append(key=record.key, value=record.value, timestamp=record.timestamp) is None:
            deliveries.append(await producer.send_batch(batch, topic, partition=partition))
            batch = producer.create_batch()
    return [*deliveries, await producer.send_batch(batch, topic, partition=partition)]


async def main(address: str, group: str, source: str, sink: str) -> None:
    stop = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
    consumer = AIOKafkaConsumer(
        source,
        bootstrap_servers=address,
        group_id=group,
        auto_offset_reset="earliest",
        enable_auto_commit=False,
        isolation_level="read_committed",
    )
    producer = AIOKafkaProducer(bootstrap_servers=address, transactional_id=group, max_batch_size=1_000_000)
    async with consumer, producer:
        gc.freeze()
        gc.set_threshold(100_000)
        while not stop.is_set():
            if not (polled := await consumer.getmany(timeout_ms=100, max_records=50_000)):
                continue
            async with producer.transaction():
                deliveries = []
                for place, records in polled.items():
                    deliveries += await send(producer, records, sink, place.partition)
                await asyncio.gather(*deliveries)
                offsets = {place: records[-1].offset + 1 for place, records in polled.items()}
                await producer.send_offsets_to_transaction(offsets, group)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
