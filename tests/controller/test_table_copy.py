"""What the controller's copy of a table tells the apps that read it."""

import math
from random import Random

import pytest

from tcamlab.controller.view.network import EditableView
from tcamlab.controller.view.owners import NOBODY, ROUTING
from tcamlab.core import program
from tcamlab.core.model.profile import load_profile
from tcamlab.core.rules import Match, Rule
from tests.support import nth_rule

DETOUR = program.detour(1, (0, 0), 2, 1)


def holding(*entries, profile="bcm-1.0"):
    view = EditableView({"s1": load_profile(profile)}, discovering=False)
    for rule, owner in entries:
        view.put_rule("s1", rule, owner)
    return view, view.tables["s1"]


@pytest.mark.parametrize("first_asked", [0, 60])
def test_its_answers_are_those_of_a_plain_list_after_any_changes(first_asked):
    rng, (view, table), held = Random(1), holding(), {}
    matches = [Match(value, mask) for mask in (1, 3, 6) for value in range(8) if not value & ~mask]
    for step in range(200):
        match, owner = rng.choice(matches), rng.choice(["App", "watcher", NOBODY, ROUTING, ROUTING])
        priority = 1 + matches.index(match) + rng.choice((0, 20))
        rule = Rule(program.TABLE, match, priority, program.forward(step))
        if rng.random() < 0.6:
            view.put_rule("s1", rule, owner.encode().decode())  # as read from a switch
            held[rule.key] = rule, owner
        else:
            view.drop_rule("s1", rule)
            held.pop(rule.key, None)
        if step >= first_asked:
            assert_answers(table, [rule for rule, _ in held.values()], match)
            assert_answers(table.routed, [r for r, by in held.values() if by == ROUTING], match)
            assert table.of("App") == [rule for rule, by in held.values() if by == "App"]
            assert len(table) == len(held)


def assert_answers(table, rules, match):
    rising = sorted(rules, key=lambda rule: rule.priority)
    assert sorted(table) == sorted(rules)
    assert table.with_match(match) == [rule for rule in rising if rule.match == match]
    assert set(table.overlapping(match)) == {rule for rule in rules if rule.match.overlaps(match)}
    assert table.masks() == sum(b for b in (1, 2, 4) if any(rule.match.mask & b for rule in rules))
    for key in range(8):
        assert table.lookup(key) == [None, *(r for r in rising if r.match.matches(key))][-1]


def test_a_rule_is_found_by_its_match_and_priority():
    _, table = holding((nth_rule(0), "App"), (nth_rule(1), NOBODY))
    assert table.find(nth_rule(0, port=3)) == nth_rule(0)
    assert table.find(nth_rule(0, priority=2)) is None
    assert [table.owner(nth_rule(n, port=3)) for n in range(3)] == ["App", None, None]


def test_an_apps_rules_are_listed_by_its_name():
    _, table = holding(*((nth_rule(n), f"App{n}") for n in range(3)))
    assert table.of("App1") == [nth_rule(1)]


def test_no_rule_looks_at_any_bit_of_an_empty_table():
    assert holding()[1].masks() == 0


@pytest.mark.parametrize("other", [DETOUR, DETOUR._replace(table="zones")])
def test_another_tables_rule_takes_room_but_matches_no_packet(other):
    view, table = holding((other, ROUTING))
    assert (list(table), table.room) == ([other], 895)
    assert (table.with_match(other.match), list(table.routed)) == ([], [])
    view.drop_rule("s1", other)
    assert (list(table), table.room) == ([], 896)


def test_a_table_of_no_stated_size_always_has_room():
    assert holding((nth_rule(0), "App"), profile="ideal")[1].room == math.inf


def test_an_insert_is_priced_by_the_rules_below_it():
    _, table = holding(*((nth_rule(n, 10), "App") for n in range(100)))
    assert table.insert_cost(10) == pytest.approx(0.00312)
    assert table.insert_cost(11) == pytest.approx(0.00118 + 100 * 0.000165)


def test_default_entries_start_as_the_programs_and_take_no_room():
    view, table = holding()
    assert table.find(program.settings(5)) == program.settings()
    assert table.find(program.default(program.DROP)._replace(table=program.DETOURS)) is None
    view.put_rule("s1", program.default(program.DROP), "App")
    assert (table.default(program.TABLE), len(table)) == (program.DROP, 0)
    assert holding()[1].default(program.TABLE) == program.PUNT


def test_a_plan_can_try_rules_on_a_copy():
    _, table = holding((nth_rule(0), "App"), (program.default(program.DROP), "App"))
    tried = table.having([nth_rule(1)])
    assert (tried.of("App"), list(tried.routed)) == ([nth_rule(0)], [nth_rule(1)])
    assert tried.default(program.TABLE) == program.DROP
    assert list(table) == [nth_rule(0)]
