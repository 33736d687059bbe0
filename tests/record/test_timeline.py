"""A record as bars, for the report's page and for Perfetto."""

import io
import json

import pytest

from tcamlab.core import program
from tcamlab.testbed.check.timeline import bars, write_perfetto
from tests.record.written import Written

RULE = program.rule(program.forward(2), priority=5, l4_dst=80)
TEXT = "tcam l4_dst=80 priority 5 => forward(2)"


@pytest.fixture
def written(tmp_path):
    written = Written(tmp_path)
    written.program("s1")
    return written


def bars_of(written):
    """Those after the program's own."""
    with written.opened() as record:
        first, *rest = bars(record)
    assert first == ("s1", "faults", -5, 0, "a program is loaded")
    return [pytest.approx(tuple(each)) for each in rest]


def test_a_write_waits_until_its_answer_while_each_update_is_written_in_turn(written):
    written.write(1, "insert", [RULE, RULE], [20, 30], displaced=[0, 7], request_ms=10)
    assert bars_of(written) == [
        ("s1", "waiting", 1, 0.06, "a Write of 2"),
        ("s1", "writing", 1.01, 0.02, f"insert {TEXT}"),
        ("s1", "writing", 1.03, 0.03, f"insert {TEXT}, displacing 7"),
    ]


@pytest.mark.parametrize(("behind_s", "trails"), [(0.25, True), (0.0002, True), (0.00005, False)])
def test_an_update_that_lands_after_its_answer_trails(written, behind_s, trails):
    written.update(1, "s1", "modify", RULE, cost_ms=500, landed=1.5 + behind_s)
    trailing = [("s1", "trailing", 1.5, behind_s, f"modify {TEXT}")] if trails else []
    assert bars_of(written)[1:] == trailing


def test_every_other_event_has_its_lane(written):
    written.update(1, "s1", "insert", RULE, acknowledged=1.5, error="ALREADY_EXISTS: it is there")
    written.expiry(2, "s1", RULE)
    written.add("poll", 3, switch="s1", entries=40, start=3.25, cost_ms=125)
    written.add("punt", 4.5, switch="s1", arrived=4)
    written.add("punt", 5.25, switch="s2", arrived=5, **{"class": "arp"})
    written.add("drop", 6, switch="s1", cause="punt_queue")
    written.fault(7, "link-down", "s1", "s2")
    written.add("flow", 0, flow=3, source="h1", target="h2", period_s=0.25, packets=99)
    written.add("loss", 8, flow=3, first=32, packets=6, cause="link_down")
    assert bars_of(written) == [
        ("s1", "drops", 1.5, 0, f"insert {TEXT}: ALREADY_EXISTS: it is there"),
        ("s1", "writing", 2, 0, f"expire {TEXT}"),
        ("s1", "polls", 3.25, 0.125, "40 counters"),
        ("s1", "punts", 4, 0.5, "punt"),
        ("s2", "punts", 5, 0.25, "arp"),
        ("s1", "drops", 6, 0, "punt_queue"),
        ("network", "faults", 7, 0, "link-down s1 s2"),
        ("network", "drops", 8, 1.25, "h1 to h2 lost 6: link_down"),
    ]


def exported(**records):
    write_perfetto(records, file := io.StringIO())
    events = json.loads(file.getvalue())["traceEvents"]
    return [e for e in events if e["ph"] == "M"], [e for e in events if e["ph"] != "M"]


def test_perfetto_gets_microseconds_from_the_start_of_the_record(written):
    """The record starts 10 s before the traffic. A slice ends just before the next begins."""
    written.write(1, "insert", [RULE], [125], request_ms=250)
    written.add("poll", 2, switch="s1", entries=40, start=2, cost_ms=500)
    written.add("poll", 3, switch="s1", entries=1, start=3, cost_ms=0.0005)
    with written.opened() as record:
        _, events = exported(run=record)
    assert [(e["ph"], e["cat"], e["name"], e["ts"], e.get("dur")) for e in events] == [
        ("i", "faults", "a program is loaded", 5_000_000, None),
        ("b", "waiting", "waiting", 11_000_000, None),
        ("e", "waiting", "waiting", 11_375_000, None),
        ("X", "writing", f"insert {TEXT}", 11_250_000, 124_999),
        ("X", "polls", "40 counters", 12_000_000, 499_999),
        ("X", "polls", "1 counters", 13_000_000, 0),
    ]


def test_bars_that_may_overlap_are_pairs_with_an_id_of_their_own(written):
    written.add("punt", 2, switch="s1", arrived=1)
    written.add("punt", 3, switch="s1", arrived=1.5, **{"class": "arp"})
    with written.opened() as record:
        _, (_, *events) = exported(run=record)
    pairs = {}
    for each in events:
        pairs.setdefault(each["id2"]["local"], []).append((each["ph"], each["args"]["what"]))
    assert list(pairs.values()) == [[("b", "punt"), ("e", "punt")], [("b", "arp"), ("e", "arp")]]


def test_each_switch_of_each_record_is_a_process_with_a_thread_for_each_lane(written):
    written.add("drop", 1, switch="s2", cause="no_rule")
    written.add("punt", 2, switch="s1", arrived=2)
    with written.opened() as record:
        names, events = exported(ideal=record, slow=record)
    named = {(e["pid"], e.get("tid")): e["args"]["name"] for e in names}
    assert len(named) == len(names) == 4 * (1 + 7)
    assert all(pid > 0 and tid != 0 for pid, tid in named)  # Perfetto keeps 0 for the idle task
    assert [(named[e["pid"], None], named[e["pid"], e["tid"]]) for e in events] == [
        (f"{name} {switch}", lane)
        for name in ("ideal", "slow")
        for switch, lane in (("s1", "faults"), ("s2", "drops"), ("s1", "punts"))
    ]
