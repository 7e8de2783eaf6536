"""Store a sample of the state file, with the estimates that must follow from it.

Run `python tests/files/stored_state/make.py NAME` when a release changes the format. Never remake or edit
the sample of a released format: every later release has to open it.
"""

import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from pipeline.cli import main

SETTINGS = """\
[[tracker]]
name = "mean"
step = { kind = "constant", gamma = 0.1 }
ttl = 3600

[[tracker]]
name = "p90"
gain = { kind = "quantile", level = 0.9 }

[[tracker]]
name = "ar"
gain = { kind = "ar", order = 2 }
step = { kind = "static", scale = 1.0 }
"""


def make(folder):
    folder.mkdir(exist_ok=True)
    values = np.random.default_rng(0).normal(5, 1, 204).round(3)
    header, *rows = ["time,key,value\n", *(f"{n},{'aé'[n % 2]},{value}\n" for n, value in enumerate(values))]
    (folder / "settings.toml").write_text(SETTINGS)
    (folder / "next.csv").write_text(header + "".join(rows[200:]), encoding="utf-8")
    with TemporaryDirectory() as scratch:
        first, state = Path(scratch, "first.csv"), Path(scratch, "state")
        first.write_text(header + "".join(rows[:200]), encoding="utf-8")
        flags = ["--config", str(folder / "settings.toml"), "--state", str(state)]
        flags += ["--output", str(folder / "expected.jsonl")]
        assert main(["run", str(first), *flags]) == 0
        shutil.copyfile(state, folder / "state.bin")
        assert main(["run", str(folder / "next.csv"), *flags]) == 0


if __name__ == "__main__":
    make(Path(__file__).parent / sys.argv[1])
