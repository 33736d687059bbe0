"""Reading a record: the order of its events, their rules, and what is refused."""

import json
import re
from contextlib import closing

import pytest

from tcamlab.core import program
from tcamlab.core.errors import TcamlabError
from tcamlab.core.rules import INDIRECT, NO_ACTION, Action, Change, Match, Op, Range, Rule
from tcamlab.testbed.check.record import Record, change_of, describe, find_records
from tests.record.written import Ring, Written, fields_of
from tests.support import nth_rule, own_program

START = '{"event":"start","t":0,"format":1}'
DROP = '{"event":"drop","t":1,"cause":"no_rule"}'


def save(folder, *lines, name="network"):
    folder.mkdir(parents=True, exist_ok=True)
    text = "\n".join(each if isinstance(each, str) else json.dumps(each) for each in lines)
    (folder / f"events-{name}.jsonl").write_text(text + "\n")
    return folder


@pytest.fixture
def record(tmp_path):
    def event(kind, t, switch, n, **more):
        return {"event": kind, "t": t, "switch": switch, "n": n, **more}

    late = event("update", 1, "s10", 1, landed=3.5)
    save(tmp_path, START, event("punt", 4, "s10", 5), late, event("drop", 2, "s10", 2), name="a")
    save(tmp_path, START, event("update", 2, "s2", 3), event("punt", 3, "s2", 4), name="b")
    with closing(Record(tmp_path)) as record:
        yield record


@pytest.mark.parametrize(
    ("kinds", "options", "numbers"),
    [
        ((), {}, [None, None, 1, 2, 3, 4, 5]),
        ((), {"by": "effect"}, [None, None, 2, 3, 4, 1, 5]),
        (("punt", "drop"), {}, [2, 4, 5]),
        ((), {"switch": "s2"}, [3, 4]),
        ((), {"between": (2, 3)}, [2, 3, 4]),
        (("update", "punt"), {"switch": "s10", "between": (0, 3.9)}, [1]),
    ],
)
def test_the_files_of_all_processes_are_merged_in_order_of_time(record, kinds, options, numbers):
    assert [each.get("n") for each in record.each(*kinds, **options)] == numbers


def test_a_record_knows_its_size_its_switches_and_the_first_of_a_kind(record):
    assert (len(record), record.switches) == (7, ["s2", "s10"])
    assert (record.first("punt")["n"], record.first("punt", "s10")["n"]) == (4, 5)
    assert record.first("fault") is None


@pytest.mark.parametrize(
    ("lines", "shown"),
    [
        ([START.replace("0", "2"), {"event": "traffic", "t": 7}], "3.00 s"),
        ([START.replace("0", "2")], "8.00 s"),
        ([], "10.00 s"),
    ],
)
def test_times_are_given_from_the_traffic_or_else_from_the_start(tmp_path, lines, shown):
    with closing(Record(save(tmp_path, *lines))) as record:
        assert record.at(10) == shown


@pytest.mark.parametrize(
    "broken",
    ['{"event":"dr', '{"event":"drop"}', '{"event":"drop","t":"soon"}', "[1]", "[" * 100_000],
    ids=["cut", "no time", "a word for a time", "a list", "nested"],
)
def test_a_broken_line_is_let_pass_only_before_a_new_start(tmp_path, broken):
    with closing(Record(save(tmp_path, START, broken, "", START, DROP))) as record:
        assert [each["event"] for each in record.each()] == ["start", "start", "drop"]
    with pytest.raises(TcamlabError, match=r"events-network\.jsonl, line 4: this is not an event"):
        Record(save(tmp_path, START, "", DROP, broken, DROP))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([DROP], "line 1: this is not an event"),
        (["time,source"], "line 1: this is not an event"),
        ([START, "{", "{"], "line 2: this is not an event"),
        ([{"event": "start", "t": 0}], "has format None; this release reads 1"),
        ([{"event": "start", "t": 0, "format": 0}], "has format 0"),
        ([START, {"event": "start", "t": 0, "format": 2}], "has format 2"),
    ],
)
def test_what_is_not_a_record_of_format_1_is_refused(tmp_path, lines, cause):
    with pytest.raises(TcamlabError, match=cause):
        Record(save(tmp_path, *lines))


def test_a_file_that_cannot_be_read_is_named(tmp_path):
    (tmp_path / "events-s1.jsonl").mkdir()
    with pytest.raises(TcamlabError, match=r"cannot read .*events-s1\.jsonl: Is a directory"):
        Record(tmp_path)


@pytest.mark.parametrize("spoil", [lambda path: path.unlink(), lambda path: path.write_text("?")])
def test_a_program_that_is_lost_or_damaged_is_named(tmp_path, spoil):
    (written := Written(tmp_path)).program("s1")
    spoil(tmp_path / "program.pb")
    with pytest.raises(TcamlabError, match=r"has lost program\.pb"):
        written.findings()


@pytest.mark.parametrize(
    ("event", "change"),
    [
        ("flow", {"period_s": 0}),
        ("flow", {"source": "h9"}),
        ("update", {"value": "xyz"}),
        ("update", {"arguments": None}),
        ("update", {"error": 5}),
    ],
)
def test_an_event_that_makes_no_sense_is_called_damage(tmp_path, event, change):
    ring = Ring(tmp_path)
    ring.flow()
    ring.turn(0, "s2", "s3", "delete")
    next(each for each in ring.events if each["event"] == event).update(change)
    with pytest.raises(TcamlabError, match=re.escape(f"the record in {tmp_path} is damaged")):
        ring.findings()


def test_a_warning_says_when_black_holes_could_not_be_looked_for(tmp_path):
    ring = Ring(tmp_path)
    assert ring.warnings() == [
        "black holes and loops were not looked for: that needs a scenario's flows"
    ]
    ring.flow()
    assert ring.warnings() == []
    config = program.pipeline().config()
    config.p4_device_config = b"another switch's binary"
    (tmp_path / "program.pb").write_bytes(config.SerializeToString())
    [warning] = ring.warnings()
    assert re.match("black holes and loops were not looked for: .*BMv2 JSON", warning)


def test_records_are_found_in_a_folder_or_in_its_traces_in_the_order_of_their_rows(tmp_path):
    with pytest.raises(TcamlabError, match="holds no record of events"):
        find_records(tmp_path)
    folders = [save(tmp_path / "traces" / name, START) for name in ("2", "9", "10")]
    (tmp_path / "traces" / "3").mkdir()
    assert find_records(tmp_path) == folders
    assert find_records(folders[0]) == folders[:1]


def test_an_update_and_an_expiry_give_their_change():
    event = {"table": "acl", "priority": 3, "action": "mark", "arguments": [7]}
    key = {"value": "1a", "mask": "ff", "ranges": [[32, 65535, 5, 9]]}
    rule = Rule("acl", Match(26, 255, (Range(32, 65535, 5, 9),)), 3, Action("mark", (7,)))
    assert change_of({**event, **key, "op": "insert"}) == Change(Op.INSERT, rule)
    assert change_of({**event, **key}) == Change(Op.DELETE, rule)
    default = rule._replace(match=Match(), is_default=True)
    assert change_of({**event, "default": True, "op": "modify"}) == Change(Op.MODIFY, default)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (nth_rule(1, 7), "tcam ipv4_dst=172.16.0.1 priority 7 => forward(2)"),
        (program.rule(program.encap(2, 9), priority=0), "tcam * => encap(2, 9)"),
        (program.rule(NO_ACTION, l4_dst=80), "tcam l4_dst=80 priority 1"),
        (program.rule(Action(INDIRECT, (16, 1))), "tcam * priority 1"),
        (program.default(program.DROP), "tcam default => drop()"),
    ],
)
def test_an_update_is_described_by_its_programs_names(tmp_path, rule, words):
    event = (written := Written(tmp_path)).program("s1")
    with written.opened() as record:
        assert (
            describe({"op": "insert", **fields_of(rule)}, record.loaded(event)) == f"insert {words}"
        )


def test_a_program_event_gives_a_model_that_counts_a_rules_width(tmp_path):
    tcam, tables = {"entries": 12, "entry_bits": 20}, {"OurIngress.acl": "tcam"}
    written = Written(tmp_path)
    event = written.program("s1", pipeline=own_program("features"), tables=tables, tcam=tcam)
    with written.opened() as record:
        model = record.loaded(event).new_model()
    assert model.tcam.capacity("OurIngress.acl") == 4  # its key of 56 bits takes 3 entries
