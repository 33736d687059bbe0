"""When each update starts, what it costs, and when it reaches the target."""

import asyncio
from random import Random

import pytest

from tcamlab.agent.hardware.bus import Bus
from tcamlab.core import program
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.model.profile import BusSpec
from tcamlab.core.rules import Change, Op
from tests.agent.one_queue import COSTS, OK, Scripted, codes, one_queue
from tests.support import inserts, now, nth_rule, own_program
from tests.write_log import changes

DEFAULT = Change(Op.MODIFY, program.default(program.DROP))


async def noted(queue, target, steps, arrived=None):
    """The start, cost, displaced rules and landing of each step, in milliseconds."""
    await queue.submit(steps, arrived, notes := [None] * len(steps))
    return [
        n and (target.ms(n.start), round(1000 * n.cost, 3), n.displaced, target.ms(n.landed))
        for n in notes
    ]


async def test_each_update_starts_when_the_one_before_it_ends():
    profile = {**COSTS, "insert": {"base_ms": 2, "per_rule_ms": 10}, "tcam": {"displaces": "lower"}}
    async with one_queue(**profile) as (queue, target):
        steps = [*changes("+0 +1"), *changes("+2 ~2 -2", priority=5)]
        assert await noted(queue, target, steps) == [
            (0, 2, 0, 2),
            (2, 2, 0, 4),
            (4, 22, 2, 26),
            (26, 3, 0, 29),
            (29, 5, 0, 34),
        ]
        assert target.calls == [(2, "+0"), (4, "+1"), (26, "+2"), (29, "~2"), (34, "-2")]


async def test_a_write_pays_for_its_request_once_and_for_no_update_that_is_refused():
    async with one_queue(**COSTS, write={"request_ms": 7}) as (queue, target):
        denied = RpcError(Code.PERMISSION_DENIED, "not in this role")
        first = queue.submit([*changes("+0 +0 ~5"), denied, *changes("+1")])
        await queue.submit(changes("+2"))
        assert await codes(first) == [OK, Code.ALREADY_EXISTS, Code.NOT_FOUND, denied.code, OK]
        assert target.calls == [(9, "+0"), (11, "+1"), (20, "+2")]


async def test_other_work_takes_its_turn_and_its_time():
    async def work():
        seen.append((target.ms(), target.ports()))

    async with one_queue(**COSTS, write={"other_ms": 7}) as (queue, target):
        seen = []
        found = await noted(queue, target, [*changes("+0"), work, *changes("+1")])
        assert found == [(0, 2, 0, 2), (2, 7, 0, 9), (9, 2, 0, 11)]
        assert seen == [(9, {0: 2})]


async def test_the_timeline_starts_at_a_writes_arrival_however_late_the_emulator_is():
    async with one_queue(**COSTS) as (queue, target):
        await target.at(5)
        await queue.submit(changes("+0 +1 +2"), target.start)
        assert target.calls == [(5, "+0 +1"), (6, "+2")]
        lag = queue.stats()["write_lag"]
        assert (lag["count"], lag["max_ms"], lag["mean_ms"]) == pytest.approx((3, 3, 4 / 3))


async def test_lag_is_measured_for_each_entry_that_lands():
    async with one_queue() as (queue, target):
        target.delay_s = 0.004
        await queue.submit([*changes("+0 +1 +2 ~5"), DEFAULT])
        lag = queue.stats()["write_lag"]
        assert (lag["count"], lag["mean_ms"]) == pytest.approx((3, 4))


async def test_what_is_due_together_goes_together_but_for_changes_to_one_entry():
    async with one_queue(tcam={"entries": 4}) as (queue, target):
        await queue.submit(changes("+0 +1 ~0 +2 -2"))
        assert target.calls == [(0, "+0 +1"), (0, "~0 +2"), (0, "-2")]


@pytest.mark.parametrize(
    ("entries", "steps", "calls"),
    [
        (3, "-0 +5", ["-0", "+5"]),
        (4, "-0 +5", ["-0 +5"]),
        (4, "-0 +5 +6", ["-0 +5", "+6"]),
        (5, "-0 -1 +5", ["-0 -1 +5"]),
        (3, "-0 ~1 -2", ["-0 ~1 -2"]),
        (5, "~0 +5 +6", ["~0 +5 +6"]),
        (5, "+5 +6", ["+5 +6"]),
        (3, "-0 -1 -2 +5 +6 +7", ["-0 -1 -2", "+5 +6 +7"]),
    ],
)
async def test_an_insert_follows_apart_only_if_it_may_need_a_deletes_room(entries, steps, calls):
    async with one_queue(tcam={"entries": entries}) as (queue, target):
        await queue.submit(changes("+0 +1 +2"))
        assert set(await codes(queue.submit(changes(steps)))) == {OK}
        assert [call for _, call in target.calls] == ["+0 +1 +2", *calls]


async def test_a_huge_write_reaches_the_target_in_parts():
    async with one_queue() as (queue, target):
        await queue.submit(inserts(map(nth_rule, range(1001))))
        assert [len(call.split()) for _, call in target.calls] == [1000, 1]


@pytest.mark.parametrize(
    ("delay_ms", "calls"), [(1.5, ["+0", "+1", "+2"]), (2.5, ["+0", "+1 +2"])], ids=str
)
async def test_writes_share_a_call_only_once_the_target_has_fallen_behind(delay_ms, calls):
    async with one_queue() as (queue, target):
        target.delay_s = delay_ms / 1000
        await asyncio.gather(*(queue.submit([change]) for change in changes("+0 +1 +2")))
        assert [call for _, call in target.calls] == calls


async def test_a_read_gets_its_turn_between_two_writes_that_are_on_time():
    async with one_queue(**COSTS) as (queue, target):
        for text in ("+0 +1", "+2 +3", "+4 +5"):
            queue.submit(changes(text))
        await target.at(5)
        async with queue.settled:
            assert (target.ms(), len(target.ports())) == (8, 4)


def by_priority(text):
    """Each numbered rule has its number for a priority."""
    return [changes(word, priority=int(word[1:]))[0] for word in text.split()]


@pytest.mark.parametrize(
    ("writes", "order"),
    [
        (["+9 +8 +7 +6 +5"], "+8 +9 +5 +6 +7"),
        (["+9", "+8", "+7 +2", "+1"], "+8 +9 +1 +2 +7"),
        (["+9 +8 +7 +6 ~9 -8 +5 +4"], "+8 +9 +6 +7 ~9 -8 +4 +5"),
    ],
)
async def test_old_firmware_sorts_a_bursts_first_inserts_and_then_the_rest(writes, order):
    async with one_queue(**COSTS, tcam={"first_group": 2}) as (queue, target):
        await asyncio.gather(*(queue.submit(by_priority(text)) for text in writes))
        assert " ".join(call for _, call in target.calls) == order


@pytest.mark.parametrize(
    ("at_ms", "order"), [(1, "+1 +2 +3 +4"), (None, "+3 +4 +1 +2"), (3, "+3 +4 +1 +2")]
)
async def test_a_burst_that_finds_the_firmware_busy_is_sorted_whole(at_ms, order):
    async with one_queue(**COSTS, tcam={"first_group": 2}) as (queue, target):
        first = queue.submit(by_priority("+9"))
        await (target.at(at_ms) if at_ms else first)
        await queue.submit(by_priority("+4 +3 +2 +1"))
        assert " ".join(call for _, call in target.calls[1:]) == order


async def test_a_burst_finds_the_firmware_busy_if_its_first_write_did():
    async with one_queue(**COSTS, tcam={"first_group": 2}) as (queue, target):
        await queue.submit(by_priority("+9"))
        queue.submit(by_priority("+4 +3"), arrived=target.start + 0.001)
        queue.submit(by_priority("+2 +1"))
        await queue.drained()
        assert [call for _, call in target.calls] == ["+9", "+1", "+2", "+3", "+4"]


async def test_old_firmware_sorts_no_insert_past_other_work():
    async def work():
        target.calls.append((None, "work"))

    async with one_queue(**COSTS, tcam={"first_group": 9}) as (queue, target):
        await queue.submit([*by_priority("+4 +3"), work, *by_priority("+2 +1")])
        assert [call for _, call in target.calls] == ["+3", "+4", "work", "+1", "+2"]


async def test_a_poll_takes_its_turn_among_the_writes():
    async with one_queue(**COSTS, tcam={"poll_ms_per_entry": 1.5}) as (queue, target):
        write = queue.submit(changes("+0 +1"))
        await target.at(1)
        assert [target.ms(at) for at in queue.poll(0)] == [1, 1]
        assert [target.ms(at) for at in queue.poll(4)] == [2, 8]
        await write
        await target.at(20)
        assert [target.ms(at) for at in queue.poll(2)] == [20, 23]
        assert target.calls == [(2, "+0"), (10, "+1")]


async def test_a_hiccup_holds_up_one_write_and_those_behind_it_catch_up():
    """The second draw is below the chance, and the third makes it 0.75 of twice the mean."""
    rng, variation = Scripted(0.25, 0.2, 0.75, 0.9), {"hiccup_chance": 0.25, "hiccup_ms": 3}
    async with one_queue(**COSTS, rng=rng, variation=variation) as (queue, target):
        found = await noted(queue, target, changes("+0 +1 +2 +3 +4"))
        assert [landed for *_, landed in found] == [2, 8.5, 8.5, 8.5, 10]
        assert target.calls == [(2, "+0"), (8.5, "+1 +2 +3"), (10, "+4")]


async def test_spread_scales_when_a_write_lands_and_not_when_the_next_starts():
    rng, twin = Random(5), Random(5)
    async with one_queue(**COSTS, rng=rng, variation={"spread": 0.1}) as (queue, target):
        found = await noted(queue, target, changes("+0 +1 +2"))
        for start, note in zip((0, 2, 4), found, strict=True):
            landed = start + 2 * twin.lognormvariate(0, 0.1)
            assert note == pytest.approx((start, 2, 0, landed), abs=0.001)


async def test_only_the_tcam_has_hiccups():
    variation = {"hiccup_chance": 1, "hiccup_ms": 50}
    async with one_queue(in_tcam=(), exact={"min_ms": 2}, variation=variation) as (queue, target):
        await queue.submit(changes("+0 +1"))
        assert target.calls == [(2, "+0"), (4, "+1")]


async def test_a_tcam_write_holds_the_bus_as_it_starts():
    bus = Bus(spec := BusSpec(transfer_ms=0.5), Random(1))
    profile = {**COSTS, "write": {"other_ms": 1}}
    async with one_queue(shared_bus=bus, bus=spec, **profile) as (queue, target):
        await queue.submit([*changes("+0 +1"), DEFAULT])
        assert target.ms(bus.open_for_punts_at) == 2.5


async def test_an_early_acknowledgement_is_noted_with_its_true_landing():
    async with one_queue(**COSTS, rng=Scripted(0.5), data_plane={"lag_ms": 100}) as (queue, target):
        found = await noted(queue, target, changes("+0 +1"))
        assert (found, target.ms()) == ([(0, 2, 0, 52), (2, 2, 0, 54)], 4)
        assert queue.stats()["writes_trailing"] == 2
        await target.at(100)
        assert target.calls == [(52, "+0"), (54, "+1")]


@pytest.mark.parametrize(
    ("name", "is_hurried"), [("router", False), ("selector", True), ("features", True)]
)
async def test_trailing_entries_land_before_other_work_that_may_depend_on_them(name, is_hurried):
    """`selector` has action profiles, and `features` a direct meter."""

    async def work():
        trailing.append(queue.stats()["writes_trailing"])

    pipeline, trailing = own_program(name), []
    table, action = next(iter(pipeline.default_actions.items()))
    default = DEFAULT.rule._replace(table=table, action=action._replace(name="NoAction", args=()))
    async with one_queue(pipeline, (), data_plane={"lag_ms": 100}) as (queue, _):
        start = now()
        await queue.submit([Change(Op.MODIFY, default), work])
        assert (trailing, now()) == ([0 if is_hurried else 1], start)
