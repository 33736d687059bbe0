"""What the result of each Write means: what is tried again, taken back, reported and counted."""

import asyncio

import pytest

from tcamlab.core.errors import Code, RpcError, WriteError
from tcamlab.core.rules import Action, Op, expiry
from tests.controller.one_switch import OK, one_switch
from tests.support import deletes, failing, inserts, nth_rule

FAULT = RpcError(Code.INTERNAL, "a fault")
LOST = RpcError(Code.UNAVAILABLE, "the connection is lost")


def refusal(code):
    return WriteError([RpcError(code, "no")])


async def codes(*outcomes):
    return [code for _, code in await asyncio.gather(*outcomes)]


async def test_writes_updates_and_refusals_are_counted():
    async with one_switch() as s1:
        assert set(s1.path.stats().values()) == {0}
        await s1.fill(*map(nth_rule, range(4)))
        await s1.fill(nth_rule(0, port=3), nth_rule(1, port=3))
        failing(s1.target, lambda change: True)
        await codes(*(s1.remove(nth_rule(n)) for n in range(3)), s1.remove(nth_rule(3), "B"))
        assert s1.path.stats() == {
            "writes": 3,
            "updates": 9,
            "insert": 4,
            "modify": 2,
            "delete": 3,
            "refused": 4,
            "evictions": 0,
        }


async def test_each_change_of_a_write_has_its_own_result():
    async with one_switch() as s1:
        failing(s1.target, lambda change: change.rule.match == nth_rule(2).match)
        malformed = nth_rule(0)._replace(action=Action("no such action"))
        first, *rest = await codes(*map(s1.install, [malformed, *map(nth_rule, (1, 2, 3, 2))]))
        assert "cannot encode a rule" in str(first)
        assert rest == [OK, Code.INTERNAL, OK, Code.INTERNAL]
        assert await s1.agreed() == {nth_rule(1), nth_rule(3)}
        assert (s1.writes, s1.path.stats()["updates"]) == ([(0, "+1 +2 +3")], 3)


async def test_a_write_that_fails_whole_fails_each_of_its_changes():
    async with one_switch() as s1:
        s1.outages.append(FAULT)
        assert await codes(*(s1.install(nth_rule(n)) for n in range(3))) == [Code.INTERNAL] * 3
        assert await s1.agreed() == set()


async def test_a_switch_that_gives_too_few_results_stalls_nothing():
    async with one_switch() as s1:
        s1.outages.append(refusal(Code.INTERNAL))
        assert (await codes(s1.install(nth_rule(0)), s1.install(nth_rule(1))))[0] is Code.INTERNAL
        assert s1.path.is_idle


async def test_a_delete_of_a_rule_that_is_gone_has_worked():
    async with one_switch() as s1:
        await s1.fill(nth_rule(0))
        await s1.behind_its_back(deletes([nth_rule(0)]))
        assert await s1.remove(nth_rule(0)) == (0, OK)
        assert (await s1.agreed(), s1.writes) == (set(), [(0, "-0")])


async def test_an_insert_of_a_rule_that_is_there_becomes_a_modify():
    async with one_switch() as s1:
        await s1.behind_its_back(inserts([nth_rule(0, port=3)]))
        assert await s1.install(nth_rule(0)) == (10, OK)
        assert (await s1.agreed(), s1.writes) == ({nth_rule(0)}, [(0, "+0"), (0, "~0")])


async def test_a_modify_that_finds_no_rule_and_cannot_insert_one_leaves_none():
    async with one_switch() as s1:
        await s1.fill(nth_rule(0))
        await s1.behind_its_back(deletes([nth_rule(0)]))
        failing(s1.target, lambda change: change.op is Op.INSERT)
        assert await s1.install(nth_rule(0, port=3)) == (10, Code.INTERNAL)
        assert (await s1.agreed(), s1.writes) == (set(), [(0, "~0"), (0, "+0")])


async def test_a_second_try_waits_for_its_turn_like_any_change():
    def inserts_singly(waiting, in_flight):
        return [0] if waiting[0].op is Op.INSERT else range(len(waiting))

    async with one_switch(order=inserts_singly) as s1:
        await s1.fill(nth_rule(0), nth_rule(1))
        await s1.behind_its_back(deletes([nth_rule(0), nth_rule(1)]))
        assert await codes(*(s1.install(nth_rule(n, port=3)) for n in (0, 1))) == [OK, OK]
        assert s1.writes == [(0, "~0 ~1"), (0, "+0"), (0, "+1")]


async def test_a_change_is_tried_the_other_way_only_once():
    async with one_switch() as s1:
        s1.outages += [refusal(Code.ALREADY_EXISTS), refusal(Code.NOT_FOUND)]
        assert await s1.install(nth_rule(0)) == (0, Code.NOT_FOUND)
        assert (await s1.agreed(), s1.writes) == (set(), [(0, "+0"), (0, "~0")])


@pytest.mark.parametrize(("faults", "port"), [(1, 3), (2, 3), (3, 3), (4, 2)])
async def test_a_rule_whose_delete_failed_is_modified_or_else_stays(faults, port):
    async with one_switch() as s1:
        await s1.fill(nth_rule(0))
        s1.outages += [FAULT, refusal(Code.ALREADY_EXISTS), FAULT, FAULT][:faults]
        s1.remove(nth_rule(0))
        s1.install(nth_rule(0, port=1))
        s1.install(nth_rule(0, port=3))
        assert await s1.agreed() == {nth_rule(0, port=port)}


@pytest.mark.parametrize("other", [1, 3])
async def test_a_failure_is_taken_back_whatever_waits_at_another_priority(other):
    async with one_switch() as s1:
        s1.outages.append(FAULT)
        ends = s1.install(nth_rule(0, 2)), s1.install(nth_rule(0, other))
        assert await codes(*ends) == [Code.INTERNAL, OK]
        assert await s1.agreed() == {nth_rule(0, other)}


async def test_a_failed_delete_fails_only_the_deletes_that_follow_it_at_once():
    async with one_switch() as s1:
        await s1.fill(*(rules := [nth_rule(0, priority) for priority in (1, 2, 3, 4)]))
        s1.outages.append(FAULT)
        ends = *map(s1.remove, rules[:3]), s1.install(nth_rule(0, 5)), s1.remove(rules[3])
        assert await codes(*ends) == [Code.INTERNAL] * 3 + [OK] * 2
        assert await s1.agreed() == {*rules[:3], nth_rule(0, 5)}
        assert s1.writes == [(0, "-0"), (0, "+0"), (10, "-0")]


@pytest.mark.parametrize("failed", [nth_rule(0, 1, port=3), nth_rule(0, 2)], ids=["~", "+"])
async def test_a_delete_goes_ahead_after_any_other_failure(failed):
    async with one_switch() as s1:
        await s1.fill(nth_rule(0, 1))
        s1.outages.append(FAULT)
        assert await codes(s1.install(failed), s1.remove(nth_rule(0, 1))) == [Code.INTERNAL, OK]
        assert await s1.agreed() == set()


async def test_a_lost_connection_fails_all_that_waits_and_takes_it_back():
    async with one_switch() as s1:
        await s1.fill(nth_rule(0), nth_rule(1))
        ends = [s1.install(nth_rule(0, port=3)), s1.remove(nth_rule(0)), s1.remove(nth_rule(0))]
        ends += [s1.install(nth_rule(2), cached=True), s1.remove(nth_rule(1), background=True)]
        s1.path.close(LOST)
        assert await asyncio.gather(*ends, s1.install(nth_rule(3))) == [(0, Code.UNAVAILABLE)] * 6
        await s1.at(100)
        assert (await s1.agreed(), s1.writes) == ({nth_rule(0), nth_rule(1)}, [])
        assert len(s1.policy.installed) == 0


async def test_the_answer_to_a_write_from_before_a_reconnection_ends_no_newer_one():
    async with one_switch() as s1:
        s1.install(nth_rule(0))
        await s1.at(1)
        s1.path.close(LOST)
        s1.path.open([nth_rule(0)])
        assert await s1.install(nth_rule(0, port=3)) == (20, OK)


@pytest.mark.parametrize("was_lost", [False, True])
async def test_a_backlog_is_bounded_and_the_switch_is_usable_after_it(was_lost):
    async with one_switch() as s1:
        rule, errors = nth_rule(0), []
        await codes(s1.install(nth_rule(1)), s1.install(nth_rule(1)))
        if was_lost:
            s1.install(nth_rule(2))
            s1.path.close(LOST)
            s1.path.open([nth_rule(1)])
        for _ in range(50_001):
            s1.path.install(rule, "A", errors.append)
        assert str(errors.pop()) == "RESOURCE_EXHAUSTED: too many writes wait for s1"
        assert await s1.install(nth_rule(3)) == (10, Code.RESOURCE_EXHAUSTED)
        await s1.agreed()
        assert (errors.count(None), s1.path.stats()["refused"]) == (50_000, 2)
        assert await codes(s1.install(nth_rule(3))) == [OK]


def brief(number, ms=15, **options):
    return expiry.expiring(nth_rule(number, **options), ms / 1000)


async def test_a_rule_can_come_and_go_before_its_long_write_is_acknowledged():
    async with one_switch() as s1:
        first, *_ = map(s1.install, [brief(0), *map(nth_rule, range(1, 5))])
        assert await first == (10 + 15, OK)
        assert (s1.expired, s1.table.find(brief(0))) == ([brief(0)], None)
        assert len(await s1.agreed()) == 4


@pytest.mark.parametrize("other", [1, 3])
async def test_a_write_at_another_priority_does_not_hide_an_expiry(other):
    async with one_switch() as s1:
        await s1.fill(brief(0, 5, priority=2))
        assert await s1.install(nth_rule(0, other)) == (10, OK)
        assert await s1.agreed() == {nth_rule(0, other)}
        assert s1.expired == [brief(0, 5, priority=2)]


async def test_a_rule_that_is_installed_again_as_its_expiry_ends_its_write_stays():
    async with one_switch() as s1:
        s1.path.install(brief(0), "A", lambda error: s1.install(brief(0, port=3)))
        for number in range(1, 5):
            s1.install(nth_rule(number))
        assert brief(0, port=3) in await s1.agreed()
        assert s1.expired == []


async def test_a_rule_that_expires_before_its_insert_and_modify_end_is_inserted_again():
    async with one_switch() as s1:
        ends = list(map(s1.install, [brief(0), *map(nth_rule, range(1, 5)), brief(0, port=3)]))
        assert (await ends[0], await ends[-1]) == ((50, OK), (60, OK))
        assert brief(0, port=3) in await s1.agreed()
        assert (s1.writes[1:], s1.expired) == ([(50, "~0"), (50, "+0")], [])


async def test_a_rule_that_is_modified_and_expires_within_one_long_write_leaves_the_view():
    async with one_switch() as s1:
        await s1.fill(nth_rule(0))
        first, *_ = map(s1.install, [brief(0), *map(nth_rule, range(1, 5))])
        assert await first == (50, OK)
        assert len(await s1.agreed()) == 4


async def test_a_modify_that_its_old_rules_expiry_overtakes_keeps_the_new_rule():
    async with one_switch() as s1:
        await s1.fill(brief(0))
        for rule in [*map(nth_rule, range(1, 5)), brief(0, port=3)]:
            s1.install(rule)
        assert brief(0, port=3) in await s1.agreed()


async def test_an_expiry_under_the_first_of_two_modifies_does_not_undo_the_second():
    async with one_switch() as s1:
        await s1.fill(brief(0))
        for rule in [*map(nth_rule, range(1, 5)), nth_rule(0, port=1), nth_rule(0, port=3)]:
            s1.install(rule)
        assert nth_rule(0, port=3) in await s1.agreed()


async def test_an_expiry_does_not_end_an_insert_that_has_yet_to_be_sent():
    async with one_switch() as s1:
        await s1.behind_its_back(inserts([brief(0)]))
        s1.pacer.planning_until = s1.start + 0.02
        assert await s1.install(brief(0)) == (30, OK)
        assert (await s1.agreed(), s1.expired) == ({brief(0)}, [])
