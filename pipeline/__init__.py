"""Track a drifting parameter, one observation at a time."""
