"""Switches that acknowledge a rule before their data plane has it."""

import asyncio

import pytest

from tcamlab.controller import InOrder, Install
from tcamlab.core import program
from tcamlab.core.rules import Change, Op
from tcamlab.testbed.backends.virtual import VirtualNetwork
from tests.support import Hosts, running, virtual

FLOWS = 6


def port_to(network, near, far):
    [link] = network.topology.links_between(near, far)
    return next(end.number for end in link[:2] if end.switch == near)


def steps(network, path):
    """The rules that take each of s1's hosts to the last host along a path, downstream first."""
    *_, target = (h for h in network.topology.hosts.values() if h.port.switch == "s3")
    ports = [*(port_to(network, *path[n : n + 2]) for n in range(2)), target.port.number]
    sources = [h for h in network.topology.hosts.values() if h.port.switch == "s1"]
    pairs = [(each.name, target.name) for each in sources]
    return pairs, [
        [
            (switch, program.rule(program.forward(port), priority=6000, ipv4_src=each.ip))
            for each in sources
        ]
        for switch, port in zip(path[::-1], ports[::-1], strict=True)
    ]


async def losses(network, carry_out):
    """Of steady flows, while they are turned from s2 to s4."""
    hosts, (pairs, old) = Hosts(network), steps(network, ["s1", "s2", "s3"])
    await carry_out(old)
    await asyncio.sleep(1)
    change = asyncio.create_task(carry_out(steps(network, ["s1", "s4", "s3"])[1][1:]))
    for _ in range(300):
        for pair in pairs:
            hosts.send(*pair)
        await asyncio.sleep(0.005)
    await change
    return 300 * len(pairs) - len(hosts.received)


@pytest.mark.parametrize(
    ("profile", "loses"), [("bcm-1.3", False), ("hp-5406zl", True), ("pica8-p3290", True)]
)
async def test_an_app_that_trusts_acknowledgements_loses_packets(profile, loses):
    options = virtual(f"ring:4,{FLOWS}", profile).options.model_copy(update={"controller": None})
    lost = 0
    for seed in range(4):
        async with VirtualNetwork(options.model_copy(update={"seed": seed})) as network:
            clients = {name: await network.client(name) for name in network.topology.switches}

            async def carry_out(stages, clients=clients):
                for stage in stages:
                    client = clients[stage[0][0]]
                    has_rules = await client.read()
                    op = Op.MODIFY if has_rules else Op.INSERT
                    await client.write(Change(op, rule) for _, rule in stage)

            lost += await losses(network, carry_out)
    assert bool(lost) == loses


@pytest.mark.parametrize("profile", ["hp-5406zl", "pica8-p3290"])
@pytest.mark.parametrize("seed", range(4))
async def test_our_controller_loses_none_to_the_same_change(profile, seed):
    async with running(f"ring:4,{FLOWS}", profile=profile, network={"seed": seed}) as network:

        async def carry_out(stages):
            await network.controller.apply([InOrder([[Install(*x) for x in s] for s in stages])])

        punts = network.controller.stats()["handled"]
        assert await losses(network, carry_out) == 0
        assert network.controller.stats()["handled"] == punts  # none was saved by a miss


@pytest.mark.parametrize("routing", ["shortest", "tunnels"])
async def test_routing_moves_working_flows_back_to_a_link_without_a_loss(routing):
    async with running("ring:5,2", profile="hp-5406zl", routing=routing) as network:
        hosts = Hosts(network)
        await network.set_link("s1", "s2", False)
        await network.settle(1)
        async with hosts.talking([("h1", "h3"), ("h2", "h4"), ("h4", "h1")], 0.01) as silences:
            await asyncio.sleep(1)
            before = network.controller.stats()["switches"]["s1"]["updates"]
            await network.set_link("s1", "s2", True)
            await asyncio.sleep(4)
            assert max(silences().values()) < 0.015
        assert network.controller.stats()["switches"]["s1"]["updates"] > before
