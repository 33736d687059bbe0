"""When each change is sent to a switch, and in which Write."""

import asyncio

import pytest

from tcamlab.controller.switch.pacer import WritePacer
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.rules import Op
from tests.controller.one_switch import OK, one_switch
from tests.support import deletes, failing, now, nth_rule


async def test_changes_that_are_made_together_share_a_write_and_its_end():
    async with one_switch() as s1:
        await s1.fill(nth_rule(1), nth_rule(2))
        ends = s1.install(nth_rule(0)), s1.install(nth_rule(1, port=3)), s1.remove(nth_rule(2))
        assert set(s1.table) == {nth_rule(0), nth_rule(1, port=3)}
        assert not s1.path.is_idle
        assert await asyncio.gather(*ends) == [(30, OK)] * 3
        assert s1.writes == [(0, "+0 ~1 -2")]
        assert s1.path.is_idle


async def test_eight_writes_are_in_flight_and_what_piles_up_goes_in_the_next():
    async with one_switch(20) as s1:
        for number in range(11):
            await s1.at(number)
            s1.install(nth_rule(number))
        await s1.agreed()
        assert s1.writes == [*((n, f"+{n}") for n in range(8)), (20, "+8 +9 +10")]


async def test_a_huge_batch_is_split_so_that_no_message_grows_too_large():
    async with one_switch(0) as s1:
        s1.outages += [RpcError(Code.INTERNAL, "to spare the switch the work")] * 2
        await asyncio.gather(*(s1.install(nth_rule(number)) for number in range(5001)))
        assert [len(updates.split()) for _, updates in s1.writes] == [5000, 1]


async def test_two_changes_to_one_match_are_never_in_flight_at_once():
    async with one_switch() as s1:
        s1.install(nth_rule(0))
        s1.install(nth_rule(0, priority=2))
        s1.remove(nth_rule(0))
        s1.install(nth_rule(1))
        assert await s1.agreed() == {nth_rule(0, priority=2), nth_rule(1)}
        assert s1.writes == [(0, "+0 +1"), (20, "+0"), (30, "-0")]


async def test_a_change_that_is_already_on_its_way_is_waited_for_and_not_sent_again():
    async with one_switch() as s1:
        for rule in (nth_rule(0, 2), nth_rule(0, 2, port=3), nth_rule(0, 1), nth_rule(0, 3)):
            s1.install(rule)
        s1.remove(nth_rule(0, 3))
        again = s1.install(nth_rule(0, 2, port=3)), s1.remove(nth_rule(0, 3))
        assert await s1.remove(nth_rule(0, 4)) == (0, OK)
        assert await asyncio.gather(*again) == [(20, OK), (50, OK)]
        assert await s1.install(nth_rule(0, 1)) == (50, OK)
        assert len(s1.writes) == 5


async def test_an_order_chooses_each_write_and_may_hold_changes_back():
    def last_first(waiting, in_flight):
        return [len(waiting) - 1] if in_flight < 2 else []

    async with one_switch(order=last_first) as s1:
        for number in range(4):
            s1.install(nth_rule(number))
        await s1.agreed()
        assert s1.writes == [(0, "+3"), (0, "+2"), (10, "+1"), (20, "+0")]


async def test_an_order_that_makes_small_writes_gets_no_more_in_flight():
    async with one_switch(order=lambda waiting, in_flight: [0]) as s1:
        for number in range(10):
            s1.install(nth_rule(number))
        await s1.agreed()
        assert [at for at, _ in s1.writes] == [0] * 8 + [10, 20]


@pytest.mark.parametrize("age_s", [0, 100])
async def test_the_background_goes_only_when_nothing_else_is_in_flight(age_s):
    async with one_switch() as s1:
        await asyncio.sleep(age_s)
        await s1.fill(nth_rule(9))
        s1.remove(nth_rule(9), background=True)
        s1.install(nth_rule(0), background=True)
        s1.install(nth_rule(1))
        await s1.at(15)
        s1.install(nth_rule(2))
        await s1.agreed()
        assert s1.writes == [(0, "+1"), (10, "-9"), (15, "+2"), (30, "+0")]


@pytest.mark.parametrize(
    ("cost_ms", "writes"),
    [
        (0.6, [(0, "+0 +1 +2"), (1.8, "+3")]),
        (1, [(0, "+0 +1"), (2, "+2 +3")]),
        (3, [(0, "+0"), (3, "+1"), (6, "+2"), (9, "+3")]),
    ],
)
async def test_a_new_flow_finds_at_most_two_milliseconds_of_background_ahead(cost_ms, writes):
    async with one_switch(cost_ms) as s1:
        for number in range(4):
            s1.install(nth_rule(number), background=True)
        await s1.agreed()
        assert s1.writes == writes


async def test_cheap_background_changes_do_not_overtake_a_dear_one():
    async with one_switch(0.1, more="tcam.displaces = 'lower'\ninsert.per_rule_ms = 5") as s1:
        await s1.fill(nth_rule(9))
        s1.install(nth_rule(0), background=True)
        s1.install(nth_rule(1, priority=2), background=True)
        s1.install(nth_rule(2), background=True)
        await s1.agreed()
        assert [updates for _, updates in s1.writes] == ["+0", "+1", "+2"]


@pytest.mark.parametrize("age_s", [0, 100])
async def test_a_switch_that_is_never_idle_takes_the_background_twice_a_second(age_s):
    async with one_switch(60) as s1:
        await asyncio.sleep(age_s)
        await s1.fill()
        s1.install(nth_rule(98), background=True)
        for number in range(20):
            s1.install(nth_rule(number))
            await s1.at(60 * number + 55)
            if number == 3:
                s1.install(nth_rule(99), background=True)
        await s1.agreed()
        # Each goes at the first end of a Write after its 500 ms.
        assert [each for each in s1.writes if each[1] in ("+98", "+99")] == [
            (540, "+98"),
            (1080, "+99"),
        ]


async def test_an_overdue_background_still_waits_for_room_among_the_writes_in_flight():
    async with one_switch(600) as s1:
        s1.install(nth_rule(99), background=True)
        for number in range(9):
            s1.install(nth_rule(number))
            await s1.at(number + 1)
        await s1.agreed()
        assert s1.writes[8:] == [(600, "+8"), (1200, "+99")]


@pytest.mark.parametrize("asked", ["the same rule", "another action"])
@pytest.mark.parametrize(("background", "sent_ms"), [(False, 1), (True, 10)])
async def test_a_background_change_is_hurried_only_by_an_urgent_one(asked, background, sent_ms):
    async with one_switch() as s1:
        s1.install(nth_rule(1))
        s1.install(nth_rule(0), background=True)
        await s1.at(1)
        s1.install(nth_rule(0, port=2 if asked == "the same rule" else 3), background=background)
        await s1.agreed()
        assert s1.writes[1] == (sent_ms, "+0")


async def test_every_background_change_ahead_of_an_urgent_one_is_hurried():
    async with one_switch() as s1:
        s1.install(nth_rule(0, port=1), background=True)
        s1.install(nth_rule(0, port=2), background=True)
        s1.install(nth_rule(0, port=3))
        await s1.at(5)
        s1.install(nth_rule(1))
        await s1.agreed()
        assert s1.writes == [(0, "+0"), (5, "+1"), (10, "~0"), (30, "~0")]


async def test_nothing_is_sent_while_the_controller_plans():
    async with one_switch() as s1:
        s1.pacer.planning_until, s1.pacer.background_until = now() + 0.005, now() + 0.05
        s1.install(nth_rule(0))
        s1.install(nth_rule(1), background=True)
        await s1.at(3)
        s1.install(nth_rule(2))
        await s1.agreed()
        assert s1.writes == [(5, "+0 +2"), (50, "+1")]


async def test_a_strained_controller_gathers_changes_for_a_tenth_of_a_second():
    async with one_switch(1) as s1:
        await asyncio.sleep(1)
        await s1.fill()
        s1.pacer.strained_until = now() + 0.15
        for number, at in enumerate((0, 30, 60, 120, 210, 220)):
            await s1.at(at)
            s1.install(nth_rule(number))
        await s1.agreed()
        assert s1.writes == [(0, "+0"), (100, "+1 +2"), (200, "+3"), (210, "+4"), (220, "+5")]


async def test_each_write_waits_for_the_controllers_own_cost():
    async with one_switch(pacer=WritePacer(0.003)) as s1:
        for number, at in enumerate((0, 2, 4)):
            await s1.at(at)
            s1.install(nth_rule(number))
        await s1.agreed()
        assert s1.writes == [(3, "+0 +1"), (7, "+2")]


async def test_a_write_that_cannot_be_sent_yet_costs_the_controller_nothing():
    async with one_switch(100, pacer=WritePacer(0.001)) as s1:
        for number in range(9):
            await s1.at(2 * number)
            last = s1.install(nth_rule(number))
        assert not s1.pacer.is_writing
        await last
        assert not s1.pacer.is_writing
        assert s1.writes[-1] == (102, "+8")


async def test_a_background_write_takes_the_controllers_time_from_the_next():
    async with one_switch(pacer=WritePacer(0.003)) as s1:
        s1.install(nth_rule(0), background=True)
        await s1.at(1)
        s1.install(nth_rule(1))
        await s1.agreed()
        assert s1.writes[1] == (6, "+1")


async def test_a_plan_that_joins_anothers_write_sends_its_packet_after_it():
    async with one_switch(pacer=WritePacer(0.003, cores=2)) as s1:
        sent = []
        for number in range(2):
            s1.pacer.begin_plan()
            s1.install(nth_rule(number))
        s1.pacer.after_writes(lambda: sent.append(s1.ms()))
        await s1.agreed()
        assert (s1.writes, sent) == ([(3, "+0 +1")], [3])


async def test_an_early_acknowledgement_counts_only_once_the_profiles_bound_has_passed():
    async with one_switch(more="data_plane = {lag_ms = 100, per_rule_ms = 30}") as s1:
        first = s1.install(nth_rule(0)), s1.install(nth_rule(1))
        s1.install(nth_rule(9), background=True)
        await s1.at(35)
        second = s1.install(nth_rule(2))
        assert await asyncio.gather(*first) == [(20 + 100 + 2 * 30, OK)] * 2
        assert await second == (180 + 30 + 30, OK)
        assert s1.writes == [(0, "+0 +1"), (20, "+9"), (35, "+2")]


async def no_past(s1):
    pass


async def a_retry(s1):
    await s1.fill(nth_rule(50))
    await s1.behind_its_back(deletes([nth_rule(50)]))
    await s1.install(nth_rule(50, port=3))
    await s1.remove(nth_rule(50))


async def two_failed_deletes(s1):
    await s1.fill(*(rules := [nth_rule(50, 1), nth_rule(50, 2)]))
    s1.outages.append(RpcError(Code.INTERNAL, "a fault"))
    for _ in range(2):
        await asyncio.gather(*map(s1.remove, rules))


async def a_lost_connection(s1):
    s1.install(nth_rule(50))
    s1.path.close(RpcError(Code.UNAVAILABLE, "lost"))
    s1.path.open(())


after_any_past = pytest.mark.parametrize(
    "past", [no_past, a_retry, two_failed_deletes, a_lost_connection]
)


@after_any_past
@pytest.mark.parametrize(
    ("entries", "writes"),
    [
        (1, [(0, "~0"), (10, "-0"), (10, "+1")]),
        (2, [(0, "~0 +1"), (20, "-0"), (20, "+2")]),
        (3, [(0, "~0 +1 +2"), (30, "-0"), (30, "+3")]),
    ],
)
async def test_only_the_insert_that_needs_a_deletes_room_waits_for_it(past, entries, writes):
    async with one_switch(entries=entries + 1) as s1:
        await past(s1)
        await s1.fill(nth_rule(0), nth_rule(9))
        s1.install(nth_rule(0, port=3))
        s1.remove(nth_rule(0))
        new = [s1.install(nth_rule(1 + n)) for n in range(entries)]
        assert [code for _, code in await asyncio.gather(*new)] == [OK] * entries
        assert s1.writes == writes


@after_any_past
@pytest.mark.parametrize(
    ("entries", "first"), [(4, "-1 -0 +5 +6 ~3"), (5, "-0 +5 +6 ~3"), (6, "+5 +6 ~3")]
)
async def test_urgent_inserts_take_along_just_the_deletes_that_they_need(past, entries, first):
    async with one_switch(entries=entries) as s1:
        await past(s1)
        await s1.fill(*map(nth_rule, range(4)))
        s1.install(nth_rule(2, port=3), background=True)
        for number in (0, 1):
            s1.remove(nth_rule(number), background=True)
        for rule in (nth_rule(5), nth_rule(6), nth_rule(3, port=3)):
            s1.install(rule)
        assert len(await s1.agreed()) == 4
        assert s1.writes[0] == (0, first)


@after_any_past
async def test_an_insert_that_no_delete_will_make_room_for_is_sent_at_once(past):
    async with one_switch(entries=2) as s1:
        await past(s1)
        await s1.fill(nth_rule(9))
        s1.install(nth_rule(0))
        await s1.at(1)
        assert await s1.install(nth_rule(1)) == (10, Code.RESOURCE_EXHAUSTED)
        assert s1.writes == [(0, "+0"), (1, "+1")]


async def test_a_modify_needs_no_room_even_in_a_view_that_is_overfull():
    async with one_switch(entries=2) as s1:
        await s1.fill(nth_rule(0), nth_rule(1))
        s1.install(nth_rule(1, port=3))
        s1.install(nth_rule(2))
        await s1.at(1)
        s1.install(nth_rule(0, port=3))
        s1.remove(nth_rule(0))
        await s1.agreed()
        assert s1.writes[:2] == [(0, "~1 +2"), (1, "~0")]


async def test_an_insert_that_blocks_the_delete_that_it_needs_is_left_to_the_switch():
    async with one_switch(entries=1) as s1:
        await s1.fill(nth_rule(0))
        refused, _ = s1.install(nth_rule(0, priority=2)), s1.remove(nth_rule(0))
        assert await refused == (0, Code.RESOURCE_EXHAUSTED)
        assert await s1.agreed() == set()


async def test_an_insert_waits_for_a_delete_that_waits_for_the_data_plane():
    async with one_switch(entries=1, more="data_plane.lag_ms = 100") as s1:
        s1.install(nth_rule(0))
        s1.remove(nth_rule(0))
        await s1.at(1)
        s1.install(nth_rule(1))
        assert await s1.agreed() == {nth_rule(1)}
        assert s1.writes == [(0, "+0"), (110, "-0"), (110, "+1")]


async def test_an_insert_fails_with_the_delete_whose_room_it_needed():
    async with one_switch(entries=1) as s1:
        await s1.fill(nth_rule(0))
        failing(s1.target, lambda change: change.op is Op.DELETE)
        ends = await asyncio.gather(s1.remove(nth_rule(0)), s1.install(nth_rule(1)))
        assert ends == [(10, Code.INTERNAL), (10, Code.RESOURCE_EXHAUSTED)]
        assert await s1.agreed() == {nth_rule(0)}
