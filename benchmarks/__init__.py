"""Speed targets, measured. Run one with `sudo .venv/bin/python -m benchmarks.NAME`."""

import os

os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
