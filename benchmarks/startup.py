"""How long `tcamlab run` takes to reach its prompt, and the memory that the network then has."""

import os
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from statistics import median

from benchmarks.common import TARGETS, TCAMLAB
from tcamlab.testbed.results.terminal import show, table

RUNS = 3
TOPOLOGIES = ("single:2", "fattree:4", "fattree:8")


def memory_mb(mark: str) -> float:
    """Of every process that inherited the mark. A shared page is split among those who share it."""
    total_kb = 0
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if mark.encode() in (process / "environ").read_bytes():
                words = (process / "smaps_rollup").read_text().split()
                total_kb += int(words[words.index("Pss:") + 1])
    return total_kb * 1024 / 1e6


def start(topo: str, target: str) -> tuple[float, float]:
    command, mark = [*TCAMLAB, "run", "--topo", topo, "--target", target], f"startup-{os.getpid()}"
    began = time.perf_counter()
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env={**os.environ, "TCAMLAB_BENCHMARK": mark},
    ) as testbed:
        assert testbed.stdout is not None
        next(line for line in testbed.stdout if line.startswith("Try `pingall`"))
        found = time.perf_counter() - began, memory_mb(mark)
        testbed.communicate("exit\n")
        return found


if __name__ == "__main__":
    rows = [
        (target, topo, *map(median, zip(*(start(topo, target) for _ in range(RUNS)), strict=True)))
        for target in TARGETS
        for topo in TOPOLOGIES
    ]
    show(table(("target", "topology", "ready, s", "memory, MB"), rows, f"Medians of {RUNS}"))
