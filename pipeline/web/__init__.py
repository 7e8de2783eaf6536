"""What driftline serves over HTTP: a worker's metrics and health, and the dashboard."""
