"""An output partition has no leader just when its transaction ends. Kafka 4.4 then drops its marker."""

import pytest
from confluent_kafka.admin import NewTopic

from deploy.local_kafka import free_port
from tests.support.broker import local_cluster
from tests.support.topics import Kafka
from tests.support.waiting import wait_until
from tests.worker.saboteur import is_frozen, launcher
from tests.worker.service import Service, events, walks

pytestmark = pytest.mark.kafka

ONE_COPY = {
    "default.replication.factor": 1,
    "min.insync.replicas": 1,
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.replication.factor": 1,
}


def test_dropped_markers_lose_and_double_nothing(tmp_path, start_worker):
    """One outage serves three workers: one commits and lives, one commits and dies, one dies before that."""
    records = walks(300)
    with local_cluster(2, controllers=[free_port()], properties=ONE_COPY) as cluster:
        steady, fragile = cluster.brokers
        fragile.stop()  # So that all else is created on the other.
        client = Kafka(steady.address)
        services = [Service(client, tmp_path, partitions=1) for _ in range(3)]
        for service in services:
            service.session_ms = 30_000
            service.catch_up()
            client.delete_topics(service.output())
        fragile.start()
        for service in services:
            output = NewTopic(service.output(), 1, replica_assignment=[[1]])
            client.admin.create_topics([output])[service.output()].result()
            service.feed(records[:100])
        at_offsets = launcher("SIGSTOP", "before", "TxnOffsetCommitRequest")
        survivor, committer, victim = workers = [
            start_worker(s.settings, launcher=at_offsets) for s in services
        ]
        wait_until(lambda: all(map(is_frozen, workers)))

        fragile.stop()
        victim.kill()
        client.producer(
            {"transactional.id": f"{services[2].group}.:{services[2].topic}:0"}
        ).init_transactions()
        survivor.thaw()
        committer.thaw()
        wait_until(lambda: all(client.committed(s.group, s.topic) == 100 for s in services[:2]))
        committer.kill()
        fragile.start()

        services[1].session_ms = 3000
        services[0].assert_exact(records[:100])
        assert events(survivor, "wrote markers that the broker had dropped")
        for service in services[1:]:
            assert wait_until(lambda s=service: client.end_offsets(s.output(), stable=True)) == {0: 0}
        # The committer's successors die too: one as it begins to mend, and one just before the end.
        for request in ("AddPartitionsToTxnRequest", "EndTxnRequest"):
            assert (
                start_worker(services[1].settings, launcher=launcher("SIGKILL", "before", request)).wait()
                == -9
            )
            assert client.end_offsets(services[1].output(), stable=True) == {0: 0}
        for service in services:
            service.feed(records[100:])
        for service in services[1:]:
            service.catch_up()
        for service in services:
            service.assert_exact(records)
