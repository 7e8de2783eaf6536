"""The worker's speed, delay and memory beside Kafka Streams and Quix Streams, on one real broker."""
