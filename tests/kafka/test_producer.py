import pytest
from aiokafka.protocol.produce import ProduceRequest

from pipeline.kafka.cluster import TopicPartition
from pipeline.kafka.producer import OneBatch


@pytest.mark.parametrize("version", range(3, 8))
def test_the_quick_request_is_aiokafkas_byte_for_byte(version):
    versions = {ProduceRequest.API_KEY: (0, version)}
    plain = ProduceRequest("id", -1, 10_000, [("topic", [(2, b"batch")])])
    quick = OneBatch("id", TopicPartition("topic", 2), b"batch")
    assert quick.prepare(versions).encode() == plain.prepare(versions).encode()
