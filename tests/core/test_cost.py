"""What a write costs, by the formulas of docs/profiles.md."""

import pytest

from tcamlab.core import program
from tcamlab.core.model.cost import SwitchModel, TcamModel, cheapest_order, memories
from tcamlab.core.model.profile import Cost, Profile, TcamSpec
from tcamlab.core.rules import NO_ACTION, Match, Op, Rule
from tests.support import own_program

COSTS = {
    "insert": {"min_ms": 2, "base_ms": 1, "per_rule_ms": 3},
    "modify": {"base_ms": 100, "per_rule_ms": 5},
    "delete": {"base_ms": 200, "per_rule_ms": 7},
    "exact": {"base_ms": 300, "per_rule_ms": 11},
    "lpm": {"base_ms": 400, "per_rule_ms": 13},
    "write": {"other_ms": 500},
}


def profile(**tcam):
    return Profile(name="mine", tcam=tcam, **COSTS)


def rule(priority, table="a"):
    return Rule(table, Match(), priority, NO_ACTION)


def holding(*priorities, **tcam):
    return TcamModel(profile(**tcam), map(rule, priorities))


def costs_ms(model, of):
    """Of an insert, a modify and a delete."""
    return pytest.approx([1000 * model.cost(op, of) for op in Op])


def test_a_cost_rises_with_the_rules_from_its_minimum():
    cost = Cost(min_ms=4, base_ms=-2, per_rule_ms=1.5)
    assert [cost.seconds(n) for n in (0, 4, 5, 100)] == [0.004, 0.004, 0.0055, 0.148]


@pytest.mark.parametrize(
    ("displaces", "moved"),
    [
        ("none", [0, 0, 0, 0, 0]),
        ("lower", [0, 0, 2, 5, 9]),
        ("higher", [9, 7, 4, 0, 0]),
        ("slots", [0, 0, 1, 2, 3]),
    ],
)
def test_an_insert_pays_for_the_rules_that_it_displaces(displaces, moved):
    tcam = holding(30, 30, 30, 30, 20, 20, 20, 10, 10, displaces=displaces)
    new = [rule(priority) for priority in (5, 10, 20, 30, 35)]
    assert [tcam.displaced(each) for each in new] == moved
    assert [tcam.cost(Op.INSERT, each) for each in new] == [max(2, 1 + 3 * n) / 1000 for n in moved]


@pytest.mark.parametrize(("displaces", "new"), [("lower", 99), ("higher", 1), ("slots", 99)])
def test_only_whole_slices_are_displaced(displaces, new):
    tcams = [
        holding(*range(50, 50 - n, -1), displaces=displaces, slice_entries=3) for n in range(8)
    ]
    assert [tcam.displaced(rule(new)) for tcam in tcams] == [0, 0, 0, 1, 1, 1, 2, 2]


@pytest.mark.parametrize(("displaces", "new"), [("lower", 99), ("higher", 1), ("slots", 99)])
def test_tables_share_the_occupancy_but_displace_only_their_own(displaces, new):
    tcam = TcamModel(profile(displaces=displaces), [rule(30), rule(20), rule(10, "b")])
    assert [tcam.displaced(rule(new, table)) for table in "abc"] == [2, 1, 0]
    assert costs_ms(tcam, rule(new, "c")) == [2, 100 + 5 * 3, 200 + 7 * 3]


@pytest.mark.parametrize("gone", [10, 20, 30, 40])
def test_a_deleted_rule_is_displaced_no_more_and_a_modified_one_still_is(gone):
    tcam, rest = holding(20, 40, 10, 30, displaces="lower"), {10, 20, 30, 40} - {gone}
    tcam.apply(Op.DELETE, rule(gone))
    tcam.apply(Op.MODIFY, rule(max(rest)))
    assert tcam.occupancy == 3
    for new in (15, 25, 35, 45):
        assert tcam.displaced(rule(new)) == sum(each < new for each in rest)


def test_slots_end_at_the_capacity_and_a_delete_frees_one():
    tcam = holding(40, 30, 20, 10, displaces="slots", entries=4)
    tcam.apply(Op.DELETE, rule(40))
    assert [tcam.displaced(rule(new)) for new in (5, 45)] == [3, 0]


def test_an_lpm_table_in_the_tcam_is_sorted_by_prefix_length():
    def prefix(length):
        return Rule("a", Match(0, (1 << 32) - (1 << 32 - length)), 0, NO_ACTION)

    tcam = TcamModel(profile(displaces="lower"), map(prefix, (8, 16, 24)))
    assert [tcam.displaced(prefix(length)) for length in (8, 20, 32)] == [0, 2, 3]


def test_a_rule_takes_as_many_entries_as_its_key_needs():
    spec = TcamSpec(entry_bits=44)
    assert [spec.entries_for(bits) for bits in (0, 1, 44, 45, 88, 89)] == [1, 1, 1, 2, 2, 3]
    assert TcamSpec().entries_for(1000) == 1


def test_wide_and_narrow_tables_draw_on_the_same_entries():
    tcam = TcamModel(profile(entries=10, entry_bits=8), widths={"wide": 24})
    assert [tcam.capacity(table) for table in ("wide", "a")] == [3, 10]
    for op, table, room in [
        (Op.INSERT, "wide", [2, 7]),
        (Op.INSERT, "a", [2, 6]),
        (Op.INSERT, "a", [1, 5]),
        (Op.DELETE, "wide", [2, 8]),
        (Op.DELETE, "a", [3, 9]),
    ]:
        tcam.apply(op, rule(1, table))
        assert [tcam.room("wide"), tcam.room("a")] == room


def test_a_tcam_of_no_stated_size_never_fills():
    assert holding().capacity("a") is None
    assert holding().room("a") > 10**12


@pytest.mark.parametrize("slice_entries", [1, 2, 300])
@pytest.mark.parametrize(("displaces", "order"), [("lower", -1), ("higher", 1), ("none", 0)])
def test_the_cheapest_order_is_the_one_that_displaces_nothing(displaces, order, slice_entries):
    assert cheapest_order(profile(displaces=displaces, slice_entries=slice_entries)) == order


def test_each_table_that_takes_entries_has_one_memory():
    tables = own_program("features").schema.tables.values()  # `fixed` is const
    assert memories(tables, ["OurIngress.acl"]) == {
        "OurIngress.hosts": "exact",
        "OurIngress.routes": "lpm",
        "OurIngress.acl": "tcam",
    }
    ours = program.pipeline().schema.tables.values()  # `settings` has no key
    assert memories(ours, ["tcam", "settings"]) == {"tcam": "tcam", "detours": "exact"}


@pytest.fixture
def switch():
    """With 2 rules in the TCAM, 3 in an exact table and 4 in an LPM table."""
    model = SwitchModel(profile(displaces="lower"), {"t": "tcam", "e": "exact", "l": "lpm"}, {})
    for table in "tteeellll":
        model.apply(Op.INSERT, rule(1, table))
    return model


def test_each_memory_has_its_own_costs(switch):
    assert costs_ms(switch, rule(9, "t")) == [1 + 3 * 2, 100 + 5 * 2, 200 + 7 * 2]
    assert costs_ms(switch, rule(9, "e")) == [300 + 11 * 3, 300, 300]
    assert costs_ms(switch, rule(9, "l")) == [400 + 13 * 4, 400, 400]


@pytest.mark.parametrize("table", ["t", "e", "l", "keyless"])
def test_a_default_entry_is_in_no_memory(switch, table):
    default = rule(0, table)._replace(is_default=True)
    assert switch.cost(Op.MODIFY, default) == 0.5
    assert not switch.in_tcam(default)
    assert switch.in_tcam(rule(1, table)) == (table == "t")


def test_a_switch_counts_the_entries_of_each_table(switch):
    for op, table in ((Op.DELETE, "t"), (Op.MODIFY, "e"), (Op.DELETE, "l")):
        switch.apply(op, rule(1, table))
    assert switch.counts == {"t": 1, "e": 3, "l": 3}
    assert (switch.entries, switch.tcam.occupancy) == (7, 1)
