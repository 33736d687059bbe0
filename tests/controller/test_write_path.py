"""Admitting, evicting and writing rules, and what happens when a switch says no."""

import asyncio

import pytest

from tcamlab.controller import App, Install, Remove, TcamlabError
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.rules import Op, expiry
from tests.support import Hosts, failing, in_switches, nth_frame, nth_rule, running, virtual


def bare(profile="bcm-1.0", network=None, **options):
    return virtual("single:2", profile, network, own_apps=[App()], **options)


async def agreed(network):
    await network.settle()
    real, believed = await in_switches(network)
    assert real == believed
    return real["s1"]


@pytest.mark.parametrize("timeouts", ["steered", "smarttime", "random:60s", "fifo:60s"])
@pytest.mark.parametrize("mazu", ["none", "all"])
async def test_a_repair_makes_room_in_a_full_tcam(timeouts, mazu):
    options = {"routing": "tunnels", "timeouts": timeouts, "mazu": mazu}
    async with running("ring:5,2", network={"tcam_size": 24}, **options) as network:
        hosts = Hosts(network)
        for _ in range(3):
            await hosts.unreachable(wait_s=0.2)
        await network.set_link("s1", "s2", False)
        await network.settle()
        assert await hosts.unreachable() == []


async def test_a_rule_that_is_not_cached_evicts_one_that_is_under_any_policy():
    async with bare(network={"tcam_size": 4}, timeouts="static:60s") as network:
        apply = network.controller.apply
        await apply([Install("s1", nth_rule(n), cached=True) for n in range(4)])
        with pytest.raises(TcamlabError, match="full"):
            await apply([Install("s1", nth_rule(4), cached=True)])
        permanent = [nth_rule(n) for n in range(5, 9)]
        await apply([Install("s1", each) for each in permanent])
        with pytest.raises(TcamlabError, match="full"):
            await apply([Install("s1", nth_rule(9))])
        assert await agreed(network) == set(permanent)


async def test_an_insert_waits_for_an_eviction_that_waits_for_another_write():
    async with bare(network={"tcam_size": 1}) as network:
        first = asyncio.create_task(network.controller.apply([Install("s1", nth_rule(0), True)]))
        await asyncio.sleep(0.001)
        await network.controller.apply([Install("s1", nth_rule(1))])
        await first
        assert await agreed(network) == {nth_rule(1)}


@pytest.mark.parametrize("op", Op)
async def test_a_refused_write_is_taken_back(op):
    async with bare() as network:
        await network.controller.apply([Install("s1", nth_rule(0))])
        failing(network.targets["s1"], lambda change: change.op is op)
        command = {
            Op.INSERT: Install("s1", nth_rule(1)),
            Op.MODIFY: Install("s1", nth_rule(0, port=1)),
            Op.DELETE: Remove("s1", nth_rule(0)),
        }[op]
        with pytest.raises(TcamlabError):
            await network.controller.apply([command])
        assert await agreed(network) == {nth_rule(0)}


async def test_writes_that_a_dead_switch_never_took_leave_the_view():
    async with bare() as network:
        commands = [Install("s1", nth_rule(0)), Install("s1", nth_rule(0, port=1))]
        writing = asyncio.create_task(network.controller.apply(commands))
        await asyncio.sleep(0.001)
        await network.set_switch("s1", False)
        with pytest.raises(TcamlabError):
            await writing
        assert list(network.controller.view.tables["s1"]) == []


async def test_a_rule_that_expires_under_a_modify_is_inserted_again():
    async with bare() as network:
        apply = network.controller.apply
        await apply([Install("s1", expiry.expiring(nth_rule(0), 0.05))])
        ahead = [Install("s1", nth_rule(n)) for n in range(1, 40)]
        await apply([*ahead, Install("s1", nth_rule(0, port=1))])
        assert nth_rule(0, port=1) in await agreed(network)


@pytest.mark.parametrize("timeout_s", [0, 60])
async def test_the_idle_notice_of_a_replaced_rule_does_not_remove_its_successor(timeout_s):
    async with bare() as network:
        apply, new = network.controller.apply, nth_rule(0, idle_timeout_s=timeout_s)
        await apply([Install("s1", nth_rule(0, idle_timeout_s=0.05))])
        await apply([*(Install("s1", nth_rule(n)) for n in range(1, 40)), Install("s1", new)])
        assert new in await agreed(network)


async def test_a_rule_outlives_one_that_it_hides(tmp_path):
    (policy := tmp_path / "ever_shorter.py").write_text(
        "from tcamlab.controller import TimeoutPolicy\n"
        "class EverShorter(TimeoutPolicy):\n"
        "    def timeout(self, flow):\n"
        "        return 0.1 if self.occupancy else 20\n"
    )
    async with bare(timeouts=str(policy)) as network:
        hosts = Hosts(network)
        for priority, port in ((1, 1), (2, 2)):
            await network.controller.apply([Install("s1", nth_rule(0, priority, port), True)])
        await asyncio.sleep(10)
        network.nic("h1").send(nth_frame(0))
        await asyncio.sleep(0.1)
        assert [name for name, *_ in hosts.received] == ["h2"]


async def test_a_hidden_rule_that_cannot_be_removed_stays_hidden():
    rules = [nth_rule(0, 1, port=1), nth_rule(0, 2, port=2)]
    async with bare() as network:
        await network.controller.apply([Install("s1", each) for each in rules])
        failing(network.targets["s1"], lambda change: change.rule.priority == 1)
        with pytest.raises(TcamlabError):
            await network.controller.apply([Remove("s1", each) for each in rules])
        assert await agreed(network) == set(rules)


async def test_a_policys_failures_are_counted(tmp_path):
    (policy := tmp_path / "broken.py").write_text(
        "from tcamlab.controller import TimeoutPolicy\nclass Broken(TimeoutPolicy): pass\n"
    )
    async with running("single:2", timeouts=str(policy)) as network:
        assert await Hosts(network).unreachable() == []
        assert network.controller.stats()["app_errors"] == {"Broken": 2}


async def test_an_unforeseen_error_in_a_connection_ends_the_start(monkeypatch):
    monkeypatch.setattr(Client, "load_schema", lambda self: 1 / 0)
    with pytest.raises(TcamlabError, match="cannot control s1"):
        await asyncio.wait_for(virtual("single:2").__aenter__(), 5)
