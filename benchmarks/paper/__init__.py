"""The paper's claims, checked by experiment: `python -m benchmarks.paper`."""
