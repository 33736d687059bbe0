"""Whatever its target does, the agent agrees with it, and a rule that is hit does not expire."""

import asyncio
import random
from collections import defaultdict
from contextlib import asynccontextmanager
from itertools import pairwise
from random import Random

import pytest

from tcamlab.agent.agent import Agent
from tcamlab.agent.targets.last_hit import WRAP_S
from tcamlab.agent.targets.upstream import UpstreamTarget
from tcamlab.core import program
from tcamlab.core.errors import Code, RpcError, WriteError
from tcamlab.core.model.profile import load_profile
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.ports import CPU_PORT
from tcamlab.core.rules import Change, Op, expiry
from tests.support import bench, deletes, failing, inserts, now, nth_frame, nth_rule

both_ways = pytest.mark.parametrize("shadow", [False, True], ids=["tcam", "shadow"])
FAULT = RpcError(Code.UNAVAILABLE, "the target has a fault")


def timed(number, seconds, **options):
    return expiry.expiring(nth_rule(number, **options), seconds)


def once(condition):
    left = [True]
    return lambda change: bool(condition(change) and left and left.pop())


async def forwarded(switch, number):
    before = len(switch.forwarded)
    switch.send(nth_frame(number))
    await asyncio.sleep(0.002)
    return len(switch.forwarded) > before


async def held(switch):
    return {entry.rule for entry in await switch.client.read(usage=True)}


@both_ways
@pytest.mark.parametrize("was_applied", [False, True])
@pytest.mark.parametrize("op", Op)
async def test_a_write_that_the_target_fails_is_in_neither_or_in_both(op, was_applied, shadow):
    async with bench("bcm-1.3", shadow=shadow) as switch:
        await switch.client.write(inserts([nth_rule(0)]))
        await asyncio.sleep(1)
        target = switch.network.targets["s1"]
        failing(target, once(lambda change: True), was_applied=was_applied)
        rule = {Op.INSERT: nth_rule(1), Op.MODIFY: nth_rule(0, port=3), Op.DELETE: nth_rule(0)}[op]
        try:
            await switch.client.write([Change(op, rule)])
        except WriteError:
            assert await held(switch) == {nth_rule(0)}
        else:
            assert (shadow, op) == (True, Op.INSERT)  # the TCAM is written later
        await asyncio.sleep(2)
        for number in (0, 1):
            assert await forwarded(switch, number) == (nth_rule(number) in await held(switch))
        assert (await switch.stats())["target_errors"] == 1
        await switch.client.write(deletes(await held(switch)))
        assert not target.engine.tables["tcam"].entries


@both_ways
async def test_an_expiry_that_the_target_fails_is_tried_again(shadow, caplog):
    async with bench("bcm-1.3", shadow=shadow) as switch:
        await switch.client.write(inserts(timed(n, 1) for n in range(3)))
        target = switch.network.targets["s1"]
        failing(target, once(lambda change: change.op is Op.DELETE))
        await asyncio.sleep(1.5)
        assert (len(switch.idle), await held(switch)) == (3, set())
        assert not target.engine.tables["tcam"].entries
    assert "the target has a fault" in caplog.text


@both_ways
@pytest.mark.parametrize("failing_read", range(4))
async def test_a_failed_counter_read_loses_no_timer_and_no_rule(failing_read, shadow):
    async with bench("bcm-1.3", shadow=shadow) as switch:
        await switch.client.write(inserts([nth_rule(9), *(timed(n, 1) for n in range(3))]))
        await asyncio.sleep(0.5)
        target, reads = switch.network.targets["s1"], iter(range(10_000))
        usage = target.usage

        async def flaky(rules):
            if next(reads) == failing_read:
                raise FAULT
            return await usage(rules)

        target.usage = flaky
        await asyncio.sleep(1)
        target.usage = usage
        assert (len(switch.idle), await held(switch)) == (3, {nth_rule(9)})
        assert len(target.engine.tables["tcam"].entries) == 1


@both_ways
@pytest.mark.parametrize("then", ["idle", "modify", "delete"])
async def test_an_entry_that_the_target_has_lost_is_put_back_and_spoils_no_other(then, shadow):
    async with bench("bcm-1.3", shadow=shadow) as switch:
        await switch.client.write(inserts(timed(n, 1) for n in range(3)))
        await asyncio.sleep(0.5)
        target = switch.network.targets["s1"]
        target.apply_now(Change(Op.DELETE, nth_rule(0)))
        if then == "idle":
            await asyncio.sleep(0.6)
            assert (len(switch.idle), await held(switch)) == (2, {timed(0, 1)})
        else:
            change = Change(Op[then.upper()], nth_rule(0, priority=1, port=2))
            await switch.client.write([change])
            await held(switch)
            await asyncio.sleep(0.01)
        assert await forwarded(switch, 0) == (then != "delete")
        assert (await switch.stats())["target_errors"] > 0


@both_ways
@pytest.mark.parametrize("wait", ["long write", "slow target"])
async def test_a_rule_that_is_hit_while_its_expiry_waits_stays(wait, shadow):
    async with bench("bcm-1.0", shadow=shadow) as switch:
        rules = [nth_rule(n) for n in range(1, 100)]
        await switch.client.write(inserts([timed(0, 1), *rules]))
        start, target = now(), switch.network.targets["s1"]
        await asyncio.sleep(0.6)
        if wait == "slow target":
            usage = target.usage

            async def slow(rules):
                found = await usage(rules)
                await asyncio.sleep(0.6)
                return found

            target.usage = slow
            rules = []
        writing = asyncio.create_task(switch.client.write(deletes(rules)))
        await asyncio.sleep(start + 1.02 - now())
        if timed(0, 1).key not in [entry.rule.key for _, entry in switch.idle]:
            for _ in range(30):
                assert await forwarded(switch, 0)
                await asyncio.sleep(0.1)
            assert switch.idle == []
        else:
            assert (wait, shadow) == ("long write", False)  # it did not have to wait
        await writing


async def test_a_notice_does_not_wait_for_another_rules_expiry():
    async with bench("bcm-1.0", shadow=True) as switch:
        rules = [nth_rule(n) for n in range(2, 200)]
        await switch.client.write(inserts([timed(0, 2), nth_rule(1, idle_timeout_s=2.1), *rules]))
        start = now()
        await asyncio.sleep(1.9)
        await switch.client.write(deletes(rules))
        assert switch.idle[0][0] - start == pytest.approx(2.1, abs=0.02)


async def test_a_modify_of_a_rule_that_expires_while_it_waits_is_refused():
    async with bench("bcm-1.0") as switch:
        await switch.client.write(inserts([*(nth_rule(n) for n in range(1, 100)), timed(0, 0.01)]))
        with pytest.raises(WriteError, match="NOT_FOUND"):
            await switch.client.write([Change(Op.MODIFY, nth_rule(0, port=3))])
        assert (await switch.stats())["entries"] == len(await held(switch)) == 99
        assert (await switch.stats())["target_errors"] == 0


async def test_a_failed_delete_leaves_no_room_for_the_insert_behind_it():
    async with bench("ideal", tcam_size=1) as switch:
        await switch.client.write(inserts([nth_rule(0)]))
        failing(switch.network.targets["s1"], once(lambda change: change.op is Op.DELETE))
        with pytest.raises(WriteError, match="2 of 2"):
            await switch.client.write([*deletes([nth_rule(0)]), *inserts([nth_rule(1)])])
        assert await held(switch) == {nth_rule(0)}


class BusyBmv2:
    """A switch that tells idle times modulo 2**32 ns, as BMv2 does, and answers late."""

    def __init__(self, device, rng, late_s):
        self._device, self._lateness = device, lambda: rng.uniform(0, late_s)
        self._rng = rng
        self.reads = []

    def __getattr__(self, name):
        return getattr(self._device, name)

    async def write(self, request):
        await self._device.write(request)
        await asyncio.sleep(self._lateness())

    async def read(self, request):
        self.reads.append((now(), request))
        await asyncio.sleep(self._lateness())
        found = await self._device.read(request)
        for entry in (entity.table_entry for entity in found):
            idle, limit = entry.time_since_last_hit, entry.idle_timeout_ns
            idle.elapsed_ns = limit - (limit - idle.elapsed_ns) % 2**32
        await asyncio.sleep(self._lateness())
        return self._rng.sample(found, len(found))


@asynccontextmanager
async def on_busy_bmv2(seed, shadow=False, late_s=0.04):
    """An agent's client, the switch behind the agent, and that switch's bench."""
    random.seed(seed)
    p4info = type(program.pipeline().p4info)()
    p4info.CopyFrom(program.pipeline().p4info)
    del p4info.direct_counters[:]
    async with bench() as far:
        far.client.close()
        await asyncio.sleep(0.01)
        device = BusyBmv2(far.network.devices["s1"], Random(seed), late_s)
        target = UpstreamTarget("bmv2", device, 1, CPU_PORT)
        await target.connect(lambda error: None)
        agent = Agent(1, target, load_profile("software"), Random(1), shadow=shadow)
        client = Client(agent, 1)
        await client.become_primary()
        await client.set_pipeline(Pipeline(p4info, program.pipeline().device_config))
        device.reads.clear()
        yield client, device, far
        await agent.close()


@pytest.mark.parametrize("seed", range(6))
@both_ways
async def test_idle_times_are_right_on_a_busy_bmv2_with_no_counter(seed, shadow):
    async with on_busy_bmv2(seed, shadow) as (client, _, far):
        noticed = {}
        client.on_idle = lambda all: [noticed.setdefault(e.rule.match, now()) for e in all]
        await client.write(inserts(nth_rule(n, idle_timeout_s=5) for n in range(2)))
        start = now()
        for _ in range(200):
            far.send(nth_frame(1))
            await asyncio.sleep(0.1)
        assert list(noticed) == [nth_rule(0).match]
        assert 4.9 < noticed[nth_rule(0).match] - start < 5.3


async def looks(seed, rules):
    """The Reads that reach BMv2 in 40 s, while rules come in for the first four."""
    async with on_busy_bmv2(seed, late_s=0.001) as (client, device, _):
        for first in range(0, rules, step := rules // 20):
            batch = (nth_rule(n, idle_timeout_s=600) for n in range(first, first + step))
            await asyncio.gather(client.write(inserts(batch)), asyncio.sleep(0.2))
        await asyncio.sleep(36)
        return device.reads


async def test_switches_do_not_all_look_at_their_entries_at_once():
    """They share the cores, so that would hold every packet and Write up, again and again."""
    switches = await asyncio.gather(*(looks(seed, 20) for seed in range(8)))
    moments = [round(at, 4) for reads in switches for at, _ in reads]
    assert len(set(moments)) == len(moments) > 8


@pytest.mark.parametrize(
    ("rules", "most_reads", "largest_read"), [(40, 12, 40), (1000, 90, 1000 // 3)]
)
async def test_each_entry_is_looked_at_in_time_by_few_reads_of_modest_size(
    rules, most_reads, largest_read
):
    reads, times = await looks(1, rules), defaultdict(list)
    for at, request in reads:
        for entity in request.entities:
            times[entity.SerializeToString()].append(at)
    assert len(times) == rules
    assert max(b - a for each in times.values() for a, b in pairwise(each)) < WRAP_S
    assert len(reads) <= most_reads
    assert max(len(request.entities) for _, request in reads) <= largest_read


@pytest.mark.parametrize(("dilation", "fewest", "most"), [(1, 320, 480), (100, 25, 55)])
async def test_a_slowed_switch_is_sounded_less_often_by_the_wall(
    dilation, fewest, most, monkeypatch
):
    """Or on a large network, measuring lag takes a core and causes it."""
    monkeypatch.setattr("tcamlab.agent.targets.upstream.dilation", lambda: dilation)
    random.seed(1)
    async with bench() as far:
        far.client.close()
        await asyncio.sleep(0.01)
        target = UpstreamTarget("bmv2", far.network.devices["s1"], 1, CPU_PORT)
        await target.connect(lambda error: None)
        await target.load(program.pipeline())
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(target.probe_lag(), 100 / dilation)
        assert fewest < target.lag.summary()["count"] < most
