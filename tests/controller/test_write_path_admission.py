"""Which changes the write path lets through, and which rules it evicts to make room."""

import pytest

from tcamlab.controller.timeouts.policy import Removal
from tcamlab.controller.view.owners import NOBODY, ROUTING, split_owner, with_owner
from tcamlab.core import program
from tcamlab.core.errors import Code
from tcamlab.core.rules import Op, expiry
from tests.controller.one_switch import OK, one_switch
from tests.support import failing, inserts, nth_rule

DENIED, FULL = Code.PERMISSION_DENIED, Code.RESOURCE_EXHAUSTED


def cached(number, seconds=60, **options):
    return expiry.expiring(nth_rule(number, **options), seconds)


def standing(number):
    return expiry.standing(nth_rule(number), 60)


@pytest.mark.parametrize(
    ("holder", "held", "asker", "answers"),
    [
        ("A", nth_rule(0), "A", [OK, OK, OK]),
        ("A", nth_rule(0), "B", [DENIED, DENIED, DENIED]),
        ("B", nth_rule(0), "A", [DENIED, DENIED, DENIED]),
        ("A", standing(0), "B", [DENIED, DENIED, DENIED]),
        ("A", cached(0), "B", [OK, DENIED, OK]),
        ("A", cached(0), ROUTING, [DENIED, DENIED, DENIED]),
        (ROUTING, cached(0), "A", [OK, DENIED, OK]),
        (ROUTING, nth_rule(0), ROUTING, [OK, OK, OK]),
        ("Gone", nth_rule(0), "A", [OK, OK, OK]),
        ("Gone", nth_rule(0), "watcher", [OK, OK, OK]),
        ("Gone", nth_rule(0), ROUTING, [DENIED, DENIED, DENIED]),
        (NOBODY, nth_rule(0), "A", [OK, OK, OK]),
        (NOBODY, nth_rule(0), ROUTING, [DENIED, DENIED, DENIED]),
    ],
)
async def test_who_may_replace_cache_over_or_remove_a_rule(holder, held, asker, answers):
    async with one_switch(is_open=False) as s1:
        found, new = [], nth_rule(0, port=3)
        await s1.behind_its_back(inserts([held]))
        for ask, options in ((s1.install, {}), (s1.install, {"cached": True}), (s1.remove, {})):
            s1.path.open([with_owner(held, holder)])
            found.append((await ask(new, asker, **options))[1])
        assert found == answers
        assert s1.path.stats()["refused"] == answers.count(DENIED)


async def test_a_refusal_names_the_rule_and_its_holder():
    async with one_switch(is_open=False) as s1:
        errors = []
        s1.path.open([nth_rule(0, 7), with_owner(nth_rule(1, 8), "A")])
        for rule in (nth_rule(0, 7), nth_rule(1, 8)):
            s1.path.remove(rule, ROUTING, errors.append)
        assert [error.message for error in errors] == [
            "routing may not change the rule of priority 7 that somebody else has in s1",
            "routing may not change the rule of priority 8 that A has in s1",
        ]


@pytest.mark.parametrize(("holder", "writes"), [("A", []), (NOBODY, []), ("Gone", [(0, "~0")])])
async def test_a_rule_that_is_in_place_is_rewritten_only_to_change_its_signature(holder, writes):
    async with one_switch(is_open=False) as s1:
        await s1.behind_its_back(inserts([with_owner(nth_rule(0), holder)]))
        s1.path.open([with_owner(nth_rule(0), holder)])
        await s1.install(nth_rule(0))
        assert (s1.writes, s1.table.owner(nth_rule(0))) == (writes, "A")


async def test_a_cached_rule_is_in_place_if_its_action_is_and_any_other_if_all_of_it_is():
    async with one_switch() as s1:
        await s1.fill(nth_rule(0), cached=True)
        assert await s1.install(nth_rule(0), cached=True) == (0, OK)
        assert await s1.install(nth_rule(0, port=3), cached=True) == (10, OK)
        assert await s1.install(nth_rule(0, port=1), cached=True) == (20, OK)
        assert await s1.install(nth_rule(0, port=1)) == (30, OK)
        assert (await s1.agreed(), len(s1.policy.installed)) == ({nth_rule(0, port=1)}, 0)


async def test_a_default_entry_is_anyones_takes_no_room_and_cannot_be_removed():
    async with one_switch(entries=1) as s1:
        await s1.fill(nth_rule(0), cached=True)
        for owner in ("A", "A", ROUTING):
            assert await s1.install(program.default(program.DROP), owner) == (0, OK)
        assert await s1.remove(program.default(program.DROP)) == (0, OK)
        assert (s1.writes, s1.evicted) == ([(0, "~*")], [])
        assert s1.table.default(program.TABLE) == program.DROP
        assert s1.table.owner(program.default(program.DROP)) is None


async def test_the_switch_keeps_each_rules_owner_at_the_end_of_its_metadata():
    async with one_switch() as s1:
        rule = nth_rule(0, idle_timeout_s=9)._replace(metadata=b"x;owner=y", controller_metadata=5)
        await s1.fill(rule, owner="Zoë")
        [entry] = await s1.client.read()
        assert entry.rule == rule._replace(metadata="x;owner=y;owner=Zoë".encode())
        assert split_owner(entry.rule) == (rule, "Zoë")


def test_a_rule_with_no_owner_or_a_garbled_one_is_read_as_it_is():
    rule = nth_rule(0)._replace(metadata=b"theirs")
    assert split_owner(rule) == (with_owner(rule, NOBODY), NOBODY) == (rule, NOBODY)
    assert split_owner(rule._replace(metadata=b"theirs;owner=\xff")) == (rule, "\ufffd")
    assert with_owner(program.default(program.DROP), "A") == program.default(program.DROP)


async def test_a_switch_that_is_opened_shows_its_rules_with_their_owners():
    async with one_switch() as s1:
        await s1.fill(nth_rule(9), cached=True)
        s1.path.open([with_owner(cached(0, priority=1000), "B"), nth_rule(1, 1000), nth_rule(2)])
        assert [s1.table.owner(rule) for rule in s1.table] == ["B", ROUTING, None]
        assert (len(s1.policy.installed), s1.policy.installed.oldest()) == (1, cached(0).match)


async def test_rules_are_carried_over_from_the_highest_priority_down():
    async with one_switch() as s1:
        s1.path.carry_over([with_owner(nth_rule(0, 5), "B"), nth_rule(1, 1000), nth_rule(2, 7)])
        await s1.agreed()
        assert (s1.writes, s1.reports) == ([(0, "+1 +2 +0")], [None] * 3)
        assert [s1.table.owner(rule) for rule in s1.table] == [ROUTING, None, "B"]


async def test_a_switch_takes_nothing_until_it_has_been_read():
    async with one_switch(is_open=False) as s1:
        assert not s1.path.is_open
        assert (
            await s1.install(nth_rule(0)) == await s1.remove(nth_rule(0)) == (0, Code.UNAVAILABLE)
        )
        s1.path.open(())
        assert s1.path.is_open


async def test_a_policys_victims_leave_behind_the_insert_so_that_it_does_not_wait():
    async with one_switch(entries=10) as s1:
        await s1.fill(*map(nth_rule, range(3)), cached=True)
        s1.policy.most = 2
        s1.install(nth_rule(3), cached=True)
        assert await s1.agreed() == {cached(2), cached(3)}
        assert (s1.writes, s1.evicted) == ([(0, "+3 -0 -1")], [cached(0), cached(1)])
        assert s1.policy.removals == [(n, Removal(pytest.approx(0.03), 0, 0, True)) for n in (0, 1)]
        assert s1.path.stats()["evictions"] == 2


@pytest.mark.parametrize(("entries", "write"), [(1, "-0 +1"), (2, "+1")])
async def test_a_policy_is_asked_first_only_when_the_tcam_is_full(entries, write):
    async with one_switch(entries=entries) as s1:
        await s1.fill(nth_rule(0), cached=True)
        s1.policy.most = 0
        await s1.install(nth_rule(1))
        assert s1.writes == [(0, write)]


async def test_a_cached_rule_takes_the_room_that_its_policy_makes():
    async with one_switch(entries=3) as s1:
        await s1.fill(*map(nth_rule, range(3)), cached=True)
        assert await s1.install(nth_rule(3), cached=True) == (0, FULL)
        assert (s1.writes, s1.path.stats()["refused"]) == ([], 1)
        s1.policy.most = 2
        assert await s1.install(nth_rule(3), cached=True) == (30, OK)
        assert s1.writes == [(0, "-0 +3 -1")]


async def test_an_eviction_takes_the_hidden_rules_first_and_spares_a_permanent_one():
    async with one_switch(entries=4) as s1:
        await s1.fill(nth_rule(0, 9))
        await s1.fill(*(nth_rule(0, priority) for priority in (2, 3, 1)), cached=True)
        deleted = []
        s1.target.on_applied = lambda changes: deleted.extend(c.rule.priority for c in changes)
        s1.install(nth_rule(1, 7))
        assert await s1.agreed() == {nth_rule(0, 9), nth_rule(1, 7)}
        assert [priority for priority in deleted if priority != 7] == [1, 2, 3]
        assert (s1.evicted, s1.path.stats()["evictions"]) == ([cached(0, priority=3)], 1)


async def test_a_rule_whose_eviction_fails_is_still_its_owners_and_still_cached():
    async with one_switch(entries=1) as s1:
        await s1.fill(nth_rule(0), owner="B", cached=True)
        failing(s1.target, lambda change: change.op is Op.DELETE)
        assert (await s1.install(nth_rule(1)))[1] is FULL
        assert (s1.table.of("B"), len(s1.policy.installed)) == ([cached(0)], 1)
        assert [error.code for error in s1.reports] == [Code.INTERNAL]


async def test_cached_rules_are_evicted_first_then_standing_ones_and_never_another():
    async with one_switch(entries=7) as s1:
        await s1.fill(standing(0))
        await s1.fill(nth_rule(1), standing(2), standing(3), owner=ROUTING)
        await s1.fill(nth_rule(4), nth_rule(5), cached=True)
        for number in range(10, 15):
            assert (await s1.install(nth_rule(number)))[1] is OK
        assert (await s1.install(nth_rule(15)))[1] is FULL
        writes = [updates for _, updates in s1.writes]
        assert writes == ["+10", "-4 +11", "-5 +12", "-2 +13", "-3 +14", "+15"]
        assert s1.evicted == [cached(4), cached(5), standing(2), standing(3)]
        assert s1.path.stats()["evictions"] == 4


async def test_a_cached_rule_evicts_a_standing_one_only_if_no_other_is_cached():
    async with one_switch(entries=2) as s1:
        await s1.fill(standing(0), standing(1), owner=ROUTING)
        assert await s1.install(nth_rule(2), cached=True) == (20, OK)
        assert await s1.install(nth_rule(3), cached=True) == (20, FULL)
        assert await s1.agreed() == {standing(1), cached(2)}


async def test_a_standing_rule_that_is_still_on_its_way_is_not_evicted():
    async with one_switch(entries=1) as s1:
        s1.install(standing(0), ROUTING)
        assert (await s1.install(nth_rule(1)))[1] is FULL
        assert await s1.agreed() == {standing(0)}


@pytest.mark.parametrize("kind", ["told", "oldest", "standing"])
async def test_an_overfull_view_evicts_as_a_full_one_does(kind):
    """It is overfull while an insert waits for the switch to refuse it."""
    async with one_switch(entries=2, is_open=False) as s1:
        victim = standing(0) if kind == "standing" else cached(0)
        s1.path.open([with_owner(victim, ROUTING), nth_rule(1), nth_rule(2)])
        s1.policy.most = 2 if kind == "told" else 9
        s1.install(nth_rule(3), cached=kind != "oldest")
        assert s1.evicted == [victim]
        assert len(s1.table) == (3 if kind == "oldest" else 2)


async def test_an_overfull_view_refuses_a_cached_rule_without_a_write():
    async with one_switch(entries=1) as s1:
        for number in range(2):
            s1.install(nth_rule(number))
        assert await s1.install(nth_rule(2), cached=True) == (0, FULL)
        assert (await s1.agreed(), s1.writes) == ({nth_rule(0)}, [(0, "+0 +1")])
