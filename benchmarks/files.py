"""`driftline run` on a large CSV, beside a plain script of csv, River's EWMean and json.

Both are whole processes that read the same file and write the same fields to a file of JSON Lines.
"""

import argparse
import csv
import json
import os
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

GAMMA = 0.05
KEYS = 1000
TIMES = ("ISO 8601", "epoch seconds")


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def plain_script(times: str, source: Path, target: Path) -> None:
    """A constant step and no interval: a lighter job than driftline's, and fewer digits to write."""
    from river.stats import EWMean

    means: defaultdict[str, Any] = defaultdict(lambda: EWMean(GAMMA))
    counts: defaultdict[str, int] = defaultdict(int)
    iso = times == TIMES[0]
    with source.open(newline="") as lines, target.open("w") as out:
        rows = csv.reader(lines)
        next(rows)
        for at, key, value in rows:
            mean = means[key]
            mean.update(float(value))
            counts[key] += 1
            estimate = {
                "tracker": "value",
                "key": key,
                "k": counts[key],
                "time": datetime.fromisoformat(at).timestamp() if iso else float(at),
                "estimate": [mean.get()],
                "lower": None,
                "upper": None,
                "step": [GAMMA],
            }
            out.write(json.dumps(estimate) + "\n")


def write_input(path: Path, rows: int, times: str) -> None:
    import numpy as np

    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("time,key,value\n")
        for start in range(0, rows, 10_000):
            numbers = np.arange(start, min(start + 10_000, rows))
            seconds = 1_767_225_600 + numbers // 10
            stamps = np.char.add(seconds.astype("M8[s]").astype(str), "Z") if times == TIMES[0] else seconds
            keys = random.integers(KEYS, size=len(numbers))
            values = 100 + 10 * np.sin(numbers / 1e5 + keys) + random.normal(size=len(numbers))
            columns = zip(stamps.tolist(), keys.tolist(), values.tolist(), strict=True)
            file.writelines(f"{at},host-{key},{value:.4f}\n" for at, key, value in columns)


def measure(command: list[str], output: Path, rows: int) -> Cost:
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *command], stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed.")
    with output.open("rb") as file:
        if (written := sum(1 for _ in file)) != rows:
            sys.exit(f"{' '.join(command)} wrote {written} estimates for {rows} rows.")
    output.unlink()
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def compare(folder: Path, rows: int, times: str, repeats: int) -> None:
    source, target = folder / "input.csv", folder / "output.jsonl"
    commands = {
        "plain script": [__file__, "--plain", times, str(source), str(target)],
        "`driftline run`": ["-m", "pipeline", "run", str(source), "--output", str(target)],
    }
    # A short run first, so that compiling, which happens once per install, is not timed.
    for count, turns in ((5000, 1), (rows, repeats)):
        write_input(source, count, times)
        runs = [[measure(command, target, count) for command in commands.values()] for _ in range(turns)]
    costs = [Cost(*map(statistics.median, zip(*own, strict=True))) for own in zip(*runs, strict=True)]
    for name, cost in zip(commands, costs, strict=True):
        print(
            f"| {times} | {name} | {cost.seconds:.1f} | {cost.cpu_seconds:.1f} | {cost.megabytes:.0f} "
            f"| {costs[0].seconds / cost.seconds:.1f} | {costs[0].cpu_seconds / cost.cpu_seconds:.1f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--repeats", type=int, default=1, help="runs of each, in turn; the median is shown")
    parser.add_argument("--plain", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.plain:
        plain_script(arguments.plain[0], *map(Path, arguments.plain[1:]))
        return
    print("| times | program | seconds | CPU seconds | peak MB | speed-up | speed-up by CPU |")
    print("|---|---|--:|--:|--:|--:|--:|")
    with TemporaryDirectory() as folder:
        for times in TIMES:
            compare(Path(folder), arguments.rows, times, arguments.repeats)


if __name__ == "__main__":
    main()
