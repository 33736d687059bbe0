"""Every rule has an owner, who alone changes it, before and after a restart."""

import asyncio

import pytest

from tcamlab.controller import DROP, App, Install, Remove, forward, priorities, rule
from tcamlab.controller.flows import Flow, flow_match
from tcamlab.core import program
from tcamlab.core.rules import Rule
from tests.support import ROOT, Hosts, in_switches, running

ROUTINGS = [
    {"routing": "shortest"},
    {"routing": "shortest", "mazu": "all"},
    {"routing": "path"},
    {"routing": "tunnels"},
    {"routing": "tunnels", "mazu": "all"},
    {"routing": "fabric"},
    {"routing": "fabric", "mazu": "all"},
    {"apps": ["learning"]},
]
PAIR = {"ether_type": 0x0800, "ipv4_src": "10.0.0.1", "ipv4_dst": "10.0.0.2"}


class Once(App):
    """Gives its commands at its next tick, and never again."""

    def __init__(self, *commands):
        self.commands = commands

    def on_tick(self, net):
        commands, self.commands = self.commands, ()
        return commands


class Other(Once):
    pass


async def shake(network):
    for a, b in (("s1", "s2"), ("s3", "s4")):
        for up in (False, True):
            await network.set_link(a, b, up)
            await network.settle(0.5)
            yield


@pytest.mark.parametrize("priority", [priorities.FLOW + 1, 5000])
@pytest.mark.parametrize("options", ROUTINGS, ids=str)
async def test_an_apps_drop_stays_and_blocks_whatever_routing_does(options, priority):
    block = rule(DROP, priority=priority, **PAIR)
    async with running("ring:4", app := Once(), profile="bcm-1.0", **options) as network:
        hosts = Hosts(network)
        assert await hosts.unreachable() == []
        app.commands = [Install("s1", block)]
        await asyncio.sleep(1)
        for _ in range(2):
            async for _ in shake(network):
                assert await hosts.unreachable() == [("h1", "h2")]
                assert block in (await in_switches(network))[0]["s1"]
            await network.restart_controller()
            await network.settle(0.5)
            assert network.controller.view.tables["s1"].owner(block) == "Once"
        assert network.controller.stats()["app_errors"] == {}


async def test_routing_leaves_alone_an_apps_rule_that_looks_just_like_its_own():
    mine = Rule(
        program.TABLE, flow_match(Flow("10.0.0.1", "10.0.0.2")), priorities.FLOW, forward(1)
    )
    async with running("ring:4", Once(Install("s3", mine, cached=True))) as network:
        await Hosts(network).unreachable()
        async for _ in shake(network):
            assert network.controller.view.tables["s3"].find(mine).action == mine.action


@pytest.mark.parametrize("restart", [False, True])
async def test_an_app_can_neither_change_nor_remove_anothers_rule(restart, caplog):
    theirs = rule(DROP, priority=5000, l4_dst=23)
    async with running("single:2", Once(Install("s1", theirs)), other := Other()) as network:
        if restart:
            await network.restart_controller()
        other.commands = [Install("s1", theirs._replace(action=forward(1))), Remove("s1", theirs)]
        await asyncio.sleep(1)
        assert (await in_switches(network))[0]["s1"] == {theirs}
        assert network.controller.stats()["switches"]["s1"]["refused"] == 2
    assert "Other may not change the rule of priority 5000 that Once has in s1" in caplog.text


async def test_a_cached_rule_does_not_replace_anothers_cached_rule():
    theirs = rule(DROP, priority=5000, l4_dst=23, idle_timeout_s=60)
    first = Once(Install("s1", theirs, cached=True))
    async with running("single:2", first, other := Other()) as network:
        await asyncio.sleep(1)
        other.commands = [Install("s1", theirs._replace(action=forward(1)), cached=True)]
        await asyncio.sleep(1)
        assert [each.action for each in (await in_switches(network))[0]["s1"]] == [DROP]


async def test_two_apps_of_one_name_are_two_owners():
    theirs = rule(DROP, priority=5000, l4_dst=23)
    async with running("single:2", Once(Install("s1", theirs)), Once(Remove("s1", theirs))) as net:
        assert (await in_switches(net))[0]["s1"] == {theirs}


async def test_an_app_may_flush_cached_rules_and_take_those_of_an_app_that_is_gone():
    left = rule(DROP, priority=5000, l4_dst=23)
    async with running("single:2", Once(Install("s1", left))) as network:
        await Hosts(network).unreachable()
        network.apps[-1] = Other(*(Remove("s1", r) for r in network.controller.view.tables["s1"]))
        await network.restart_controller()
        await network.settle(0.5)
        assert (await in_switches(network))[0]["s1"] == set()
        assert await Hosts(network).unreachable() == []


async def test_an_app_sees_its_rule_as_it_wrote_it():
    mine = rule(DROP, l4_dst=23, idle_timeout_s=2)._replace(metadata=b"x;owner=y")
    expired = []

    class Watching(Once):
        def on_expired(self, switch, rule, net):
            expired.append(rule)

    async with running("single:2", Watching(Install("s1", mine))) as network:
        await network.restart_controller()
        assert list(network.controller.view.tables["s1"]) == [mine]
        await asyncio.sleep(3)
        assert (expired, (await in_switches(network))[0]["s1"]) == ([mine], set())


@pytest.mark.parametrize("options", [o for o in ROUTINGS if "apps" not in o], ids=str)
@pytest.mark.parametrize("shadow", [False, True])
async def test_a_restart_after_a_failover_writes_nothing(options, shadow):
    async def written():
        return [stats["writes_applied"] for stats in (await network.stats()).values()]

    async with running("ring:4", network={"shadow": shadow}, **options) as network:
        hosts = Hosts(network)
        await hosts.unreachable()
        for up in (False, True):
            await network.set_link("s1", "s2", up)
            await network.settle(0.5)
            assert await hosts.unreachable() == []
            before = await written()
            await network.restart_controller()
            await network.settle(0.5)
            assert await hosts.unreachable(wait_s=0.001) == []
            assert await written() == before


async def test_nothing_is_written_to_a_switch_that_has_not_been_read():
    async with running("single:2", mazu="proxy") as network:
        device, calls = network.devices["s1"], []
        read, write = device.read, device.write

        async def slow_read(request):
            await asyncio.sleep(1)
            calls.append("read")
            return await read(request)

        device.read = slow_read
        device.write = lambda request: calls.append("write") or write(request)
        await network.restart_controller()
        assert calls == ["read"]


def test_the_manual_lists_the_bands_of_the_code():
    manual = (ROOT / "docs/apps.md").read_text()
    assert f"| {priorities.FALLBACK} to {priorities.FLOW - 1} |" in manual
    assert f"| {priorities.FLOW} to {priorities.APPS - 1} |" in manual
    assert f"| {priorities.APPS} and up |" in manual
