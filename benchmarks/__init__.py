"""Speed targets, measured. Run one with `sudo .venv/bin/python -m benchmarks.NAME`."""

import tcamlab.testbed  # noqa: F401  (it sets gRPC up, and so comes first)
