"""One broker's process, which can be killed, frozen and started again on the same data."""

import random
import re
import signal
import socket
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from deploy.local_kafka.jars import KafkaUnavailable, class_path, program

HOST = "127.0.0.1"
# Starts in half the time and leaves the cores to the code under test, but moves data more slowly.
QUICK_JVM = ("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Xms128m", "-Xmx768m")
_STARTED = re.compile(rb"Kafka Server started|\[KafkaServer id=\d+\] started")
_handed_out: set[int] = set()


def is_free(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError:
            return False
    return True


def free_port() -> int:
    """A port below those of outgoing connections, one of which could take it while its broker is down."""
    while True:
        port = random.SystemRandom().randrange(20_000, 32_000)
        if port not in _handed_out and is_free(port):
            _handed_out.add(port)
            return port


def java_command(jvm: Sequence[str], version: str) -> list[str]:
    logs = "-Dorg.slf4j.simpleLogger.showDateTime=true"
    return [program("java"), *jvm, logs, "-cp", class_path(version=version)]


class Broker:
    def __init__(
        self, folder: Path, port: int, properties: Mapping[str, object], java: Sequence[str]
    ) -> None:
        self.address = f"{HOST}:{port}"
        self.log = folder / "broker.log"
        self._data = folder / "data"
        self._file = folder / "server.properties"
        self._java = java
        self._process: subprocess.Popen[bytes] | None = None
        self._log_start = 0
        folder.mkdir(parents=True, exist_ok=True)
        lines = {**properties, "log.dirs": self._data.resolve()}.items()
        self._file.write_text("".join(f"{name}={value}\n" for name, value in lines))

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    @property
    def pid(self) -> int:
        assert self._process, "The broker has not been started."
        return self._process.pid

    def format(self, cluster_id: str, options: Sequence[str]) -> None:
        if (self._data / "meta.properties").exists():
            return
        command = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster_id}", "-c", str(self._file)]
        tool = subprocess.run([*self._java, *command, *options], capture_output=True, text=True)
        if tool.returncode:
            raise KafkaUnavailable(f"Kafka, which needs Java 17 or later, said:\n{tool.stderr[-2000:]}")

    def launch(self) -> None:
        """Start the process without waiting: a broker of several is not ready until a majority is up."""
        assert not self.running, "The broker is already running."
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            command = [*self._java, "kafka.Kafka", str(self._file)]
            self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def wait_until_ready(self, timeout: float = 240) -> None:
        deadline = time.monotonic() + timeout
        while not _STARTED.search(said := self._said()):
            if not self.running or time.monotonic() > deadline:
                ending = said[-3000:].decode(errors="replace")
                raise KafkaUnavailable(f"The broker at {self.address} did not start. Its log ends:\n{ending}")
            time.sleep(0.1)

    def start(self) -> None:
        self.launch()
        self.wait_until_ready()

    def stop(self, timeout: float = 60) -> None:
        """An orderly shutdown, as in a rolling restart."""
        if self._process:
            self._process.terminate()
            self.thaw()
            try:
                self._process.wait(timeout)
            except subprocess.TimeoutExpired:
                self.kill()

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()

    def restart(self) -> None:
        self.kill()
        self.start()

    def freeze(self) -> None:
        """Connections stay open and nothing answers, as in a long pause or a network partition."""
        if self._process:
            self._process.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        if self._process:
            self._process.send_signal(signal.SIGCONT)

    def _said(self) -> bytes:
        """Its log since it was last launched."""
        with self.log.open("rb") as log:
            log.seek(self._log_start)
            return log.read()
