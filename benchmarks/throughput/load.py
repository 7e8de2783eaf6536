"""The input: JSON observations on keys that come in random order."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

_START = 1_790_000_000
_TEN_FIELDS = (
    b'{"id":%d,"time":"%s.%03dZ","service":"checkout","region":"eu-west-1","method":"GET",'
    b'"path":"/cart/items","status":200,"bytes":%d,"cached":false,"value":%.4f}'
)


@dataclass(frozen=True)
class Load:
    records: int
    keys: int = 1000
    partitions: int = 4
    wide: bool = False  # Ten fields with an ISO time, in place of two numbers.

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        random = np.random.default_rng(0)
        index = np.arange(self.records)
        keys = random.permutation(index % self.keys)
        values = 100 + keys % 50 + np.sin(index / 200_000) + random.normal(size=self.records)
        names = [b"sensor-%d" % key for key in range(self.keys)]
        second = b""
        for n, (key, value) in enumerate(zip(keys.tolist(), values.tolist(), strict=True)):
            if not self.wide:
                yield names[key], b'{"time":%d.%03d,"value":%.4f}' % (_START + n // 1000, n % 1000, value)
                continue
            if n % 1000 == 0:
                second = f"{datetime.fromtimestamp(_START + n // 1000, UTC):%Y-%m-%dT%H:%M:%S}".encode()
            yield names[key], _TEN_FIELDS % (n, second, n % 1000, n % 9000, value)
