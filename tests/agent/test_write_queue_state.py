"""What a write queue refuses, counts and reports, and the changes that it makes out of turn."""

import asyncio

import pytest

from tcamlab.agent.hardware.store import Idle
from tcamlab.core import program
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.rules import Change, Counts, Op
from tests.agent.one_queue import COSTS, OK, Scripted, codes, one_queue
from tests.support import failing, inserts, now, nth_rule
from tests.write_log import changes

FULL = Code.RESOURCE_EXHAUSTED
DETOUR = program.detour(1, (0, 0), 2, 1)
TRAILING = {"data_plane": {"lag_ms": 100}, "rng": Scripted(0.5)}


def counted(queue, *names):
    return [queue.stats()[name] for name in names]


async def idle(queue, *numbers):
    rules = [queue.tables.find(nth_rule(number)) for number in numbers]
    return Idle(list(zip(rules, await queue.usage(rules), strict=True)), now())


async def test_the_statistics_count_entries_and_updates():
    async with one_queue(**COSTS, tcam={"entries": 70, "entry_bits": 44}) as (queue, target):
        assert counted(queue, "entries", "peak_entries", "writes_applied") == [0, 0, 0]
        write = queue.submit([*inserts([DETOUR]), *changes("+0 +1 +2 +2 ~9 -0 -1 +3")])
        await target.at(7)
        assert counted(queue, "entries", "peak_entries") == [3, 3]
        await write
        assert {**queue.stats(), "write_lag": None} == {
            "entries": 2,
            "peak_entries": 3,
            "capacity": 10,
            "tables": {
                "tcam": {"model": "tcam", "entries": 2},
                "detours": {"model": "exact", "entries": 1},
            },
            "writes_waiting": 0,
            "writes_applied": 7,
            "writes_refused": 2,
            "writes_trailing": 0,
            "target_errors": 0,
            "write_lag": None,
        }


@pytest.mark.parametrize(
    ("in_tcam", "entries", "capacity"),
    [((), 3, None), (("detours",), 1, 70), (("tcam", "detours"), 3, 10)],
)
async def test_entries_and_capacity_are_the_tcams_if_it_holds_a_table(in_tcam, entries, capacity):
    async with one_queue(in_tcam=in_tcam, tcam={"entries": 70, "entry_bits": 44}) as (queue, _):
        await queue.submit([*inserts([DETOUR]), *changes("+0 +1")])
        assert counted(queue, "entries", "capacity") == [entries, capacity]


async def test_a_full_tcam_refuses_only_its_own_inserts():
    async with one_queue(tcam={"entries": 2}) as (queue, _):
        results = await queue.submit([*changes("+0 +1 +2 ~0"), *inserts([DETOUR])])
        assert [error and str(error) for error in results] == [
            *[None] * 2,
            "RESOURCE_EXHAUSTED: the TCAM is full at 2 entries",
            *[None] * 2,
        ]


@pytest.mark.parametrize(("limit", "answer"), [(2, FULL), (3, FULL), (4, OK)])
async def test_a_write_that_finds_the_queue_full_is_refused_whole(limit, answer):
    async with one_queue(**COSTS, tcam={"write_queue": limit}) as (queue, _):
        first = queue.submit(changes("+0 +1 +2"))
        assert counted(queue, "writes_waiting") == [3]
        assert await codes(queue.submit(changes("+3 +4"))) == [answer] * 2
        assert await codes(first) == [OK] * 3
        assert counted(queue, "writes_refused") == [0 if answer is OK else 2]
        assert await codes(queue.submit(changes("+5"))) == [OK]


async def test_a_queue_of_no_stated_size_takes_a_long_backlog():
    async with one_queue(**COSTS) as (queue, _):
        writes = [queue.submit(changes("+0") * 100_000) for _ in range(10)]
        assert not any(write.done() for write in writes)


async def test_an_empty_write_ends_at_once():
    async with one_queue(write={"request_ms": 5}) as (queue, target):
        assert (await queue.submit([]), target.ms()) == ([], 0)


async def test_draining_waits_for_the_writes_so_far():
    async with one_queue(**COSTS) as (queue, target):
        await queue.drained()
        for text in ("+0 +1", "+2"):
            queue.submit(changes(text))
        await queue.drained()
        assert target.ms() == 6


async def test_draining_waits_for_a_write_that_the_firmware_has_put_behind_a_later_one():
    async with one_queue(**COSTS, tcam={"first_group": 5}) as (queue, target):
        queue.submit(changes("+0", priority=9))
        queue.submit(changes("+1", priority=1))
        await queue.drained()
        assert target.ms() == 4


async def test_a_switch_that_stops_aborts_its_writes_and_lands_no_more():
    async with one_queue(**COSTS, **TRAILING) as (queue, target):
        writes = [queue.submit(changes(text)) for text in ("+0", "+1 +2", "+3")]
        await target.at(5)
    assert [await codes(write) for write in writes] == [[OK], [Code.ABORTED] * 2, [Code.ABORTED]]
    await target.at(500)
    assert target.calls == []


async def test_only_changes_that_the_target_takes_are_announced_and_kept():
    async with one_queue() as (queue, target):
        queue.on_change = (seen := []).append
        failing(target, lambda change: change.rule.match == nth_rule(1).match)
        assert await codes(queue.submit(changes("+0 +1 +2"))) == [OK, Code.INTERNAL, OK]
        assert seen == changes("+0 +2")
        assert counted(queue, "entries", "writes_refused") == [2, 1]


async def test_an_error_of_a_trailing_data_plane_is_counted_and_made_good():
    async with one_queue(**TRAILING) as (queue, target):
        target.outages = 1
        assert await codes(queue.submit(changes("+0"))) == [OK]
        await target.at(100)
        assert (counted(queue, "target_errors"), target.ports()) == ([1], {0: 2})


@pytest.mark.parametrize("more", [{}, TRAILING], ids=["honest", "trailing"])
async def test_adopted_rules_are_counted_and_announced_and_not_written(more):
    async with one_queue(**more) as (queue, target):
        found = [*changes("+0"), Change(Op.MODIFY, program.default(program.DROP))]
        for change in found:
            target.apply_now(change)
        queue.on_change = (seen := []).append
        await target.at(10)
        queue.adopt([change.rule for change in found])
        assert (seen, target.calls, counted(queue, "entries")) == (found, [], [1])
        [usage] = await queue.usage([nth_rule(0)])
        assert usage.last_hit == target.start


@pytest.mark.parametrize("more", [{}, TRAILING], ids=["honest", "trailing"])
async def test_a_rules_counts_can_be_set_as_soon_as_it_is_acknowledged(more):
    async with one_queue(**more) as (queue, target):
        await queue.submit(changes("+0"))
        await queue.set_counts(nth_rule(0, port=3), Counts(5, 500))
        [usage] = await queue.usage([nth_rule(0)])
        assert (usage.counts, target.ports()) == (Counts(5, 500), {0: 2})
        with pytest.raises(RpcError, match="NOT_FOUND: no such entry"):
            await queue.set_counts(nth_rule(1), Counts())
        failing(target, lambda change: True)
        with pytest.raises(RpcError, match="INTERNAL"):
            await queue.set_counts(nth_rule(0), Counts())


@pytest.mark.parametrize("more", [{}, TRAILING], ids=["honest", "trailing"])
async def test_a_discarded_rule_leaves_at_once_and_at_no_cost(more):
    async with one_queue(**COSTS, **more) as (queue, target):
        await queue.submit(changes("+0 +1"))
        queue.on_change = (seen := []).append
        for number in (0, 9):
            await queue.discard(nth_rule(number, port=3))
        assert (target.calls[-1], seen) == ((4, "-0"), changes("-0"))
        assert counted(queue, "entries", "peak_entries") == [1, 2]


async def test_a_rule_that_the_target_will_not_discard_stays():
    async with one_queue() as (queue, target):
        await queue.submit(changes("+0"))
        failing(target, lambda change: change.op is Op.DELETE, was_applied=True)
        with pytest.raises(RpcError, match="INTERNAL"):
            await queue.discard(nth_rule(0))
        assert (counted(queue, "entries"), target.ports()) == ([1], {0: 2})


async def test_an_expiry_reports_only_the_rules_that_went():
    async with one_queue() as (queue, target):
        await queue.submit(changes("+0 +1 +2"))
        failing(target, lambda change: change == changes("-1")[0])
        gone = await queue.expire(await idle(queue, 0, 1, 2))
        assert ([rule for rule, _ in gone], target.ports()) == ([nth_rule(0), nth_rule(2)], {1: 2})


async def test_an_expiry_spares_a_rule_that_was_written_again_since_it_was_found_idle():
    async with one_queue() as (queue, target):
        await queue.submit(changes("+0"))
        found = await idle(queue, 0)
        await queue.submit(changes("~0"))
        assert (await queue.expire(found), target.calls) == ([], [(0, "+0"), (0, "~0")])


@pytest.mark.parametrize("port", [2, 3])
async def test_a_rule_that_is_written_again_as_it_leaves_stays(port):
    async with one_queue(**COSTS) as (queue, target):
        await queue.submit(changes("+0"))
        write, target.delay_s = queue.submit(changes("~0", port=port)), 0.01
        expiry = asyncio.create_task(queue.expire(await idle(queue, 0)))
        assert (await expiry, await codes(write)) == ([], [OK])
        assert (counted(queue, "entries", "target_errors"), target.ports()) == ([1, 0], {0: port})
