"""The trackers under test, and a steady stream of observations for them."""

import random
import threading
import time

from benchmarks.chaos.plan import SESSION_SECONDS
from pipeline import gains
from tests.support.topics import Kafka, send
from tests.support.waiting import PATIENCE

PARTITIONS = 4
GAINS = {"mean": gains.Mean(), "p90": gains.Quantile(level=0.9), "region": gains.Mean()}
REKEYED = "region"
_HOSTS, _REGIONS = 200, 7
_BAD_SHARE = 0.01


def settings(address: str, group: str, topic: str) -> str:
    return f"""
        [kafka]
        bootstrap_servers = "{address}"
        group_id = "{group}"
        session_timeout_ms = {SESSION_SECONDS * 1000}

        [[tracker]]
        name = "mean"
        topic = "{topic}"

        [[tracker]]
        name = "p90"
        topic = "{topic}"
        gain = {{ kind = "quantile", level = 0.9 }}

        [[tracker]]
        name = "region"
        topic = "{topic}"
        key = "region"
    """


def produce_until(stop: threading.Event, kafka: Kafka, topic: str, seed: int, per_second: int) -> None:
    """Each region's observations come from every partition. A few have no value, and must be dead letters."""
    dice = random.Random(seed)
    producer = kafka.producer({"linger.ms": 100, "request.timeout.ms": 5000})
    start, sent = time.monotonic(), 0
    while not stop.wait(0.02):
        while sent < (time.monotonic() - start) * per_second:
            host = dice.randrange(_HOSTS)
            payload: dict[str, object] = {"region": f"region-{host % _REGIONS}"}
            if dice.random() > _BAD_SHARE:
                payload["value"] = dice.gauss(host % 10 + sent / 5000, 1)
            send(producer, topic, f"host-{host}", payload)
            sent += 1
        producer.poll(0)
    if producer.flush(PATIENCE):
        raise TimeoutError("The cluster did not take all of the load.")
