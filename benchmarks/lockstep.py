"""How quickly a user's controller is checked on the virtual clock, against the wall clock."""

import json
import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from tcamlab.testbed import Scenario
from tcamlab.testbed.network.lockstep.fork_server import fork_server
from tcamlab.testbed.results.terminal import show, table
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.scenario.experiment import measure

SCRIPTS = Path(__file__).parents[1] / "scripts"
EXAMPLE = SCRIPTS / "hasty.toml"
CHECKS, RUNS = 5, 20


def check_s(scenario: Path, *flags: str) -> float:
    """Return the real time of the whole command, from its start to its report."""
    with TemporaryDirectory() as out:
        words = [Path(sys.executable).with_name("tcamlab"), "check", scenario, "--json", *flags]
        start = time.perf_counter()
        done = subprocess.run([*words, "--out", out], capture_output=True)
        seconds = time.perf_counter() - start
    assert json.loads(done.stdout)["rows"]
    return seconds


def further_run() -> tuple[float, float]:
    """Return the model time and the median real time of a recorded run, once imports are paid."""
    scenario, times = Scenario.read(EXAMPLE), []
    assert scenario.command is not None
    with fork_server(*scenario.command, seed=1), TemporaryDirectory() as out:
        for number in range(1 + RUNS):
            lab, start = Lab(trace=Path(out, str(number))), time.perf_counter()
            lab.run(measure(scenario, lab))
            times.append(time.perf_counter() - start)
    return lab.model_s, statistics.median(times[1:])


def sleeper(folder: Path) -> Path:
    """Write the example with ten minutes' sleep before its update, and a packet a second."""
    source = (SCRIPTS / "hasty_controller.py").read_text()
    (folder / "hasty_controller.py").write_text(source.replace("sleep(2)", "sleep(600)"))
    scenario = EXAMPLE.read_text().replace("duration_s = 3", "duration_s = 603")
    (path := folder / EXAMPLE.name).write_text(scenario.replace("= 100", "= 1"))
    return path


if __name__ == "__main__":
    model_s, real_s = further_run()
    with TemporaryDirectory() as folder:
        asleep_s = check_s(sleeper(Path(folder)))
    rows = [
        ("The README's example, s", statistics.median(check_s(EXAMPLE) for _ in range(CHECKS))),
        ("On the wall clock, s", check_s(EXAMPLE, "--clock", "wall")),
        ("A further run: model time, s", model_s),
        ("A further run: real time, s", real_s),
        ("A further run: model time over real time", model_s / real_s),
        ("The example with ten minutes' sleep, s", asleep_s),
    ]
    show(table(("case", "result"), rows))
