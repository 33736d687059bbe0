"""What a timeout policy costs the controller (SmartTime, section 6.2), in real time.

First the paper's five scenarios: round trips through one `software` switch, in one process with its
controller. Then the time that a policy takes for a new flow, as a TCAM of 1,000 fills.
"""

import asyncio
import time
from collections.abc import Hashable
from random import Random
from statistics import fmean

from tcamlab.controller import DROP, ControllerOptions, Install, Removal, rule
from tcamlab.controller.timeouts import policy_factory
from tcamlab.core.clock.live_loop import run_live
from tcamlab.testbed.backends.wall import WallNetwork
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.results.terminal import show, table
from tcamlab.testbed.traffic.pings import Pinger

PINGS, HOSTS, ENTRIES = 600, 40, 200


async def round_trip_ms(policy: str, *, misses: bool, is_full: bool = False) -> float:
    """The mean without the top and bottom tenths. To miss, each ping is between another pair."""
    options = NetworkOptions(
        topo=f"single:{HOSTS}",
        profile="software",
        tcam_size=ENTRIES if is_full else None,
        controller=ControllerOptions(timeouts=policy),
    )
    async with WallNetwork(options) as network:
        await network.announce_hosts()
        if is_full:  # to the threshold, but for two entries: each new rule then evicts one
            fillers = (rule(DROP, ipv4_dst=n) for n in range(int(0.95 * ENTRIES) - 2))
            await network.controller.apply([Install("s1", each) for each in fillers])
        pairs = [(f"h{a}", f"h{b}") for a in range(1, HOSTS + 1) for b in range(1, a)]
        pinger, trips = Pinger(network), []
        for pair in pairs[:PINGS] if misses else pairs[:1] * PINGS:
            trips.append(await pinger.ping(*pair) or float("inf"))
            await asyncio.sleep(0.005)
    return fmean(sorted(trips)[PINGS // 10 : -PINGS // 10])


def decision_us(name: str) -> tuple[float, float]:
    """For each of 2,000 new flows: until the policy begins to evict, and from then on."""
    policy, times = policy_factory(name)(1000, Random(1)), ([], [])
    for flow in range(2000):
        start = time.perf_counter()
        policy.timeout(flow)
        policy.installed.add(flow)
        policy.occupancy = len(policy.installed)
        victim: Hashable | None = policy.victim()
        if victim is not None:
            policy.installed.discard(victim)
            policy.removed(victim, Removal(1, 0, 0, evicted=True))
        times[victim is not None].append(1e6 * (time.perf_counter() - start))
    return fmean(times[0]), fmean(times[1])


if __name__ == "__main__":
    scenarios = [
        ("static, all hits", "static:100ms", False, False, 0.174),
        ("static, all misses", "static:100ms", True, False, 1.712),
        ("smarttime, all hits", "smarttime", False, False, 0.176),
        ("smarttime, all misses", "smarttime", True, False, 1.749),
        ("smarttime, evictions", "smarttime", True, True, 1.897),
    ]
    rows = [
        (name, min(run_live(round_trip_ms(p, misses=m, is_full=f)) for _ in range(3)), published)
        for name, p, m, f, published in scenarios
    ]
    show(table(("scenario", "round trip, ms; best of 3", "the paper's"), rows))
    names = "random:5s", "smarttime", "smarttime:fifo", "steered"
    show(table(("policy", "µs a flow", "with an eviction"), [(n, *decision_us(n)) for n in names]))
