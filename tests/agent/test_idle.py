import asyncio

import pytest

from tcamlab.core.rules import Change, Op, expiry
from tests.support import bench, deletes, inserts, now, nth_frame, nth_rule


async def test_by_default_the_agent_notifies_keeps_the_entry_and_notifies_again():
    async with bench() as switch:
        start = now()
        await switch.client.write(inserts([nth_rule(1, idle_timeout_s=0.1)]))
        await asyncio.sleep(0.35)
        assert [at - start for at, _ in switch.idle] == pytest.approx([0.1, 0.2, 0.3])
        assert expiry.without_lifetime(switch.idle[0][1].rule)[1] is None
        assert len(await switch.client.read()) == 1


async def test_an_expiring_rule_lives_while_it_is_hit_and_then_reports_its_life():
    async with bench("bcm-1.0") as switch:
        await switch.client.write(inserts([expiry.expiring(nth_rule(1), 0.1)]))
        start = now()
        for _ in range(10):
            await asyncio.sleep(0.09)
            switch.send(nth_frame(1))
        await asyncio.sleep(1)
        [(at, notice)] = switch.idle
        assert at - start == pytest.approx(1.0)
        assert expiry.without_lifetime(notice.rule)[1] == pytest.approx(1.0)
        assert (notice.counts, notice.idle_s) == ((10, 420), pytest.approx(0.1))
        assert await switch.client.read() == []
        switch.send(nth_frame(1))
        await asyncio.sleep(0.5)
        assert (len(switch.forwarded), len(switch.punts)) == (10, 1)


async def test_rules_that_time_out_do_not_slow_other_writes():
    async def burst_ms(timeout_s):
        async with bench("bcm-1.0") as switch:
            await switch.client.write(
                inserts(expiry.expiring(nth_rule(n), timeout_s) for n in range(100))
            )
            took = await switch.timed(inserts(nth_rule(n) for n in range(100, 300)))
            return took, len(switch.idle)

    (quiet, none), (busy, all_of_them) = await burst_ms(100), await burst_ms(0.4)
    assert (none, all_of_them) == (0, 100)
    assert busy == pytest.approx(quiet)


async def test_a_modify_restarts_the_timer_and_a_delete_stops_it():
    async with bench() as switch:
        start = now()
        await switch.client.write(inserts(nth_rule(n, idle_timeout_s=1) for n in (1, 2)))
        await asyncio.sleep(0.5)
        longer = Change(Op.MODIFY, nth_rule(1, idle_timeout_s=2))
        await switch.client.write([longer, *deletes([nth_rule(2)])])
        await asyncio.sleep(3)
    assert [(at - start, entry.rule.key) for at, entry in switch.idle] == [(2.5, nth_rule(1).key)]
