"""What a switch refused or dropped for lack of room, and what would have done."""

import re

import pytest

from tests.record.written import Written
from tests.support import nth_rule

FULL = "RESOURCE_EXHAUSTED: the TCAM is full"


@pytest.fixture
def written(tmp_path):
    written = Written(tmp_path)
    written.program("s1", tables={"tcam": "tcam", "detours": "tcam", "routes": "lpm"})
    return written


def test_a_full_tcam_has_its_refusals_their_stretch_and_the_most_that_was_wanted(written):
    for n in range(3):
        written.update(1, "s1", "insert", nth_rule(n))
    written.update(2, "s1", "insert", nth_rule(3), error=FULL, acknowledged=2.1)
    written.update(3, "s1", "insert", nth_rule(4)._replace(table="detours"), error=FULL)
    written.update(4, "s1", "insert", nth_rule(3), error=FULL, acknowledged=4.5)  # a second try
    written.update(5, "s1", "insert", nth_rule(9), error="INVALID_ARGUMENT: no")
    for n in range(3):
        written.update(6, "s1", "delete", nth_rule(n))
    written.update(7, "s1", "insert", nth_rule(5))
    [found] = written.findings()
    assert found[:4] == ("table-full", "lab", "s1", "3 updates found the TCAM full.")
    assert (found.start_s, found.end_s, found.cost_ms, found.packets) == pytest.approx(
        (2, 4.5, 2500, 3)
    )
    assert found.evidence == (
        "From 2.00 s to 4.50 s. The first was "
        "`insert tcam ipv4_dst=172.16.0.3 priority 1 => forward(2)`: the TCAM is full."
    )
    assert found.remedy.endswith(" 5 entries would have done.")


@pytest.mark.parametrize("gone", ["expired", "new program"])
def test_rules_that_are_gone_need_no_room(written, gone):
    written.update(1, "s1", "insert", nth_rule(0))
    if gone == "expired":
        written.expiry(2, "s1", nth_rule(0))
    else:
        written.program("s1", 2)
    written.update(3, "s1", "insert", nth_rule(1))
    written.update(4, "s1", "insert", nth_rule(2), error=FULL)
    assert written.findings()[0].remedy.endswith(" 2 entries would have done.")


def test_each_switch_and_each_table_with_a_size_of_its_own_is_counted_apart(written):
    written.program("s2")
    own = "RESOURCE_EXHAUSTED: the table is full"
    written.update(1, "s1", "insert", nth_rule(0))
    written.update(1, "s1", "insert", nth_rule(1), error=FULL)
    written.update(1, "s1", "insert", nth_rule(2)._replace(table="routes"), error=FULL)
    written.update(1, "s1", "insert", nth_rule(3)._replace(table="detours"), error=own)
    written.update(1, "s1", "insert", None, entity="action_profile_member", error=own)
    written.update(1, "s2", "insert", nth_rule(4), error=FULL)
    found = {(f.switch, f.cost): re.findall(r"\d+", f.remedy) for f in written.findings()}
    assert found == {
        ("s1", "1 update found the TCAM full."): ["2"],
        ("s1", "1 update found table routes full."): ["1"],
        ("s1", "1 update found table detours full."): ["1"],
        ("s1", "1 update found table action_profile_member full."): [],
        ("s2", "1 update found the TCAM full."): ["1"],
    }


@pytest.mark.parametrize(("tcam", "depth"), [({"write_queue": 64}, "64"), ({}, "that many")])
def test_a_full_write_queue_is_told_from_a_full_table(written, tcam, depth):
    written.program("s1", 0, tcam=tcam)
    written.update(
        1, "s1", "insert", nth_rule(0), error="RESOURCE_EXHAUSTED: the write queue is full"
    )
    [found] = written.findings()
    assert found.cost == "1 update found the write queue full."
    assert found.remedy.startswith(f"Keep fewer than {depth} updates waiting")


def test_other_refusals_are_one_warning_with_the_first_and_their_number(written):
    written.update(1, "s1", "insert", nth_rule(0), error=FULL)
    written.update(2, "s1", "delete", nth_rule(1), error="NOT_FOUND: it may have expired")
    written.update(2, "s1", "delete", nth_rule(1), error="RESOURCE_EXHAUSTED: the write queue")
    written.update(3, "s1", "modify", nth_rule(2), error="NOT_FOUND: there is no such entry")
    written.update(4, "s1", "insert", nth_rule(3), error="NOT_FOUND: there is no such member")
    written.update(5, "s1", "delete", nth_rule(4), error="PERMISSION_DENIED: no")
    written.update(6, "s1", "insert", nth_rule(5))
    assert written.warnings()[0] == (
        "3 updates failed on lab, first s1's `modify tcam ipv4_dst=172.16.0.2 priority 1 => "
        "forward(2)` at 3.00 s: NOT_FOUND: there is no such entry"
    )


def test_a_switch_whose_program_is_not_in_the_record_gets_a_warning_and_no_finding(written):
    written.update(1, "s2", "insert", nth_rule(0), error=FULL)
    written.add("drop", 1, switch="s2", cause="punt_queue")
    written.update(2, "s2", "modify", None, entity="meter_entry", error="INTERNAL: oh")
    assert written.findings() == []
    assert written.warnings()[0] == (
        "1 update failed, first s2's `modify meter_entry` at 2.00 s: INTERNAL: oh"
    )


def flood(written, count, gap_s, dropped, **lane):
    """Punts that arrive evenly from 1 s on. Those that pass all leave at 9 s."""
    for n in range(count):
        if n in dropped:
            written.add("drop", 1 + n * gap_s, switch="s1", cause="punt_queue", **lane)
        else:
            written.add("punt", 9, switch="s1", arrived=1 + n * gap_s, **lane)


def rate_in(finding):
    return int(re.search(r"([\d,]+) a second would have done", finding.remedy)[1].replace(",", ""))


def test_dropped_punts_have_their_share_their_stretch_and_the_rate_that_would_have_done(tmp_path):
    written = Written(tmp_path)
    written.program("s1", punt={"packets_per_s": 100, "queue": 8, "burst": 3})
    flood(written, 21, 0.001, dropped={12, 13, 15, 20})
    written.add("drop", 1, switch="s1", cause="no_rule")
    [found] = written.findings()
    assert found[:4] == ("punt-drops", "lab", "s1", "4 of 21 punts were dropped.")
    assert (found.start_s, found.end_s, found.cost_ms, found.packets) == pytest.approx(
        (1.012, 1.02, 8, 4)
    )
    assert found.evidence == (
        "From 1.01 s to 1.02 s, the queue of 8 was full. The channel carries 100 a second."
    )
    assert 500 <= rate_in(found) <= 505  # 21 come in 20 ms, and 8 + 3 may be left


def test_a_quiet_time_before_a_flood_does_not_lower_the_rate_that_it_needs(tmp_path):
    written = Written(tmp_path)
    written.program("s1", punt={"packets_per_s": 100, "queue": 4})
    written.add("punt", 0, switch="s1", arrived=0)
    flood(written, 11, 0.0001, dropped={10})
    assert 6000 <= rate_in(written.findings()[0]) <= 6060  # 11 in 1 ms, and 4 + 1 may be left


@pytest.mark.parametrize("rate", [{"packets_per_s": 5000}, {}])
def test_where_the_rate_was_enough_the_remedy_is_a_longer_queue(tmp_path, rate):
    written = Written(tmp_path)
    written.program("s1", punt={"queue": 8, **rate})
    flood(written, 21, 0.001, dropped={15, 16, 17})
    assert written.findings()[0].remedy.endswith("A queue of 11 would have done.")


def test_each_class_of_punts_is_measured_against_its_own_queue(tmp_path):
    written = Written(tmp_path)
    classes = {"arp": {"packets_per_s": 20, "queue": 2}}
    written.program("s1", punt={"packets_per_s": 100, "queue": 8, "classes": classes})
    flood(written, 30, 0.001, dropped=())
    flood(written, 6, 0.01, dropped={4, 5}, **{"class": "arp"})
    [found] = written.findings()
    assert found.cost == "2 of 6 arp punts were dropped."
    assert found.evidence.endswith("the queue of 2 was full. The channel carries 20 a second.")
    assert rate_in(found) in (60, 61)  # 6 in 50 ms, and 2 + 1 may be left
