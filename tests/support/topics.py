"""Creates, writes and reads topics with confluent-kafka, a client that shares no code with the worker's."""

import ctypes
import json
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import cache
from typing import Any, NamedTuple

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    IsolationLevel,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from tests.support.waiting import PATIENCE, wait_until


class Record(NamedTuple):
    """To produce, a text key is sent as UTF-8, and a value that is not bytes or None as JSON."""

    key: Any
    value: Any
    partition: int = -1
    timestamp: int = 0
    headers: Any = None
    offset: int = -1

    @property
    def json(self) -> Any:
        return None if self.value is None else json.loads(self.value)


def unique(prefix: str = "test") -> str:
    return f"{prefix}-{uuid.uuid4().hex[:10]}"


def _options(address: str) -> dict[str, Any]:
    # Quiet, since tests take brokers down on purpose.
    return {"bootstrap.servers": address, "reconnect.backoff.max.ms": 500, "log_level": 2}


@cache
def _admin(address: str) -> AdminClient:
    """Never freed, even at exit: freeing one whose broker is gone has been seen to block for ever."""
    admin = AdminClient(_options(address))
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(admin))
    return admin


class Kafka:
    def __init__(self, address: str) -> None:
        self.address = address
        self.options = _options(address)
        self.admin = _admin(address)

    def create_topic(
        self, name: str = "", partitions: int = 3, config: Mapping[str, str] | None = None
    ) -> str:
        """Return the topic's name, a fresh one unless given, once every partition answers."""
        name = name or unique("topic")
        topic = NewTopic(name, partitions, config=dict(config or {}))
        self.admin.create_topics([topic], request_timeout=PATIENCE)[name].result()
        wait_until(lambda: self.end_offsets(name), f"the leaders of {name}")
        return name

    def delete_topics(self, *names: str) -> None:
        for deletion in self.admin.delete_topics(list(names), request_timeout=PATIENCE).values():
            deletion.result()
        wait_until(lambda: not set(names) & set(self.topics()), "the topics to go")

    def topics(self) -> dict[str, int]:
        """Each topic's number of partitions. Asking for all of them never creates one."""
        found = self.admin.list_topics(timeout=PATIENCE).topics
        return {name: len(topic.partitions) for name, topic in found.items()}

    def end_offsets(self, topic: str, stable: bool = False) -> dict[int, int]:
        """By partition, open transactions included unless `stable`. Empty for a missing topic or leader."""
        level = IsolationLevel.READ_COMMITTED if stable else IsolationLevel.READ_UNCOMMITTED
        latest = OffsetSpec.latest()  # type: ignore[no-untyped-call]
        try:
            wanted = {TopicPartition(topic, n): latest for n in range(self.topics().get(topic, 0))}
            if not wanted:
                return {}
            answers = self.admin.list_offsets(wanted, isolation_level=level)
            return {asked.partition: answer.result().offset for asked, answer in answers.items()}
        except KafkaException:
            return {}

    def await_markers(self, prefix: str) -> None:
        """A broker answers a commit before it writes the markers. This gives up on an open transaction."""
        deadline = time.monotonic() + 5
        for topic in (name for name in self.topics() if name.startswith(prefix)):
            while (
                self.end_offsets(topic, stable=True) != self.end_offsets(topic)
                and time.monotonic() < deadline
            ):
                time.sleep(0.05)

    def committed(self, group: str, topic: str) -> int:
        """The sum of a group's committed offsets in a topic, or 0 while its coordinator cannot say."""
        with self.watching(group, topic) as committed:
            return committed()

    @contextmanager
    def watching(self, group: str, topic: str) -> Iterator[Callable[[], int]]:
        """`committed`, for asking again and again."""
        places = [TopicPartition(topic, n) for n in range(self.topics()[topic])]

        def committed() -> int:
            try:
                return sum(max(place.offset, 0) for place in consumer.committed(places, timeout=30))
            except KafkaException:
                return 0

        # It never joins the group. The admin client's call for this has crashed the process when polled.
        looking = {"group.id": group, "enable.auto.commit": False, "isolation.level": "read_uncommitted"}
        with closing(Consumer({**self.options, **looking})) as consumer:
            yield committed

    def producer(self, options: Mapping[str, Any] | None = None) -> Producer:
        ordered = {"enable.idempotence": True, "partitioner": "murmur2_random"}
        return Producer({**self.options, **ordered, **(options or {})})

    def produce(
        self, topic: str, records: Iterable[tuple[Any, ...]], options: Mapping[str, Any] | None = None
    ) -> None:
        """Send `Record`s or plain (key, value) pairs, and return once the broker has them all."""
        failures: list[object] = []
        reports = {"delivery.report.only.error": True, "on_delivery": lambda error, _: failures.append(error)}
        producer = self.producer({**reports, **(options or {})})
        for record in records:
            send(producer, topic, *record)
        if producer.flush(PATIENCE) or failures:
            raise RuntimeError(f"Not every record reached {topic}: {failures[:1] or 'timed out'}")

    def reader(self, topic: str, options: Mapping[str, Any] | None = None) -> Consumer:
        """A read_committed consumer at the start of every partition. It waits for the topic to exist."""
        partitions = wait_until(lambda: self.topics().get(topic), f"the topic {topic}")
        reading = {
            "group.id": "unused",
            "enable.auto.commit": False,
            "auto.offset.reset": "earliest",
            "isolation.level": "read_committed",
            "fetch.wait.max.ms": 50,
            "fetch.queue.backoff.ms": 10,
        }
        consumer = Consumer({**self.options, **reading, **(options or {})})
        consumer.assign([TopicPartition(topic, n, OFFSET_BEGINNING) for n in range(partitions)])
        return consumer

    def scan(self, topic: str, at_least: int = 0, timeout: float = PATIENCE) -> Iterator[Record]:
        """Committed records, `at_least` that many, up to the end of every partition."""
        deadline = time.monotonic() + timeout
        count = 0
        with closing(self.reader(topic, {"enable.partition.eof": True})) as consumer:
            everything = {assigned.partition for assigned in consumer.assignment()}
            unfinished = set(everything)
            while unfinished or count < at_least:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"{topic} gave {count} records in {timeout:g} s; expected {at_least}.")
                message: Any
                for message in consumer.consume(10_000, 0.05):
                    if error := message.error():
                        if error.code() == error._PARTITION_EOF:
                            unfinished.discard(message.partition())
                        continue
                    count += 1
                    unfinished.add(message.partition())
                    place = message.partition(), message.timestamp()[1], message.headers(), message.offset()
                    yield Record(message.key(), message.value(), *place)

    def read(self, topic: str, at_least: int = 0, timeout: float = PATIENCE) -> list[Record]:
        """As `scan`, in order of partition and offset."""
        return sorted(
            self.scan(topic, at_least, timeout), key=lambda record: (record.partition, record.offset)
        )

    def read_json(self, topic: str, at_least: int = 0, timeout: float = PATIENCE) -> list[Any]:
        return [record.json for record in self.read(topic, at_least, timeout)]


def send(
    producer: Producer,
    topic: str,
    key: Any,
    value: Any,
    partition: int = -1,
    timestamp: int = 0,
    headers: Any = None,
    *_: int,
) -> None:
    payload = value if value is None or isinstance(value, bytes) else json.dumps(value).encode()
    while True:
        try:
            producer.produce(topic, payload, key, partition, timestamp=timestamp, headers=headers or [])
        except BufferError:
            producer.poll(0.05)
        else:
            return
