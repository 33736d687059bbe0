"""Consistent updates, watched by packets."""

import asyncio

import pytest

from tcamlab.controller import Install, Remove
from tcamlab.controller.mazu import consistent
from tcamlab.controller.routing import labels
from tcamlab.core import program
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.experiments.mazu.updates import ingress_rule
from tcamlab.testbed.topo.model import Topology
from tests.controller.bare import bare, installs, probe
from tests.support import nth_rule


async def two_hop_update(network, topology):
    """Both policies deliver, but to different hosts. A mixture drops."""
    view, ports = network.controller.view, [link.a.number for link in topology.links]

    def policy(label, host):
        at_s2 = topology.hosts[host].port.number
        return {
            "s1": [
                ingress_rule(program.encap(ports[0], labels.TUNNEL), label, ipv4_dst=n)
                for n in range(8)
            ],
            "s2": [
                program.rule(program.decap(at_s2), priority=label, ipv4_dst=n) for n in range(8)
            ],
        }

    old, new = policy(10, "h2"), policy(20, "h3")
    await network.controller.apply(installs(old))
    version = consistent.next_version(view, list(view.tables))
    tagged = {switch: [version.tag(rule) for rule in rules] for switch, rules in new.items()}
    return consistent.one_shot(
        installs(tagged), [version], [Remove(*each[:2]) for each in installs(old)]
    )


def line():
    topology = Topology()
    topology.add_host(topology.add_switch())
    topology.add_switch()
    topology.add_link("s1", "s2")
    topology.add_host("s2")
    topology.add_host("s2")
    return topology


async def watch(network, update):
    """Send every flow a packet each millisecond. Gives where each round arrived, and the error."""
    rounds = {}
    for name in ("h2", "h3"):
        network.nic(name).listen(lambda frame, _, name=name: rounds[frame[-2:]].append(name))
    task = asyncio.create_task(network.controller.apply([update]))
    while not task.done():
        rounds[stamp := len(rounds).to_bytes(2)] = []
        for target in range(8):
            network.nic("h1").send(probe(0, target) + stamp)
        await asyncio.sleep(0.001)
    return list(rounds.values()), task.exception()


@pytest.mark.parametrize("seed", range(3))
async def test_a_consistent_update_shows_no_mixture_and_loses_nothing(seed):
    async with bare(
        topology := line(), profiles={f"s{seed}": "intel"} if seed else {}, seed=seed
    ) as network:
        rounds, error = await watch(network, await two_hop_update(network, topology))
        assert error is None
        old = rounds.count(["h2"] * 8)
        assert rounds == [["h2"] * 8] * old + [["h3"] * 8] * (len(rounds) - old)
        assert 5 < old < len(rounds)
        assert [each["entries"] for each in (await network.stats()).values()] == [8, 8]


@pytest.mark.parametrize("trouble", ["refuses", "dies"])
async def test_if_a_switch_fails_midway_the_old_policy_stays_and_the_caller_is_told(trouble):
    topology = line()
    topology.add_link("s2", topology.add_switch())
    async with bare(topology, tcam_size=20) as network:
        update = await two_hop_update(network, topology)
        [[inner], *_] = update.stages
        extra = [Install("s3", nth_rule(n)) for n in range(21 if trouble == "refuses" else 10)]
        inner.stages[0].extend(extra)
        if trouble == "dies":
            asyncio.get_running_loop().call_later(
                0.01, asyncio.create_task, network.set_switch("s3", False)
            )
        rounds, error = await watch(network, update)
        assert isinstance(error, TcamlabError)
        assert rounds == [["h2"] * 8] * len(rounds)
        assert [len(network.controller.view.tables[s]) for s in ("s1", "s2")] == [8, 8]
