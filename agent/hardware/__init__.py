"""The hardware that the agent plays: a write queue, a punt channel, a bus and idle timers."""
