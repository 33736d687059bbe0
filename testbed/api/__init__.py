"""The Python API: `run` for experiments and scenarios, and `Testbed` for a running network."""
