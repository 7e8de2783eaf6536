"""Fixtures for tests that need a real Kafka. `pytest -m "not kafka"` leaves those tests out."""

import os

import pytest

from tests.support.broker import local_cluster
from tests.support.topics import Kafka
from tests.support.worker import Worker


def pytest_configure(config):
    config.addinivalue_line("markers", "kafka: needs a real broker")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"kafka", "private_broker", "secured"} & set(getattr(item, "fixturenames", ())):
            item.add_marker("kafka")


@pytest.fixture(scope="session")
def kafka():
    """The address of a broker that all tests share: the one in DRIFTLINE_TEST_KAFKA, else a local one."""
    if address := os.environ.get("DRIFTLINE_TEST_KAFKA"):
        yield address
    else:
        with local_cluster() as cluster:
            yield cluster.address


@pytest.fixture(scope="session")
def client(kafka):
    """Creates, writes and reads topics on the shared broker."""
    return Kafka(kafka)


@pytest.fixture(scope="session")
def _private_cluster():
    with local_cluster() as cluster:
        yield cluster


@pytest.fixture
def private_broker(_private_cluster):
    """A broker that the test may kill, freeze and restart, and may leave in any state."""
    [broker] = _private_cluster.brokers
    if not broker.running:
        broker.start()
    yield broker
    broker.thaw()


@pytest.fixture
def start_worker(tmp_path):
    """Starts `driftline worker` on the text of a settings file. Kills what still runs at the end."""
    workers = []

    def start(settings, *flags, **options):
        workers.append(Worker(tmp_path / f"worker-{len(workers)}", settings, *flags, **options))
        return workers[-1]

    yield start
    for worker in workers:
        worker.kill()
        print(f"--- {worker.folder.name} ---\n{worker.log[-8000:]}")  # Shown only if the test failed.
