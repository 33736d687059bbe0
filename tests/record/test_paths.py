"""Black holes and loops, in records whose every time and loss is known."""

import pytest

from tcamlab.core import program
from tests.record.written import Ring, route


@pytest.fixture
def ring(tmp_path):
    ring = Ring(tmp_path)
    ring.flow()
    return ring


def gap(ring, start, end, switch="s2", toward="s3"):
    """The switch is without its rule for this stretch."""
    ring.turn(start, switch, toward, "delete")
    ring.turn(end, switch, toward, "insert")


def places(ring):
    return [(each.kind, each.switch) for each in ring.findings()]


def test_a_black_hole_has_its_switch_its_stretch_and_its_packets(ring):
    gap(ring, 1.204, 1.704)
    ring.lose(121, 170)
    [found] = ring.findings()
    assert (found.kind, found.profile, found.switch, found.packets) == (
        "black-hole",
        "lab",
        "s2",
        50,
    )
    assert (found.start_s, found.end_s, found.cost_ms) == pytest.approx((1.204, 1.704, 500))
    assert found.cost == "1 flow that had been working lost 50 packets at s2, for up to 500 ms."
    rule = "tcam ipv4_dst=10.0.0.3 priority 10 => forward(3)"
    assert found.evidence == (
        f"For h1 to h3, it began at 1.20 s, with s2's `delete {rule}`. "
        f"It ended at 1.70 s, with s2's `insert {rule}`, which was sent at 1.70 s."
    )
    assert found.remedy.startswith("Delete a rule only once")


def test_a_gap_that_loses_no_packet_is_no_finding(ring):
    gap(ring, 1.204, 1.704)
    ring.lose(50, 60)
    ring.lose(171, 180)
    assert ring.findings() == []


@pytest.mark.parametrize(("start", "packets"), [(1.202, 51), (1.204, 50)])
def test_only_packets_that_were_sent_in_the_gap_or_were_on_their_way_count(ring, start, packets):
    gap(ring, start, 1.704)
    ring.lose(100, 200)
    assert [each.packets for each in ring.findings()] == [packets]


def test_packets_are_counted_from_when_their_own_flow_began(tmp_path):
    ring = Ring(tmp_path)
    ring.flow(start=3, period_s=0.1, packets=20)
    gap(ring, 3.05, 3.65)
    ring.lose(1, 2)
    ring.lose(4, 4)
    ring.lose(6, 9)
    assert [each.packets for each in ring.findings()] == [4]  # 1, 2, 4 and 6


@pytest.mark.parametrize(("resumed", "packets"), [(10, []), (11, [5])])
def test_a_new_flows_first_packets_do_not_count_whatever_they_died_of(ring, resumed, packets):
    gap(ring, 0.004, 0.154)
    ring.lose(0, 4)
    ring.lose(5, 9, cause="punt_queue")
    ring.lose(resumed, 15)
    assert [each.packets for each in ring.findings()] == packets


def test_runs_of_losses_that_touch_are_all_counted(ring):
    gap(ring, 3.004, 3.504)
    ring.lose(290, 295)
    ring.lose(301, 310)
    ring.lose(311, 330, cause="punt_queue")
    assert [each.packets for each in ring.findings()] == [30]


def test_one_finding_sums_a_switchs_flows_and_shows_the_longest_stretch(ring):
    ring.flow("h2", period_s=0.1, packets=51)
    for start, end in ((0.104, 0.204), (0.404, 0.904), (4.004, 4.204)):
        gap(ring, start, end)
    for first, last in ((11, 20), (41, 90), (401, 420)):
        ring.lose(first, last)
    ring.lose(41, 42, flow=1)
    [found] = ring.findings()
    assert (found.packets, found.start_s, found.end_s) == pytest.approx((82, 0.404, 0.904))
    assert found.cost.startswith("2 flows that")


def test_each_switch_that_loses_packets_has_its_own_finding(ring):
    ring.turn(1.004, "s3", "h3", "delete")
    gap(ring, 1.204, 1.304, "s1", "s2")
    ring.turn(1.504, "s3", "h3", "insert")
    ring.lose(101, 150)
    assert {each.switch: each.packets for each in ring.findings()} == {"s1": 10, "s3": 40}


def test_a_black_hole_that_never_ends_lasts_as_long_as_its_flow(ring):
    ring.update(4.904, "s2", "insert", program.rule(program.DROP, priority=20, ipv4_src="10.0.0.1"))
    ring.lose(491, 500)
    [found] = ring.findings()
    assert (found.packets, found.end_s) == pytest.approx((10, 5.01))
    assert found.evidence.endswith("It never ended.")
    assert found.remedy.startswith("Write a new path from its far end back")


def test_a_black_hole_that_is_mended_after_its_flow_is_over_names_what_mended_it(ring):
    ring.turn(4.904, "s2", "s3", "delete")
    ring.update(6, "s2", "modify", program.settings(versions=1))
    ring.turn(7, "s2", "s3", "insert")
    ring.lose(491, 500)
    [found] = ring.findings()
    assert found.end_s == pytest.approx(5.01)
    assert "It ended at 7.00 s" in found.evidence


@pytest.mark.parametrize(("at", "found"), [(4.995, 1), (5, 1), (5.001, 0)])
def test_what_begins_after_a_flows_last_packet_is_no_finding(ring, at, found):
    ring.turn(at, "s2", "s1")
    ring.lose(500, 500)
    assert len(ring.findings()) == found


def test_a_change_counts_from_when_it_lands(ring):
    ring.turn(1.0, "s2", "s3", "delete", landed=1.304)
    ring.turn(1.1, "s2", "s3", "insert", landed=1.404)
    ring.lose(100, 200)
    [found] = ring.findings()
    assert (found.packets, found.start_s, found.end_s) == pytest.approx((10, 1.304, 1.404))
    assert "began at 1.30 s" in found.evidence


def test_an_update_that_was_refused_changes_no_path(ring):
    ring.turn(1, "s2", "s1", error="INTERNAL: the target has a fault")
    ring.lose(100, 200)
    assert ring.findings() == []


def test_a_default_entry_can_carry_a_flow_and_take_it_away(ring):
    ring.update(-3, "s2", "modify", program.default(route("s2", "s3").action))
    ring.turn(-2, "s2", "s3", "delete")
    ring.update(1.004, "s2", "modify", program.default(program.DROP))
    ring.lose(101, 500)
    [found] = ring.findings()
    assert "began at 1.00 s, with s2's `modify tcam default => drop()`" in found.evidence


def test_a_new_program_empties_the_tables(ring):
    ring.program("s2", 2.004)
    ring.turn(2.104, "s2", "s3", "insert")
    ring.lose(201, 210)
    [found] = ring.findings()
    assert "began at 2.00 s, when a new program emptied s2's tables" in found.evidence
    assert found.remedy.startswith("After a restart")


@pytest.mark.parametrize(
    ("drops_at", "action", "kinds"),
    [
        ("s2", program.PUNT, ["punt-drops"]),
        ("s4", program.PUNT, ["punt-drops", "black-hole"]),
        ("s2", program.DROP, ["punt-drops", "black-hole"]),
    ],
)
def test_punts_that_a_full_queue_loses_are_not_a_black_hole_too(ring, drops_at, action, kinds):
    ring.add("drop", 1.5, switch=drops_at, cause="punt_queue")
    ring.update(1.004, "s2", "modify", route("s2", "s3")._replace(action=action))
    ring.lose(101, 500)
    assert [each.kind for each in ring.findings()] == kinds


# Loops


def test_a_loop_names_its_switches_in_order_and_is_found_at_the_first_by_name(ring):
    ring.turn(1.004, "s3", "s2")
    ring.turn(1.254, "s3", "h3")
    ring.lose(101, 125)
    [found] = ring.findings()
    assert (found.kind, found.switch, found.packets) == ("loop", "s2", 25)
    assert found.cost == "1 flow went round s3 > s2 > s3 for up to 250 ms, and lost 25 packets."


@pytest.mark.parametrize(
    ("start", "end", "found"),
    [(1.001, 1.0059, 0), (1.001, 1.0061, 1), (1.0095, 1.0105, 1)],
    ids=["4.9 ms", "5.1 ms", "1 ms with a packet"],
)
def test_a_loop_needs_5_ms_or_a_packet_but_no_loss(ring, start, end, found):
    ring.turn(start, "s2", "s1")
    ring.turn(end, "s2", "s3")
    assert ["lost" in each.cost for each in ring.findings()] == [False] * found


# Faults


@pytest.mark.parametrize(
    ("at", "first", "last", "found"),
    [
        (3.504, 351, 500, 1),
        (4.004, 401, 500, 1),
        (4.014, 402, 500, 0),
        (3.004, 301, 401, 1),
        (3.004, 301, 400, 0),
    ],
    ids=["long", "just over 1 s", "just under 1 s", "101 of 200 lost", "100 of 200 lost"],
)
def test_a_cut_flow_is_forgotten_if_it_loses_most_of_its_last_second_or_more(
    ring, at, first, last, found
):
    ring.fault(at, "link-down", "s2", "s3")
    ring.lose(first, last)
    assert places(ring) == [("black-hole", "s2")] * found


def test_a_forgotten_flow_names_the_fault(ring):
    ring.fault(1.004, "link-down", "s2", "s3")
    ring.lose(101, 500)
    [found] = ring.findings()
    assert (
        found.evidence == "For h1 to h3, it began at 1.00 s, with link-down s2 s3. It never ended."
    )
    assert found.remedy.startswith("Watch the ports")


@pytest.mark.parametrize(
    "then", [("link-up", "s2", "s3"), ("link-down", "s4", "s3")], ids=["returns", "no way round"]
)
def test_a_cut_flow_is_no_finding_if_its_link_returns_or_nothing_could_be_done(ring, then):
    ring.fault(1.004, "link-down", "s2", "s3")
    ring.fault(4, *then)
    ring.lose(101, 500)
    assert ring.findings() == []


def test_a_flow_that_is_not_led_to_its_hosts_new_place_is_forgotten(ring):
    ring.fault(1.004, "move-host", "h3", "s4", port=7)
    ring.lose(101, 500)
    assert places(ring) == [("black-hole", "s3")]


def test_a_black_hole_may_end_with_a_fault(ring):
    ring.turn(1.004, "s2", "s3", "delete")
    ring.fault(4.504, "switch-down", "s2")
    ring.lose(101, 500)
    [found] = ring.findings()
    assert found.evidence.endswith("It ended at 4.50 s, with switch-down s2.")
    assert found.remedy.startswith("Delete a rule")


def test_a_flow_that_was_only_ever_carried_by_packet_outs_and_then_dropped_is_forgotten(tmp_path):
    ring = Ring(tmp_path)
    ring.flow("h1", "h2", start=1)
    ring.lose(10, 500)
    [found] = ring.findings()
    assert "For h1 to h2, it began at 1.00 s, with the flow" in found.evidence


@pytest.mark.parametrize(("end", "found"), [(1.299, 0), (1.309, 1)])
def test_a_flow_that_is_down_anyway_may_be_lost_elsewhere_for_100_ms(ring, end, found):
    ring.turn(-1, "s4", "s3", "delete")
    ring.fault(1.004, "link-down", "s1", "s2")
    ring.turn(1.204, "s1", "s4")
    ring.turn(end, "s4", "s3", "insert")
    ring.lose(101, 130)
    assert places(ring) == [("black-hole", "s4")] * found


def test_a_flow_whose_host_has_moved_is_down_anyway(ring):
    ring.fault(1.004, "move-host", "h3", "s4", port=7)
    ring.turn(1.204, "s2", "s3", "delete")
    ring.update(1.254, "s4", "modify", route("s4", "s3")._replace(action=program.forward(7)))
    ring.turn(1.254, "s1", "s4")
    ring.lose(101, 125)
    assert ring.findings() == []


def test_once_a_flow_is_repaired_even_a_short_gap_counts_again(ring):
    ring.fault(1.004, "link-down", "s1", "s2")
    ring.turn(1.204, "s1", "s4")
    gap(ring, 2.004, 2.024, "s4")
    ring.lose(101, 120)
    ring.lose(201, 202)
    assert [(each.switch, each.packets) for each in ring.findings()] == [("s4", 2)]


def test_a_repair_that_leads_into_another_failed_link_is_no_finding_once_it_is_mended(ring):
    ring.fault(1.004, "link-down", "s1", "s2")
    ring.fault(1.004, "link-down", "s4", "s3")
    ring.turn(1.204, "s1", "s4")
    ring.fault(3, "link-up", "s4", "s3")
    ring.lose(101, 299)
    assert ring.findings() == []


@pytest.mark.parametrize(
    ("fault_at", "found"), [(None, 1), (1.0, 1), (1.2, 0), (3.05, 0), (3.19, 0), (3.22, 1)]
)
def test_an_expiry_that_loses_packets_is_a_finding_unless_a_fault_is_near(ring, fault_at, found):
    ring.expiry(3.004, "s2", route("s2", "s3"))
    ring.turn(3.104, "s2", "s3", "insert")
    ring.lose(301, 310)
    if fault_at:
        ring.fault(fault_at, "link-down", "s4", "s1")
    findings = ring.findings()
    assert len(findings) == found
    for each in findings:
        assert "with s2's `expire tcam ipv4_dst=10.0.0.3" in each.evidence
        assert "longer idle timeout" in each.remedy


# Why the write that ended it came late


def hasty(ring, **how):
    """s1 turns the flow toward s4 at 1.004 s. s4's rule is sent at 1 s, and comes too late."""
    ring.turn(-1, "s4", "s3", "delete")
    ring.turn(1.004, "s1", "s4")
    ring.turn(1, "s4", "s3", "insert", **how)
    ring.lose(101, 130)
    [found] = (each for each in ring.findings() if each.kind == "black-hole")
    return found


def other(number):
    return program.rule(program.DROP, l4_src=number)


@pytest.mark.parametrize(("last_op", "noun"), [("insert", "3 inserts"), ("delete", "3 updates")])
def test_the_updates_that_a_rule_waited_behind_are_counted(ring, last_op, noun):
    ring.update(0.5, "s4", "insert", other(1), wait_ms=200, cost_ms=290)  # over before it came
    ring.update(0.9, "s4", "insert", other(2), wait_ms=90, cost_ms=60)
    ring.update(1, "s4", "insert", other(3), wait_ms=50, cost_ms=50)
    ring.update(1, "s4", last_op, other(4), wait_ms=100, cost_ms=100)
    ring.update(1, "s4", "insert", other(5), error="INTERNAL: the target has a fault")
    ring.update(1, "s4", "insert", other(6), wait_ms=200, cost_ms=1)  # behind it
    ring.update(1, "s3", "insert", other(7), cost_ms=100)  # at another switch
    found = hasty(ring, wait_ms=200)
    assert found.evidence.endswith(f", which waited 200 ms behind {noun}.")
    assert found.remedy.startswith("Write a new path from its far end back")


@pytest.mark.parametrize(
    ("acknowledged", "said", "remedy"),
    [
        (1.002, "landed 298 ms after it was acknowledged", "This switch acknowledges"),
        (1.004, "landed 296 ms after it was acknowledged", "Write a new path"),
        (1.296, "landed 4 ms after it was acknowledged", "Write a new path"),
        (1.298, "was sent at 1.00 s", "Write a new path"),
    ],
)
def test_an_early_acknowledgement_is_to_blame_only_if_the_controller_waited_for_it(
    ring, acknowledged, said, remedy
):
    found = hasty(ring, acknowledged=acknowledged, landed=1.3)
    assert found.evidence.endswith(f", which {said}.")
    assert found.remedy.startswith(remedy)
