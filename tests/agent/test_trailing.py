"""When a data plane that trails its acknowledgements takes each change."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from tcamlab.agent.hardware.tables import Tables
from tcamlab.agent.hardware.trailing import TrailingDataPlane
from tcamlab.core import program
from tcamlab.core.clock.lag import LagMeter
from tcamlab.core.model.profile import DataPlane
from tests.agent.one_queue import LoggedTarget, Scripted
from tests.support import nth_rule
from tests.write_log import changes


@asynccontextmanager
async def trailing(*lags_ms, lag=None, **profile):
    """The bound is 100 ms, and these are the lags that are drawn."""
    await asyncio.sleep(7)  # or a time could be mistaken for a duration
    target, rng = LoggedTarget(), Scripted(*(ms / 100 for ms in lags_ms))
    tables, profile = Tables(program.pipeline()), DataPlane(lag_ms=100, **profile)
    plane = TrailingDataPlane(target, tables, profile, rng, lag or LagMeter())
    try:
        yield plane, target
    finally:
        await plane.close()


@pytest.mark.parametrize(
    ("order", "per_rule_ms", "calls"),
    [
        ("kept", 0, [(50, "+0 +1"), (90, "+2")]),
        ("any", 0, [(10, "+1"), (50, "+0"), (90, "+2")]),
        ("kept", 3, [(53, "+0"), (56, "+1"), (93, "+2")]),
        ("any", 3, [(3 + 3 + 10, "+1"), (3 + 50, "+0"), (3 + 3 + 3 + 90, "+2")]),
    ],
)
async def test_a_change_lands_after_its_lag_and_its_turn(order, per_rule_ms, calls):
    async with trailing(50, 10, 90, order=order, per_rule_ms=per_rule_ms) as (plane, target):
        assert await plane.apply(changes("+0 +1 +2")) == [None] * 3
        assert (plane.waiting, target.calls) == (3, [])
        await target.at(200)
        assert (plane.waiting, target.calls) == (0, calls)


async def test_a_later_change_can_land_before_the_one_that_was_next():
    async with trailing(50, 10, order="any") as (plane, target):
        await plane.apply(changes("+0"))
        await target.at(5)
        await plane.apply(changes("+1"))
        await target.at(200)
        assert target.calls == [(15, "+1"), (50, "+0")]


async def test_changes_to_one_entry_keep_their_order_and_go_in_separate_calls():
    async with trailing(50, 10, 70, 80, order="any") as (plane, target):
        await plane.apply(changes("+0 ~0 -0 +0"))
        assert (target.ms(plane.lands_at(nth_rule(0))), plane.waiting) == (80, 4)
        await target.at(200)
        assert target.calls == [(50, "+0"), (50, "~0"), (70, "-0"), (80, "+0")]
        assert plane.lands_at(nth_rule(0)) is None


async def test_a_hurried_change_lands_now_and_hastens_no_later_one():
    async with trailing(50) as (plane, target):
        await plane.apply(changes("+0 +1 +2"))
        await target.at(10)
        await plane.hurry([nth_rule(0), nth_rule(9)])
        await plane.apply(changes("-0 +3"))
        await target.at(55)
        await plane.hurry()
        await target.at(200)
        assert target.calls == [(10, "+0"), (50, "+1 +2"), (55, "-0 +3")]


async def test_a_change_that_follows_a_hurried_one_can_still_land_sooner_than_it_would_have():
    async with trailing(50, 10, 90, order="any") as (plane, target):
        await plane.apply(changes("+0"))
        await plane.hurry()
        await plane.apply(changes("~0 -0"))
        await target.at(200)
        assert target.calls == [(0, "+0"), (10, "~0"), (90, "-0")]


async def test_an_entry_reads_as_just_hit_while_a_change_to_it_is_on_its_way():
    async with trailing(50) as (plane, target):
        await plane.apply(changes("+0 +1"))
        await target.at(60)
        await plane.apply(changes("~1 +2"))
        await target.at(70)
        found = await plane.usage([nth_rule(number) for number in range(3)])
        assert [target.ms(usage.last_hit) for usage in found] == [50, 70, 70]


async def test_a_slow_target_makes_changes_late_and_that_is_measured():
    async with trailing(10, 20, 25, 90, lag=(lag := LagMeter())) as (plane, target):
        target.delay_s = 0.03
        await plane.apply(changes("+0 +1 +2 +3"))
        await target.at(200)
        assert target.calls == [(10, "+0"), (40, "+1 +2"), (90, "+3")]
        found = lag.summary()
        assert (found["count"], found["max_ms"]) == pytest.approx((4, 20))


@pytest.mark.parametrize(("last", "ports"), [("+1", {0: 2, 1: 2}), ("~0", {0: 2}), ("-0", {})])
async def test_a_change_that_fails_as_it_lands_is_insisted_on(last, ports):
    async with trailing(50) as (plane, target):
        await plane.apply(changes("+0", port=9 if last == "~0" else 2))
        await target.at(60)
        target.outages = 1
        await plane.apply(changes(last))
        await target.at(111)
        assert target.ports() == ports


async def test_a_delete_of_an_entry_that_never_landed_harms_no_other():
    async with trailing(50) as (plane, target):
        await plane.apply(changes("-0 +1"))
        await target.at(60)
        assert (target.ports(), list(plane.tables.entries("tcam"))) == ({1: 2}, [nth_rule(1)])
