"""Where a partition's log starts and ends, and where a group stands in it."""

from collections.abc import Collection

from aiokafka.protocol.admin import DeleteRecordsRequest

from pipeline.kafka.cluster import Cluster, Coordinator, TopicPartition
from pipeline.kafka.errors import UNKNOWN_TOPIC, check
from pipeline.kafka.protocol.group_offsets import Committed, OffsetFetchRequest, OffsetFetchResponse
from pipeline.kafka.protocol.list_offsets import EARLIEST, LATEST, ListOffsetsRequest, ListOffsetsResponse

READ_UNCOMMITTED, READ_COMMITTED = 0, 1

Ends = dict[TopicPartition, int]  # The offset after each partition's last record.


async def log_start(cluster: Cluster, place: TopicPartition) -> int:
    return await _list(cluster, place, EARLIEST, READ_UNCOMMITTED)


async def log_end(cluster: Cluster, place: TopicPartition, isolation: int = READ_COMMITTED) -> int:
    """Under READ_COMMITTED, the log ends where its first open transaction starts."""
    return await _list(cluster, place, LATEST, isolation)


async def first_since(cluster: Cluster, place: TopicPartition, milliseconds: int) -> int:
    """The first record with a timestamp as late as this, or else the end."""
    end = await log_end(cluster, place)  # Asked first, so that no record slips in between the answers.
    found = await _list(cluster, place, max(0, milliseconds), READ_COMMITTED)
    return end if found < 0 else found


async def log_ends(
    cluster: Cluster, places: Collection[TopicPartition], isolation: int = READ_COMMITTED
) -> Ends:
    """`log_end` in one request a broker. A partition that this fails for is asked about by itself."""
    ends: Ends = {}

    def read(response: ListOffsetsResponse) -> None:
        ends.update({place: offset for place, (code, offset) in response.partitions.items() if not code})

    def request_for(own: list[TopicPartition]) -> ListOffsetsRequest:
        epochs = {place: cluster.leader_epoch(place) for place in own}
        return ListOffsetsRequest(dict.fromkeys(own, LATEST), isolation, epochs)

    await cluster.ask_leaders(places, request_for, read)
    return {
        place: ends[place] if place in ends else await log_end(cluster, place, isolation) for place in places
    }


async def exists(cluster: Cluster, place: TopicPartition, beside: TopicPartition) -> bool:
    """Whether the leader of `beside` knows of a partition. Unlike metadata, this is cheap for any topic."""
    request = ListOffsetsRequest({place: LATEST}, READ_UNCOMMITTED)
    code: int = await cluster.ask(beside, request, lambda response: response.partitions[place][0])
    return code != UNKNOWN_TOPIC


async def trim(cluster: Cluster, place: TopicPartition, before: int) -> None:
    request = DeleteRecordsRequest([(place.topic, [(place.partition, before)])], 10_000)
    await cluster.ask(place, request, lambda response: check(response.topics[0][1][0][2], f"trim {place}"))


async def group_offsets(
    cluster: Cluster, group: str, places: Collection[TopicPartition]
) -> dict[TopicPartition, Committed]:
    """The partitions for which the group has committed an offset."""
    action = f"read the offsets of the group {group}"

    def read(response: OffsetFetchResponse) -> dict[TopicPartition, Committed]:
        check(response.error_code, action)  # Such an error comes with no partitions, as if none had offsets.
        for code in {code for code, _ in response.partitions.values()} - {UNKNOWN_TOPIC}:
            check(code, action)
        return {place: found for place, (_, found) in response.partitions.items() if found.offset >= 0}

    return await cluster.ask(Coordinator.of_group(group), OffsetFetchRequest(group, places), read)


async def _list(cluster: Cluster, place: TopicPartition, when: int, isolation: int) -> int:
    def read(response: ListOffsetsResponse) -> int:
        code, offset = response.partitions[place]
        check(code, f"list the offsets of {place}")
        return offset

    return await cluster.ask(place, ListOffsetsRequest({place: when}, isolation), read)
