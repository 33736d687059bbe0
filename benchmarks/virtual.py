"""The virtual clock's speed: steady flows on a fat tree, and new ones on 516 switches."""

import time
from tempfile import TemporaryDirectory

from tcamlab.testbed import Scenario, Traffic, run
from tcamlab.testbed.results.terminal import show, table

FLOWS, PACKETS_PER_S, SECONDS = 100, 200, 10


def seconds(what: Scenario | str, **settings: object) -> float:
    with TemporaryDirectory() as out:
        start = time.perf_counter()
        run(what, out=out, **settings)
        return time.perf_counter() - start


if __name__ == "__main__":
    traffic = Traffic(flows=FLOWS, packets_per_s=PACKETS_PER_S, arrivals_per_s=10_000)
    steady = seconds(Scenario(topo="fattree:4", duration_s=SECONDS, traffic=(traffic,)))
    setup = seconds("flow-setup", k=12, routing="fabric", profile="software", duration_s=SECONDS)
    rows = [
        ("Steady flows on fattree:4, packets/s", FLOWS * PACKETS_PER_S * SECONDS / steady),
        (f"{SECONDS} s of flow-setup at K = 12, s", setup),
    ]
    show(table(("case", "result"), rows))
