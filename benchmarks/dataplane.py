"""The engine beside BMv2: TCP throughput, and packets a second with a large table."""

import asyncio
import time
from itertools import cycle, islice
from pathlib import Path
from random import Random
from statistics import median

from benchmarks.common import TARGETS
from tcamlab.core import frames, program
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.rules import Change, Op
from tcamlab.testbed.backends.live.network import LiveNetwork
from tcamlab.testbed.cli.prompt.iperf import iperf
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.results.terminal import show, table

RULES, FLOWS = 2000, 1000
OFFERED = (5_000, 10_000, 20_000, 40_000, 80_000, 120_000)


async def tcp_mbps(target: str) -> float:
    async with LiveNetwork(NetworkOptions(topo="single:2"), target=target) as network:
        hosts = network.cabling.mininet.hosts
        return median([await asyncio.to_thread(iperf, hosts[0], hosts[1], 3) for _ in range(3)])


async def packets_per_s(target: str) -> float:
    """The best delivered rate, since a switch that is swamped may deliver less."""
    options = NetworkOptions(topo="single:2", profile="ideal", controller=None)
    rng = Random(1)
    # Eight different masks, as in a small access list.
    matches = [
        {
            "ipv4_dst": f"172.{16 + n // 256}.{n % 256}.0/{rng.choice((24, 28))}",
            **rng.choice(({}, {"ip_proto": 17})),
            **rng.choice(({}, {"l4_dst": frames.DISCARD_PORT})),
        }
        for n in range(RULES)
    ]
    traffic = [
        frames.udp_headers("10.0.0.1", f"172.{16 + n // 256}.{n % 256}.1", 18) + bytes(18)
        for n in rng.sample(range(RULES), FLOWS)
    ]
    async with LiveNetwork(options, target=target) as network:
        client = await network.client("s1")
        await client.write(
            Change(Op.INSERT, program.rule(program.forward(2), priority=1 + n, **match))
            for n, match in enumerate(matches)
        )
        counters = Path(f"/proc/{network.cabling.pid('h2')}/net/dev")

        def received() -> int:
            [line] = [each for each in counters.read_text().splitlines() if "h2-eth0" in each]
            return int(line.split()[2])

        send, stream, best = network.nic("h1").send, cycle(traffic), 0.0
        for rate in OFFERED:
            before, start, sent = received(), time.perf_counter(), 0
            while (elapsed := time.perf_counter() - start) < 1.5:
                for frame in islice(stream, min(200, max(0, int(elapsed * rate) - sent))):
                    send(frame)
                    sent += 1
                time.sleep(0.0002)
            best = max(best, (received() - before) / (time.perf_counter() - start))
            await asyncio.sleep(0.5)
        return best


if __name__ == "__main__":
    rows = [(t, run_live(tcp_mbps(t)), run_live(packets_per_s(t))) for t in TARGETS]
    columns = "target", "TCP, Mbit/s", f"packets/s, {RULES} rules"
    show(table(columns, rows))
