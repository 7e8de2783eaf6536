"""What the tests and benchmarks use to drive a real broker and real worker processes."""
