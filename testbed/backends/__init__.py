"""The ways to run a network: in memory on the virtual or the wall clock, or on Mininet."""
