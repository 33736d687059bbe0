"""The time that another way of writing would save, in records whose costs are worked out here."""

import pytest

from tcamlab.core import program
from tests.record.written import Written
from tests.support import nth_rule

SORTED = {"tcam": {"displaces": "lower"}, "insert": {"base_ms": 2, "per_rule_ms": 1}}
"""An insert costs 2 ms, and 1 ms for each rule of lower priority."""


@pytest.fixture
def written(tmp_path):
    return Written(tmp_path)


def figures(written):
    return [
        (each.kind, pytest.approx(each.cost_ms), pytest.approx(each.saving_ms))
        for each in written.findings()
    ]


def with_stretch(found):
    return found.kind, found.cost_ms, found.saving_ms, found.start_s, found.end_s


# Displacement


def insert(written, t, priorities, held=(), displaces=int.__lt__, **options):
    """One Write, at the costs of SORTED, to a switch that holds rules of these priorities."""
    present, moved = list(held), []
    for priority in priorities:
        moved.append(sum(displaces(each, priority) for each in present))
        present.append(priority)
    rules = [nth_rule(len(held) + n, priority) for n, priority in enumerate(priorities)]
    return written.write(t, "insert", rules, [2 + n for n in moved], moved, **options)


def test_rising_inserts_are_priced_against_falling_ones(written):
    written.program("s1", **SORTED)
    insert(written, 1, range(1, 21))  # 20 * 2 ms, and 0 + 1 + ... + 19 = 190 moves
    [found] = written.findings()
    assert found[:3] == ("displacement", "lab", "s1")
    assert (
        found.start_s,
        found.end_s,
        found.cost_ms,
        found.packets,
        found.saving_ms,
    ) == pytest.approx((1, 1.23, 230, 0, 190))
    assert found.cost == "20 inserts took 230 ms, and would take 40 ms in falling priority."
    assert (
        found.evidence == "They displaced 190 rules; the worst stretch ran from 1.00 s to 1.23 s."
    )
    assert found.remedy.startswith("Insert in falling priority")


@pytest.mark.parametrize(
    ("tcam", "order", "warns"),
    [
        ({"displaces": "higher"}, "rising", False),
        ({"displaces": "higher", "first_group": 2}, "rising", False),
        ({"displaces": "lower"}, "falling", False),
        ({"displaces": "lower", "first_group": 2}, "falling", True),
    ],
)
def test_the_order_to_use_is_the_switchs_own(written, tcam, order, warns):
    written.program("s1", **SORTED | {"tcam": tcam})
    if order == "rising":
        insert(written, 1, range(20, 0, -1), displaces=int.__gt__)
    else:
        insert(written, 1, range(1, 21))
    [found] = written.findings()
    assert found.saving_ms == pytest.approx(190)
    assert found.remedy.startswith(f"Insert in {order} priority")
    assert ("one priority at a time" in found.remedy) == warns


@pytest.mark.parametrize(("count", "found"), [(14, []), (15, [("displacement", 135, 105)])])
def test_a_saving_needs_100_ms(written, count, found):
    written.program("s1", **SORTED)
    insert(written, 1, range(1, count + 1))  # 14 make 91 moves, and 15 make 105
    assert figures(written) == found


@pytest.mark.parametrize(("below", "found"), [(26, [("displacement", 750, 190)]), (27, [])])
def test_a_saving_needs_a_quarter_of_its_burst(written, below, found):
    """Rules that are there already are moved in any order: 190 is a quarter of 760 ms."""
    written.program("s1", **SORTED)
    insert(written, 1, [1] * below)
    written.write(2, "modify", [nth_rule(0)], [0])
    insert(written, 3, range(11, 31), held=[1] * below)
    assert figures(written) == found


def test_deleted_and_expired_rules_are_no_longer_in_the_way(written):
    written.program("s1", **SORTED)
    insert(written, 1, [1, 1, 1])
    written.write(2, "delete", [nth_rule(0)], [1])
    written.expiry(2.5, "s1", nth_rule(1))
    written.expiry(2.6, "s1", nth_rule(1))  # it is gone already
    written.write(2.7, "insert", [nth_rule(0)], [2])
    written.write(2.8, "delete", [nth_rule(0)], [1])
    insert(written, 3, range(11, 31), held=[1])
    assert figures(written) == [("displacement", 250, 190)]


def test_small_savings_add_up_at_a_switch_and_the_largest_gives_the_stretch(written):
    for t, count in ((1, 9), (3, 11), (5, 10)):  # 36, 55 and 45 moves
        written.program("s1", t - 0.5, **SORTED)
        insert(written, t, range(1, count + 1))
    written.program("s2", **SORTED)
    insert(written, 1, range(1, 12), switch="s2")
    [found] = written.findings()
    assert (found.cost_ms, found.saving_ms, found.start_s, found.end_s) == pytest.approx(
        (196, 136, 3, 3.077)
    )
    assert found.cost.startswith("30 inserts")
    assert "displaced 136 rules" in found.evidence


def test_the_inserts_of_one_write_could_have_come_in_any_order(written):
    written.program("s1", **SORTED)
    insert(written, 1, [1, 3] * 10 + [2] * 10)  # the 3s make 1 + 2 + ... + 10 moves, and the 2s 100
    assert figures(written) == [("displacement", 215, 155)]


def one_by_one(written, priorities, pause_s):
    t = 1
    for number, priority in enumerate(priorities):
        t = insert(written, t, [priority], held=priorities[:number]) + pause_s


def test_priorities_that_only_climb_could_have_fallen_whatever_the_pauses(written):
    written.program("s1", **SORTED)
    one_by_one(written, range(1, 21), pause_s=1)
    [found] = written.findings()
    assert (found.saving_ms, found.start_s, found.end_s) == pytest.approx((190, 1, 20.23))


@pytest.mark.parametrize(("pause_s", "found"), [(0.019, [("displacement", 220, 180)]), (0.021, [])])
@pytest.mark.parametrize("step", [0, 1])
def test_other_inserts_are_regrouped_only_if_they_follow_within_20_ms(
    written, step, pause_s, found
):
    """In pairs that fall or are level, each above all before it: 4 * (0 + 1 + ... + 9) moves."""
    written.program("s1", **SORTED)
    one_by_one(written, [p for n in range(1, 11) for p in (2 * n + step, 2 * n)], pause_s)
    assert figures(written) == found


@pytest.mark.parametrize("op", ["modify", "delete"])
def test_inserts_are_not_regrouped_across_another_kind_of_update(written, op):
    written.program("s1", **SORTED)
    t = written.write(1, "insert", [nth_rule(100 + n, 99) for n in range(20)], [2] * 20)
    for n in range(20):
        t = insert(written, t, [n + 1], held=range(1, n + 1))
        t = written.write(t, op, [nth_rule(100 + n, 99)], [0])
    assert written.findings() == []


@pytest.mark.parametrize(
    "options", [{"shadow": True}, {"tables": {"tcam": "exact"}}], ids=["software", "no TCAM"]
)
def test_order_is_no_finding_where_inserts_do_not_reach_a_tcam(written, options):
    written.program("s1", **SORTED, **options)
    insert(written, 1, range(1, 21))
    assert written.findings() == []


def test_refused_inserts_and_other_entities_are_not_priced(written):
    written.write(-6, "insert", [nth_rule(500)], [900])  # before any program
    written.program("s1", **SORTED)
    insert(written, 1, range(1, 21))
    written.update(1, "s1", "insert", nth_rule(50), error="INVALID_ARGUMENT: no")
    written.update(1, "s1", "modify", None, cost_ms=500, entity="meter_entry", update="")
    assert figures(written) == [("displacement", 230, 190)]


# Slow modifies


@pytest.mark.parametrize(
    ("displaces", "priority", "side"),
    [("lower", 7, "below"), ("lower", 1, "below"), ("higher", 7, "above"), ("none", 7, "above")],
)
def test_a_modify_is_priced_against_an_insert_beside_it_and_a_delete(
    written, displaces, priority, side
):
    written.program("s1", **SORTED | {"tcam": {"displaces": displaces}}, delete={"min_ms": 3})
    rules = [nth_rule(n, priority) for n in range(4)]
    written.write(1, "insert", rules, [2] * 4)
    for t, rule, cost_ms in zip((2, 3, 4, 5), rules, (40, 60, 50, 6), strict=True):
        written.write(t, "modify", [rule], [cost_ms])  # the last would be a sixth quicker
    [found] = written.findings()
    assert with_stretch(found) == pytest.approx(("slow-modify", 150, 150 - 3 * (2 + 3), 3, 3.06))
    assert found.cost.startswith("3 modifies took 150 ms, and would take 15 ms as an insert")
    assert f"one priority {side} the old one" in found.remedy


def test_the_insert_beside_a_rule_pays_for_the_rules_that_it_would_move(written):
    written.program("s1", **SORTED)
    insert(written, 1, [9, 8, 7, 7, 6, 6, 6, 6])
    written.write(2, "modify", [nth_rule(1, 8)], [200])  # at 7, it moves the four at 6
    assert figures(written) == [("slow-modify", 200, 194)]


def test_a_rule_with_no_priority_or_a_default_entry_has_no_place_beside_it(written):
    written.program("s1", **SORTED)
    written.write(1, "insert", [nth_rule(1, 0)], [2])
    written.write(2, "modify", [nth_rule(1, 0), program.default(program.DROP)], [500, 500])
    assert written.findings() == []


# Small Writes


def dribble(written, writes, each=1, pause_s=0.002, t=1, request_ms=10):
    """Writes that cost `request_ms`, and 0.25 ms for each update. Returns when each arrived."""
    times = []
    for number in range(writes):
        rules = [nth_rule(each * number + n) for n in range(each)]
        times.append(t)
        t = written.write(t, "insert", rules, [0.25] * each, request_ms=request_ms) + pause_s
    return times


REQUESTS = {"write": {"request_ms": 10}, "insert": {"min_ms": 0.25}}


def test_small_writes_would_save_all_but_one_request_and_the_time_between_them(written):
    written.program("s1", **REQUESTS)
    dribble(written, 20, each=4)  # 20 * 11 ms, and 19 pauses of 2 ms
    [found] = written.findings()
    assert with_stretch(found) == pytest.approx(("small-writes", 258, 228, 1, 1.258))
    assert found.cost.startswith("80 updates in 20 Writes took 258 ms, and would take 30 ms")
    assert found.evidence.startswith("Each Write costs 10 ms")
    assert "together in one Write" in found.remedy


@pytest.mark.parametrize(
    ("writes", "each", "pause_s", "found"),
    [
        (19, 1, 0.002, 0),
        (20, 1, 0.002, 1),
        (21, 8, 0.002, 1),
        (21, 9, 0.002, 0),
        (21, 1, 0.019, 1),
        (21, 1, 0.021, 0),
    ],
)
def test_it_takes_twenty_writes_of_up_to_eight_updates_within_20_ms_of_each_other(
    written, writes, each, pause_s, found
):
    written.program("s1", **REQUESTS)
    dribble(written, writes, each, pause_s)
    assert [each.kind for each in written.findings()] == ["small-writes"] * found


def test_writes_that_overlap_save_their_requests_alone(written):
    written.program("s1", **REQUESTS)
    for n in range(25):
        written.add("write", 1 + n / 1000, switch="s1", acknowledged=1.25 - n / 1e4, updates=1)
    assert figures(written) == [("small-writes", 250, 240)]


def test_small_writes_are_no_finding_where_a_request_is_free(written):
    written.program("s1", insert={"min_ms": 0.25})
    dribble(written, 30, pause_s=0.015, request_ms=0)
    assert written.findings() == []


@pytest.mark.parametrize(
    ("punts", "pause_s", "found"),
    [(11, 0.002, 0), (10, 0.002, 0), (9, 0.002, 1), (20, 0.00105, 0), (20, 0.00095, 1)],
)
def test_writes_that_answer_packet_ins_could_not_have_gone_together_unless_they_queue(
    written, punts, pause_s, found
):
    written.program("s1", **REQUESTS)
    times = dribble(written, 20, pause_s=pause_s)
    answered = [t - 0.015 for t in times[:punts]]
    for t in (0.2, 0.5, 0.97, *answered, 1.3):
        written.add("punt", t, switch="s2", arrived=t)
    assert len(written.findings()) == found


# Polling


def poll(written, start, cost_ms):
    written.add("poll", start, switch="s1", entries=100, start=start, cost_ms=cost_ms)


def test_counter_reads_cost_the_writes_only_the_time_that_they_overlap(written):
    written.program("s1", tcam={"poll_ms_per_entry": 1.5})
    poll(written, 0.5, 150)
    poll(written, 0.9, 150)  # 50 ms of it
    written.add("write", 1, switch="s1", acknowledged=1.5, updates=7)
    poll(written, 1.2, 150)
    poll(written, 1.48, 150)  # 20 ms of it
    poll(written, 2, 150)
    [found] = written.findings()
    assert with_stretch(found) == pytest.approx(("polling", 500, 220, 1, 1.5))
    assert found.cost == "7 updates took 500 ms, and would take 280 ms without 3 counter reads."
    assert found.evidence.startswith("Each counter read takes 1.5 ms")
    assert found.remedy.startswith("Hold counter reads back")


@pytest.mark.parametrize(
    ("before_s", "after_s", "found"),
    [
        (0, 0, [("polling", 400, 200)]),
        (0.005, 0.005, [("polling", 410, 200)]),
        (0.018, 0, [("polling", 418, 200)]),
        (0.015, 0.015, []),
        (0.03, 0, []),
    ],
)
def test_a_read_between_two_writes_holds_up_the_second_if_nothing_else_did(
    written, before_s, after_s, found
):
    written.program("s1")
    poll(written, 0.1, 50)
    poll(written, 0.3, 50)
    written.add("write", 1, switch="s1", acknowledged=1.1, updates=1)
    poll(written, 1.1 + before_s, 200)
    t = 1.3 + before_s + after_s
    written.add("write", t, switch="s1", acknowledged=t + 0.1, updates=1)
    assert figures(written) == found


def test_a_read_that_outlasts_a_pause_does_not_join_the_writes_around_it(written):
    written.program("s1")
    written.add("write", 1, switch="s1", acknowledged=1.1, updates=1)
    poll(written, 1.11, 200)
    written.add("write", 1.16, switch="s1", acknowledged=1.4, updates=1)
    assert figures(written) == [("polling", 240, 150)]
