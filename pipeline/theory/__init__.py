"""The paper's error bounds, and the simulated models on which they can be watched."""
