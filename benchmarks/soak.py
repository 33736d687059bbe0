"""Ten minutes of flow churn and link flaps: `python -m benchmarks.soak [SECONDS [TARGET]]`.

Memory must stay flat, and every lost packet must be in a named counter or on a failed link. The
kernel counts the frames that an interface could not send for lack of a carrier.
"""

import asyncio
import re
import subprocess
import sys
from pathlib import Path
from random import Random

from benchmarks.common import resident_mb
from tcamlab.agent.linux import netns
from tcamlab.controller import ControllerOptions
from tcamlab.core.clock.live_loop import run_live
from tcamlab.testbed.backends.live.cabling import PANEL
from tcamlab.testbed.backends.live.network import LiveNetwork
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.results.terminal import show, table
from tcamlab.testbed.traffic import datagrams

PACKETS_PER_S, FLOWS_PER_S, FLAP_S = 400, 40, 3


def lost_on_links(network: LiveNetwork) -> int:
    lost = 0
    for node in network.topology.switches:
        for line in Path(f"/proc/{network.cabling.pid(node)}/net/dev").read_text().splitlines()[2:]:
            lost += int(line.split()[12])
    # A frame can also be inside the patch panel, with its way out gone, as a link is being cut.
    with netns.entered(network.cabling.pid(PANEL)):
        listing = subprocess.check_output(["tc", "-s", "actions", "list", "action", "mirred"])
    return lost + sum(map(int, re.findall(rb"overlimits (\d+)", listing)))


async def soak(seconds: float, target: str) -> bool:
    controller = ControllerOptions.check({"mazu": "all"}, "soak")
    values = {"topo": "leafspine:3,2,8", "tcam_size": 100, "shadow": True}
    rng, sent, received, memory = Random(1), 0, 0, []
    async with LiveNetwork(
        NetworkOptions.check({**values, "controller": controller}, "soak"), target=target
    ) as network:
        hosts, active = list(network.topology.hosts.values()), []

        def heard(frame: bytes, _: float) -> None:
            nonlocal received
            received += datagrams.read_stamp(frame) is not None

        def send(number: int) -> None:
            nonlocal sent
            if number % (PACKETS_PER_S // FLOWS_PER_S) == 0:
                active[:] = [*active[-19:], rng.sample(hosts, 2)]
            source, far = rng.choice(active)
            network.nic(source.name).send(
                datagrams.stamped(datagrams.headers_between(source, far), 0)
            )
            sent += 1

        async def flap() -> None:
            for turn in range(int(seconds / FLAP_S / 2)):
                a, b, _ = rng.choice(network.topology.links)
                for up in (False, True):
                    await network.set_link(a.switch, b.switch, up)
                    await asyncio.sleep(FLAP_S)
                if (turn + 1) % max(1, int(seconds / FLAP_S / 20)) == 0:
                    children = sum(resident_mb(c.pid) for c in network.children.values())
                    memory.append((2 * FLAP_S * (turn + 1), resident_mb(), children))

        for host in hosts:
            network.nic(host.name).listen(heard)
        await network.announce_hosts()
        await asyncio.gather(datagrams.play(datagrams.evenly(PACKETS_PER_S, seconds), send), flap())
        await network.settle(1)
        drops = await network.drops.total()
        drops["failed_link"] = max(drops.pop("transmit_failed", 0), lost_on_links(network))
    show(table(("s", "controller MB", "agents and proxy MB"), memory))
    unexplained = sent - received - drops.total()
    show(f"{sent} sent, {received} received; lost: {dict(drops)}; unexplained: {unexplained}")
    return unexplained == 0


if __name__ == "__main__":
    seconds, target = [*sys.argv[1:], *("600", "auto")[len(sys.argv) - 1 :]]
    sys.exit(not run_live(soak(float(seconds), target)))
