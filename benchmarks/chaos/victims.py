"""Carries out faults on workers and on brokers, and brings each victim back."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from subprocess import TimeoutExpired

from confluent_kafka import KafkaException

from benchmarks.chaos.plan import Fault
from deploy.local_kafka import Broker
from tests.support.topics import Kafka
from tests.support.waiting import wait_until
from tests.support.worker import Worker

Note = Callable[[str], None]
_STOP_SECONDS = 30
_JOIN_SECONDS = 400  # On a busy machine, importing and compiling take minutes.


class Workers:
    """Only a worker that a fault ended is started again. One that ends by itself is a problem."""

    def __init__(self, folder: Path, settings: str, launcher: Sequence[str], note: Note) -> None:
        self.problems: Counter[str] = Counter()
        self._folder, self._settings, self._launcher, self._note = folder, settings, launcher, note
        self._lives: Counter[int] = Counter()
        self._workers: list[Worker] = []

    def start(self, count: int) -> None:
        """The first goes alone, since after an install it has to compile."""
        self._workers.append(self._launch(0))
        self.wait_until_joined()
        self._workers += map(self._launch, range(1, count))
        self.wait_until_joined()

    def wait_until_joined(self) -> None:
        for worker in self._workers:
            _wait_until_joined(worker)

    def suffer(self, fault: Fault) -> None:
        worker = self._workers[fault.victim]
        _wait_until_joined(worker)  # A fault on a worker that is still importing would test nothing.
        time.sleep(fault.pause)
        self._note(f"{fault.kind} {worker.folder.name} for {fault.seconds:.1f} s")
        if fault.kind == "freeze":
            worker.freeze()
            time.sleep(fault.seconds)
            worker.thaw()
        else:
            self._end(worker, gently=fault.kind == "stop")
            time.sleep(fault.seconds)
            self._workers[fault.victim] = self._launch(fault.victim)

    def stop(self) -> None:
        self.wait_until_joined()
        for worker in self._workers:
            self._end(worker, gently=True)

    def kill(self) -> None:
        for worker in self._workers:
            worker.kill()

    def _launch(self, number: int) -> Worker:
        self._lives[number] += 1
        folder = self._folder / f"worker-{number}.{self._lives[number]}"
        return Worker(folder, self._settings, launcher=self._launcher)

    def _end(self, worker: Worker, gently: bool) -> None:
        if not worker.running:
            self.problems["workers that ended by themselves"] += 1
        elif gently and not _stops_cleanly(worker):
            self.problems[f"workers that did not exit 0 within {_STOP_SECONDS} s of SIGTERM"] += 1
        worker.kill()
        if "Traceback" in worker.log:
            self.problems["workers that logged a traceback"] += 1


def _stops_cleanly(worker: Worker) -> bool:
    try:
        return worker.stop(_STOP_SECONDS) == 0
    except TimeoutExpired:
        return False


def _wait_until_joined(worker: Worker) -> None:
    what = f"{worker.folder.name} to join"
    wait_until(lambda: '"assigned"' in worker.log or not worker.running, what, _JOIN_SECONDS)


def break_broker(broker: Broker, fault: Fault, kafka: Kafka, note: Note) -> None:
    """Returns once all replicas are in sync again: Kafka's promise holds for one broker down at a time."""
    time.sleep(fault.pause)
    note(f"{fault.kind} broker-{fault.victim} for {fault.seconds:.1f} s")
    {"kill": broker.kill, "stop": broker.stop, "freeze": broker.freeze}[fault.kind]()
    time.sleep(fault.seconds)
    if fault.kind == "freeze":
        broker.thaw()
    else:
        broker.start()
    wait_until(lambda: _in_sync(kafka), "the replicas to catch up")
    note(f"broker-{fault.victim} is back")


def _in_sync(kafka: Kafka) -> bool:
    try:
        topics = kafka.admin.list_topics(timeout=5).topics.values()
    except KafkaException:
        return False
    partitions = [partition for topic in topics for partition in topic.partitions.values()]
    return bool(partitions) and all(p.leader >= 0 and len(p.isrs) == len(p.replicas) for p in partitions)
