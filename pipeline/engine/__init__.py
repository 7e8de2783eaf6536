"""Records in; estimates, diagnostics, dead letters and changed state out. Synchronous and deterministic."""
