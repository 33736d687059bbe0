"""Random timelines under random techniques: `python -m tests.faults [COUNT [FIRST_SEED]]`."""

import asyncio
import logging
import sys
from random import Random

import networkx as nx

from tcamlab.core.clock.virtual_loop import run_virtual
from tests.support import Hosts, in_switches, virtual

TOPOLOGIES = ["ring:4", "ring:5", "leafspine:3,2", "leafspine:2,3,3", "fattree:4,1"]
PROFILES = ["bcm-1.0", "bcm-1.3", "intel", "shadowswitch-hw", "software"]
SUITED = {"tunnels": ["fe", "ro", "consistent"], "fabric": []}


def random_network(rng):
    routing = rng.choice(["shortest", "tunnels", "tunnels", "fabric", "fabric", "path"])
    suited = ["rr", "supersede", "proxy", *SUITED.get(routing, ["fe"])]
    return virtual(
        rng.choice(TOPOLOGIES),
        rng.choice(PROFILES),
        {
            "shadow": rng.random() < 0.4,
            "spare_ports": 8,
            "profiles": {"s2": rng.choice(PROFILES)},
            "seed": rng.getrandbits(30),
        },
        routing=routing,
        mazu=[name for name in suited if rng.random() < 0.6],
        timeouts=rng.choice(["steered", "smarttime", "static:60s", "random:300ms", "fifo:2s"]),
        dispatch=rng.choice(["round-robin", "shared-queue", "static-partition", "first-come"]),
        workers=rng.choice([0, 2]),
    )


async def random_event(network, rng):
    topology, choice = network.topology, rng.random()
    if choice < 0.5:
        a, b, _ = link = rng.choice([*topology.links, *sorted(network.failed_links) * 4])
        await network.set_link(a.switch, b.switch, link in network.failed_links)
    elif choice < 0.7:
        name = rng.choice([*topology.switches, *sorted(network.failed_switches) * 6])
        await network.set_switch(name, name in network.failed_switches)
    elif choice < 0.85:
        await network.move_host(
            rng.choice(list(topology.hosts)), rng.choice(list(network.spare_ports))
        )
    else:
        await network.restart_controller(rng.choice([0, 0.3]))


async def check_timeline(seed):
    rng = Random(seed)
    async with random_network(rng) as network:
        hosts = Hosts(network)
        await network.announce_hosts()

        async def chatter(rng):
            while True:
                hosts.send(*rng.choice(hosts.pairs()))
                await asyncio.sleep(0.02)

        await hosts.unreachable(wait_s=0.1)
        background = asyncio.create_task(chatter(Random(seed)))
        for _ in range(8):
            await asyncio.sleep(rng.choice([0.002, 0.02, 0.2, 0.6]))
            await random_event(network, rng)
        background.cancel()
        await network.settle(1.5)
        for name in network.topology.hosts:  # as ARP would, sooner or later
            network.announce(name)
        await network.settle(1.5)

        graph = network.topology.as_networkx(filter(network.is_up, network.topology.links))
        graph.remove_nodes_from(network.failed_switches)
        at = {name: host.port.switch for name, host in network.topology.hosts.items()}
        connected = [
            (a, b)
            for a, b in hosts.pairs()
            if at[a] in graph and at[b] in graph and nx.has_path(graph, at[a], at[b])
        ]
        lost = await hosts.unreachable(connected)
        assert not lost, f"{lost} under {network.options!r}"
        await hosts.unreachable([pair for pair in hosts.pairs() if pair not in connected])
        await network.settle(0.5)
        carried = network.frames_carried
        await asyncio.sleep(0.1)
        assert network.frames_carried == carried, "a packet is going round"
        for _ in range(5):  # a rule may expire between the two looks
            real, believed = await in_switches(network)
            if real == believed:
                break
        assert real == believed, "the controller's view is wrong"
        assert network.controller.stats()["app_errors"] == {}


if __name__ == "__main__":
    logging.basicConfig(level=logging.ERROR)
    count, first = map(int, [*sys.argv[1:], *("200", "0")[len(sys.argv) - 1 :]])
    failed = []
    for seed in range(first, first + count):
        try:
            run_virtual(check_timeline(seed))
        except Exception as error:
            failed.append(seed)
            print(f"seed {seed}: {error!r}", flush=True)
    print(f"{count - len(failed)} passed, {len(failed)} failed")
    sys.exit(bool(failed))
