"""What the record of events costs, in time and in memory."""

import resource
import time
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

from tcamlab.testbed import Scenario, Traffic
from tcamlab.testbed.results.terminal import show, table
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.scenario import experiment as scenario

RUNS = 5


def measure(duration_s: float, is_recorded: bool) -> tuple[float, float, int]:
    """Processor seconds, peak megabytes and events. Every packet finds that its rules have gone."""
    flows = Traffic(flows=200, packets_per_s=2)
    case = Scenario(
        topo="fattree:4", timeouts="static:100ms", traffic=(flows,), duration_s=duration_s
    )
    with TemporaryDirectory() as folder:
        lab, start = Lab(trace=Path(folder) if is_recorded else None), time.process_time()
        lab.run(scenario.measure(case, lab))
        seconds = time.process_time() - start
        events = sum(1 for path in Path(folder).glob("*.jsonl") for _ in path.open())
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, events


def main() -> None:
    cases = [(5, False), (5, True)] * RUNS + [(50, False), (50, True)]
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        results = pool.starmap(measure, cases, chunksize=1)
    best = {
        case: min(r for c, r in zip(cases, results, strict=True) if c == case) for case in cases
    }
    columns = "model seconds", "recorded", "processor seconds", "peak MB", "events"
    show(table(columns, [(*case, *result) for case, result in best.items()]))


if __name__ == "__main__":
    main()
