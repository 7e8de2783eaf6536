"""Quix Streams keeping one constant-step mean per key, exactly once.

Arguments: ADDRESS GROUP INPUT OUTPUT COMMIT_MS. State goes to the current folder.
"""

import gc
import math
import sys
from datetime import datetime
from typing import Any

from quixstreams import Application, State, message_context  # type: ignore[import-not-found]

STEP = 0.05
HALF_WIDTH = 1.96 * math.sqrt(STEP / (2 - STEP))


def update(observation: dict[str, Any], key: str, _timestamp: int, _headers: object, state: State) -> object:
    value, time = observation["value"], observation["time"]
    k, estimate = state.get("mean", (0, value))
    k, estimate = k + 1, estimate + STEP * (value - estimate)
    state.set("mean", (k, estimate))
    source = message_context()
    return {
        "tracker": "mean",
        "key": key,
        "k": k,
        "time": datetime.fromisoformat(time).timestamp() if isinstance(time, str) else time,
        "estimate": [estimate],
        "lower": [estimate - HALF_WIDTH],
        "upper": [estimate + HALF_WIDTH],
        "step": [STEP],
        "topic": source.topic,
        "partition": source.partition,
        "offset": source.offset,
    }


def main(address: str, group: str, source: str, sink: str, commit_ms: str) -> None:
    application = Application(
        address,
        consumer_group=group,
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        commit_interval=int(commit_ms) / 1000,
        consumer_poll_timeout=0.01,
        consumer_extra_config={"fetch.queue.backoff.ms": 10},
        producer_extra_config={"linger.ms": 20},
        loglevel="WARNING",
    )
    observations = application.dataframe(application.topic(source, key_deserializer="str"))
    estimates = observations.apply(update, stateful=True, metadata=True)
    estimates.to_topic(application.topic(sink, key_serializer="str"))
    gc.freeze()
    gc.set_threshold(100_000)
    application.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
