"""What the parts of a running worker share."""

from dataclasses import dataclass

from pipeline.kafka.cluster import Cluster
from pipeline.kafka.membership import Membership
from pipeline.kafka.settings import KafkaSettings
from pipeline.kafka.status import WorkerStatus
from pipeline.kafka.topics import Layout


@dataclass
class Surroundings:
    cluster: Cluster
    settings: KafkaSettings
    membership: Membership
    status: WorkerStatus
    layout: Layout
    """Replaced whenever the topics are surveyed."""
    attended: bool
    """Somebody is waiting for the exit code, so a lasting refusal should end the worker."""
