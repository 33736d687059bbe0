"""Our learning switch beside a plain finsy one, under `tcamlab load`; and memory in overload."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.common import TCAMLAB, resident_mb
from tcamlab.testbed.results.terminal import show, table

SWITCHES = 16
BUSY = str(Path(__file__).with_name("busy_app.py"))


def under_load(controller: Callable[[str], list[str]], *load: str) -> tuple[Any, list[float]]:
    """The load generator's row, and the controller's memory each second."""
    command = [*TCAMLAB, "load", "--listen", "127.0.0.1:0", f"--switches={SWITCHES}", "--json"]
    pipes: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, *load], **pipes) as generator:
        address = generator.stderr.readline().split()[-1]
        quiet: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(controller(address), **quiet) as process:
            memory = []
            while generator.poll() is None:
                memory.append(resident_mb(process.pid))
                time.sleep(1)
            process.terminate()
        return json.load(generator.stdout)["rows"][0], memory


def ours(*flags: str, app: str = "learning") -> Callable[[str], list[str]]:
    command = [*TCAMLAB, "controller", "--app", app, "--profile", "ideal", *flags]
    return lambda address: [*command, f"{address}@1-{SWITCHES + 1}"]


def baseline(address: str) -> list[str]:
    return [sys.executable, "-m", "benchmarks.finsy_learning", address, str(SWITCHES + 1)]


if __name__ == "__main__":
    controllers = {
        "finsy": baseline,
        "ours, in one process": ours(),
        "ours, 1 worker": ours("--workers=1"),
        "ours, 2 workers": ours("--workers=2"),
    }
    found = {name: under_load(each, "--duration=8")[0] for name, each in controllers.items()}
    base = found["finsy"]["requests_per_s"]
    rows = [
        (name, row["requests_per_s"], row["updates_per_s"], row["requests_per_s"] / base)
        for name, row in found.items()
    ]
    show(table(("controller", "requests/s", "rules/s", "times finsy"), rows))

    busy = [under_load(ours(f"--workers={n}", app=BUSY), "--duration=8")[0] for n in (0, 1, 2)]
    rates = [row["requests_per_s"] for row in busy]
    scaling = [(workers, rate, rate / rates[1]) for workers, rate in enumerate(rates)]
    show(table(("workers, at 1 ms a packet", "requests/s", "times one"), scaling))

    slow = ours("--request-cost-ms=1")
    row, memory = under_load(slow, "--duration=30", "--rate=2000", "--rates=skewed", "--flows=16")
    show(
        f"offered {row['offered_per_s']:.0f}/s, answered {row['requests_per_s']:.0f}/s: "
        f"{memory[len(memory) // 2]:.1f} MB halfway, {memory[-1]:.1f} MB at the end"
    )
