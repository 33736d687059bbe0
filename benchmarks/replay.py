"""`tcamlab replay` from start to finish: packets a second, and memory at ten times the length."""

import json
import os
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from random import Random

from benchmarks.common import TCAMLAB
from tcamlab.testbed.results.terminal import show, table
from tcamlab.testbed.traffic import datagrams

FLOWS, PACKETS_PER_S = 1000, 5000


def write_capture(path: Path, packets: int) -> None:
    """Zipf traffic at the rate of SmartTime's data-centre trace."""
    frames = [datagrams.synthetic_headers(number) for number in range(FLOWS)]
    weights = [1 / rank for rank in range(1, FLOWS + 1)]
    with path.open("wb") as file:
        file.write(struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1))
        for second in range(packets // PACKETS_PER_S):
            for n, frame in enumerate(Random(second).choices(frames, weights, k=PACKETS_PER_S)):
                micros = n * 1_000_000 // PACKETS_PER_S
                file.write(struct.pack("<4I", second, micros, len(frame), len(frame)) + frame)


def replay(path: Path, folder: Path, entries: int) -> tuple[object, ...]:
    command = [*TCAMLAB, "replay", str(path), "--profile=ideal", f"--tcam-size={entries}", "--json"]
    start = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, cwd=folder
    ) as run:
        assert run.stdout is not None
        [row] = json.load(run.stdout)["rows"]
        peak_mb = os.wait4(run.pid, 0)[2].ru_maxrss / 1024
    rate = row["packets"] / (time.perf_counter() - start)
    return path.name, entries, row["packets"], row["misses"], rate, peak_mb


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        rows = [replay(Path(path).resolve(), Path(name), 750) for path in sys.argv[1:]]
        for packets in (300_000, 3_000_000):
            write_capture(capture := Path(name, "generated.pcap"), packets)
            rows.append(replay(capture, Path(name), 1792))
    show(table(("capture", "entries", "packets", "misses", "packets/s", "peak MB"), rows))
