"""`driftline worker` as a process, the way an operator runs it."""

import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from tests.support.waiting import PATIENCE

DRIFTLINE = (sys.executable, "-m", "pipeline")


class Worker:
    """Starts at once. `launcher` replaces the `driftline` command, say with a script that injects a fault."""

    def __init__(
        self,
        folder: Path,
        settings: str,
        *flags: str,
        env: Mapping[str, str] | None = None,
        launcher: Sequence[str] = DRIFTLINE,
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.settings_file = folder / "settings.toml"
        self.settings_file.write_text(settings)
        command = [*launcher, "worker", str(self.settings_file), *flags]
        with (folder / "worker.log").open("ab") as log:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env={**os.environ, **(env or {})}
            )

    @property
    def log(self) -> str:
        return (self.folder / "worker.log").read_text(errors="replace")

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    def wait(self, timeout: float = PATIENCE) -> int:
        return self.process.wait(timeout)

    def stop(self, timeout: float = PATIENCE) -> int:
        """Send SIGTERM and return the exit code."""
        self.process.terminate()
        return self.wait(timeout)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def freeze(self) -> None:
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self.process.send_signal(signal.SIGCONT)
