"""The paper's assumptions, watched on live data."""
