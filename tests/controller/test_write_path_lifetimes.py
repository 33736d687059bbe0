"""The timeouts that rules get, what happens when they idle out, and reading their activity."""

import asyncio

import pytest

from tcamlab.controller.flows import FlowActivity
from tcamlab.controller.timeouts.policy import Removal
from tcamlab.controller.view.owners import with_owner
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.client import ReportedRule
from tcamlab.core.rules import Counts, expiry
from tests.controller.one_switch import OK, one_switch
from tests.support import inserts, nth_frame, nth_rule


def timeouts_s(s1):
    return [rule.idle_timeout_ns / 1e9 for rule in s1.table]


@pytest.mark.parametrize(
    ("own_s", "data_plane_lag_s", "timeout_s"), [(0, 0, 7), (5, 0, 7), (9, 0, 9), (0, 0.5, 8.5)]
)
async def test_a_cached_rule_gets_the_policys_timeout_at_least(own_s, data_plane_lag_s, timeout_s):
    """Where data planes trail, its first packet may be three stages of a plan away."""
    async with one_switch(data_plane_lag_s=data_plane_lag_s) as s1:
        s1.policy.seconds = 7
        await s1.install(nth_rule(0, idle_timeout_s=own_s), cached=True)
        assert await s1.agreed() == {expiry.expiring(nth_rule(0), timeout_s)}


@pytest.mark.parametrize(
    ("holder", "hidden_s", "timeout_s"),
    [("Bob", 20, 20), ("Bob", 3, 3), ("Bob", 0, 7), ("Ann", 20, 7), ("Cyd", 20, 7)],
)
async def test_a_cached_rule_keeps_the_timeout_of_its_owners_hidden_one(
    holder, hidden_s, timeout_s
):
    async with one_switch(is_open=False) as s1:
        s1.policy.seconds = 7
        s1.path.open([with_owner(nth_rule(0, idle_timeout_s=hidden_s), holder)])
        await s1.install(nth_rule(0, priority=2), "Bob", cached=True)
        assert timeouts_s(s1) == [hidden_s, timeout_s]


async def test_a_policy_hears_how_long_a_rule_lived_and_idled_and_what_it_carried():
    async with one_switch() as s1:
        s1.policy.seconds = 2
        await s1.fill(nth_rule(0), cached=True)
        for at in (100, 200, 500):
            await s1.at(at)
            s1.send(nth_frame(0))
        await s1.at(3000)
        assert s1.policy.removals == [(0, pytest.approx(Removal(2.5, 2, 3, False)))]
        assert s1.expired == [expiry.expiring(nth_rule(0), 2)]
        assert (await s1.agreed(), s1.writes) == (set(), [])


async def test_a_policy_hears_of_a_flow_only_when_its_last_rule_has_gone():
    async with one_switch() as s1:
        await s1.fill(*(expiry.expiring(nth_rule(0, n), n) for n in (1, 2)))
        await s1.at(1500)
        assert (len(s1.expired), s1.policy.removals) == (1, [])
        await s1.at(2500)
        assert (len(s1.expired), len(s1.policy.removals)) == (2, 1)


async def test_a_rule_that_its_owner_removes_is_no_longer_the_policys():
    async with one_switch() as s1:
        await s1.fill(nth_rule(0), cached=True)
        assert len(s1.policy.installed) == 1
        await s1.remove(nth_rule(0))
        assert (len(s1.policy.installed), s1.policy.removals, s1.evicted) == (0, [], [])


async def test_a_rule_of_which_the_switch_only_gives_notice_is_deleted_at_once():
    async with one_switch() as s1:
        await s1.fill(timed := nth_rule(0, idle_timeout_s=1))
        await s1.at(995)
        s1.install(nth_rule(1))
        assert await s1.agreed() == {nth_rule(1)}
        assert (s1.writes, s1.expired) == ([(995, "+1"), (1000, "-0")], [timed])


async def test_a_notice_with_no_times_stands_for_a_whole_timeout():
    """As from a P4Runtime switch that knows nothing of our expiring rules."""
    async with one_switch() as s1:
        s1.policy.seconds = 2.5
        await s1.fill(nth_rule(0), cached=True)
        [entry] = await s1.client.read()
        await s1.at(990)
        s1.path.on_idle([ReportedRule(entry.rule, Counts(), 0)])
        assert s1.policy.removals == [(0, pytest.approx(Removal(1, 2.5, 0, False)))]
        assert (await s1.agreed(), s1.writes) == (set(), [(990, "-0")])


def notice(rule, has_left):
    rule = with_owner(rule, "A")
    return ReportedRule(expiry.with_lifetime(rule, 60) if has_left else rule, Counts(), 60)


@pytest.mark.parametrize("has_left", [False, True])
async def test_a_notice_of_a_rule_that_has_changed_is_ignored_and_the_next_is_not(has_left):
    async with one_switch() as s1:
        rules = [nth_rule(n, idle_timeout_s=60) for n in range(5)]
        await s1.fill(*rules)
        s1.install(rules[0]._replace(action=nth_rule(0, port=3).action))
        stale = [
            rules[0],
            nth_rule(9),
            nth_rule(1, idle_timeout_s=30),
            nth_rule(2, idle_timeout_s=90),
            rules[3]._replace(metadata=b"old"),
        ]
        s1.path.on_idle([notice(rule, has_left) for rule in [*stale, rules[4]]])
        assert (s1.expired, len(s1.table)) == ([rules[4]], 4)


async def test_a_notice_counts_though_it_names_no_action():
    async with one_switch() as s1:
        await s1.fill(rule := nth_rule(0, idle_timeout_s=60))
        s1.path.on_idle([notice(rule._replace(action=None), False)])
        assert s1.expired == [rule]


@pytest.mark.parametrize("other", [1, 3])
async def test_a_notice_counts_while_another_priority_of_its_match_is_written(other):
    async with one_switch() as s1:
        await s1.fill(rule := nth_rule(0, 2, idle_timeout_s=60))
        s1.install(nth_rule(0, other))
        s1.path.on_idle([notice(rule, False)])
        assert await s1.agreed() == {nth_rule(0, other)}


@pytest.mark.parametrize("is_lost_again", [False, True])
async def test_an_expiry_during_the_first_read_is_kept_for_that_read(is_lost_again):
    async with one_switch(is_open=False) as s1:
        await s1.behind_its_back(inserts([rule := expiry.expiring(nth_rule(0), 1)]))
        await s1.at(1500)
        if is_lost_again:
            s1.path.close(RpcError(Code.UNAVAILABLE, "lost"))
        s1.path.open([rule])
        assert (list(s1.table), s1.expired) == (([rule], []) if is_lost_again else ([], [rule]))


def log_reads(s1):
    reads, read = [], s1.client.device.read
    s1.client.device.read = lambda ask: reads.append((s1.ms(), len(ask.entities))) or read(ask)
    return reads


async def test_activity_gives_each_rules_packets_idle_time_age_and_bytes():
    async with one_switch() as s1:
        await asyncio.sleep(1)
        await s1.fill(nth_rule(0), cached=True)
        await s1.at(300)
        s1.send(nth_frame(0))
        await s1.at(990)
        found = await s1.path.activity(list(s1.table), background=False)
        assert found == {
            nth_rule(0).match: pytest.approx(FlowActivity(1, 0.69, 1, len(nth_frame(0))))
        }


@pytest.mark.parametrize(
    ("background", "is_writing", "expected"),
    [
        (False, True, [(0, 9)]),
        (True, False, [(0, 4), (0, 4), (0, 1)]),
        (True, True, [(10, 4), (10, 4), (10, 1)]),
    ],
)
async def test_the_background_reads_a_few_rules_between_writes(background, is_writing, expected):
    async with one_switch(9) as s1:
        await s1.fill(*(rules := [nth_rule(n) for n in range(9)]))
        reads = log_reads(s1)
        if is_writing:
            s1.install(nth_rule(9))
        found = await s1.path.activity(rules, background=background)
        assert (list(found), reads) == ([rule.match for rule in rules], expected)


async def test_a_background_read_waits_half_a_second_at_most():
    async with one_switch(900) as s1:
        await s1.fill(nth_rule(0))
        reads, written = log_reads(s1), s1.install(nth_rule(1))
        await s1.path.activity([nth_rule(0)], background=True)
        assert (reads, await written) == ([(500, 1)], (900, OK))
