"""Files: reading what people save, and writing results, state and plots."""
