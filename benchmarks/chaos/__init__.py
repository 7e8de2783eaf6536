"""Kills, freezes and restarts workers and brokers under load, then checks every estimate."""
