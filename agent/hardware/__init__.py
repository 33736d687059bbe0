"""The hardware that the agent models: a write queue, a punt channel, a bus and idle timers."""
