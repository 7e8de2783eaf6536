"""The Kafka service: membership, each partition's life cycle, transactions, the changelog and topics."""
