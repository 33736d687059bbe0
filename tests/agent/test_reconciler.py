"""Writing again whatever a target may have got wrong."""

from contextlib import asynccontextmanager

import pytest

from tcamlab.agent.hardware.reconciler import Reconciler
from tcamlab.agent.hardware.tables import Tables
from tcamlab.core import program
from tcamlab.core.errors import RpcError
from tcamlab.core.rules import Counts
from tests.agent.one_queue import FAULT, LoggedTarget
from tests.support import nth_rule
from tests.write_log import changes


@asynccontextmanager
async def reconciling(ours="", theirs=""):
    """Our rules forward to port 2, and those that the target starts with to port 9."""
    tables, target = Tables(program.pipeline()), LoggedTarget()
    for change in changes(ours):
        tables.apply(change)
    for change in changes(theirs, port=9):
        target.apply_now(change)
    reconciler = Reconciler(target, tables)
    try:
        yield reconciler, target
    finally:
        await reconciler.close()


async def test_a_change_adapts_to_what_the_target_turns_out_to_hold_and_that_is_counted():
    async with reconciling(theirs="+1") as (reconciler, target):
        assert await reconciler.apply(changes("+0 +1 ~2 -3")) == [None] * 4
        await reconciler.reconcile()
        assert [call for _, call in target.calls] == ["+0 +1 ~2 -3", "~1", "+2"]
        assert (target.ports(), reconciler.errors) == ({0: 2, 1: 2, 2: 2}, 3)


async def test_entries_in_doubt_become_as_ours_whatever_the_target_holds():
    async with reconciling(ours="+0 +1", theirs="+1 +3") as (reconciler, target):
        for number in range(4):
            reconciler.doubt(nth_rule(number, port=7))
        for _ in range(2):
            await reconciler.reconcile()
        assert [call for _, call in target.calls] == ["~0 ~1 -2 -3", "+0"]
        assert (target.ports(), reconciler.errors) == ({0: 2, 1: 2}, 0)


async def test_a_call_that_fails_puts_all_of_its_entries_in_doubt():
    async with reconciling() as (reconciler, target):
        target.outages = 1
        assert await reconciler.apply(changes("+0 +1")) == [FAULT] * 2
        await reconciler.reconcile()
        assert (target.calls[1:], reconciler.errors) == ([(0, "-0 -1")], 2)


async def test_retries_slow_down_to_one_a_second_and_start_afresh_after_a_success():
    async with reconciling(ours="+0", theirs="+0") as (reconciler, target):
        for start_ms in (0, 5000):
            await target.at(start_ms)
            target.calls, target.outages = [], 10
            reconciler.doubt(nth_rule(0))
            await reconciler.reconcile()
            await target.at(start_ms + 4900)
            times = [at - start_ms for at, _ in target.calls]
            assert times == [0, 0, 10, 30, 70, 150, 310, 630, 1270, 2270, 3270]
        assert (target.ports(), reconciler.errors) == ({0: 2}, 20)


async def test_errors_are_logged_ever_more_rarely(caplog):
    async with reconciling() as (reconciler, _):
        for _ in range(9):
            reconciler.report(FAULT)
    assert caplog.messages == [
        f"the target failed (error {count}): the target has a fault" for count in (1, 2, 4, 8)
    ]


async def test_a_rule_that_is_gone_or_lost_reads_as_just_hit_and_a_lost_one_is_put_back():
    async with reconciling(ours="+0 +1", theirs="+0 +2") as (reconciler, target):
        await target.at(50)
        found = await reconciler.usage([nth_rule(number) for number in range(3)])
        assert [(u.counts, target.ms(u.last_hit)) for u in found] == [
            (Counts(), at) for at in (0, 50, 50)
        ]
        await target.at(60)
        assert (target.calls, reconciler.errors) == ([(50, "~1"), (50, "+1")], 1)


async def test_a_read_that_fails_is_counted_and_one_of_no_rule_is_not_made():
    async def fail(rules):
        raise FAULT

    async with reconciling(ours="+0") as (reconciler, target):
        target.usage = fail
        assert len(await reconciler.usage([nth_rule(1)])) == 1
        with pytest.raises(RpcError, match="has a fault"):
            await reconciler.usage([nth_rule(0)])
        assert reconciler.errors == 1
