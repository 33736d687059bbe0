"""The port numbers that have a fixed meaning on a switch."""

CPU_PORT = 255
"""The port that leads to the controller, unless a network chooses another."""
LAST_PORT = 510
"""The highest usable port number: v1model has 9 bits for a port, and drops at 511."""
