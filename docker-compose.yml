# `docker compose up --build`, then open http://localhost:8400. Kafka is at localhost:9092.
# Nothing here has a login, so ports are published on loopback only.

x-driftline: &driftline
  build:
    context: .
    dockerfile: deploy/Dockerfile
  depends_on:
    topic:
      condition: service_completed_successfully
  volumes:
    - ./deploy/demo.toml:/etc/driftline/settings.toml:ro
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: on-failure

services:
  kafka:
    image: &kafka-image apache/kafka:4.1.1
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: CONTAINERS
      KAFKA_LISTENERS: CONTAINERS://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: CONTAINERS://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTAINERS:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      # Kafka's own topics expect three brokers.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      # The demo data never ends.
      KAFKA_LOG_RETENTION_HOURS: 6
      KAFKA_LOG_ROLL_HOURS: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 15s
      timeout: 30s
      retries: 10

  # A worker creates its own topics, but not its input.
  topic:
    image: *kafka-image
    depends_on:
      kafka:
        condition: service_healthy
    command: >-
      /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092
      --create --if-not-exists --topic requests --partitions 4

  demo-data:
    <<: *driftline
    command: >-
      simulate --model latency --drift jumps --keys 8 --rate 10 --endless
      --kafka kafka:19092 --topic requests

  worker:
    <<: *driftline
    command: worker /etc/driftline/settings.toml
    deploy:
      replicas: 2
    stop_grace_period: 40s
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:9400/readyz')"]
      interval: 10s
      timeout: 5s
      start_period: 30s

  dashboard:
    <<: *driftline
    command: dashboard /etc/driftline/settings.toml --listen 0.0.0.0:8400
    ports: ["127.0.0.1:8400:8400"]
