"""Writing one process's file of a record."""

import asyncio
import os
from contextlib import closing

import pytest

from tcamlab.core.errors import TcamlabError
from tcamlab.core.record import Recorder, check_unused
from tcamlab.testbed.check.record import Record
from tests.record.written import events_in
from tests.support import now, until


async def test_each_event_is_a_line_with_its_time_to_the_microsecond(tmp_path):
    start = now()
    with closing(Recorder(folder := tmp_path / "new" / "trace", "s1")) as recorder:
        await asyncio.sleep(1.23456789)
        recorder.add("fault", do="link-down", nodes=["zürich", "s2"])
        recorder.add("flow", t=0.5)
    assert events_in(folder / "events-s1.jsonl") == [
        {"event": "start", "t": start, "format": 1},
        {"event": "fault", "t": start + 1.234568, "do": "link-down", "nodes": ["zürich", "s2"]},
        {"event": "flow", "t": 0.5},
    ]


async def test_a_restarted_process_carries_on_after_a_half_line(tmp_path):
    Recorder(tmp_path, "s1").close()
    with (tmp_path / "events-s1.jsonl").open("a") as file:
        file.write('{"event":"pu')
    with closing(Recorder(tmp_path, "s1")) as recorder:
        recorder.add("drop", cause="x")
    with closing(Record(tmp_path)) as record:
        assert [each["event"] for each in record.each()] == ["start", "start", "drop"]


async def test_a_process_that_may_be_killed_has_its_events_on_disk_within_moments(tmp_path):
    with closing(Recorder(tmp_path, "s1", may_be_killed=True)) as recorder:
        for count in (2, 3, 4):
            recorder.add("drop", cause="x")
            await until(lambda n=count: len(events_in(tmp_path / "events-s1.jsonl")) == n, 0.1)


async def test_events_that_come_after_the_end_are_left_out(tmp_path):
    recorder = Recorder(tmp_path, "s1", may_be_killed=True)
    recorder.close()
    recorder.add("drop", cause="x")
    recorder.close()
    assert len(events_in(tmp_path / "events-s1.jsonl")) == 1


async def test_what_events_refer_to_is_stored_once_under_a_name_of_its_own(tmp_path, caplog):
    with closing(Recorder(tmp_path, "s1")) as one, closing(Recorder(tmp_path, "s2")) as two:
        names = [one.keep("program", b"A"), two.keep("program", b"A"), two.keep("program", b"B")]
    assert [(tmp_path / name).read_bytes() for name in names] == [b"A", b"A", b"B"]
    assert (len(list(tmp_path.glob("program-*.pb"))), caplog.text) == (2, "")


async def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(TcamlabError, match=r"cannot write to .*taken: it is a file"):
        Recorder(tmp_path / "taken", "s1")


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="there is no /dev/full")
@pytest.mark.parametrize("events", [1, 4000], ids=["at the end", "halfway"])
async def test_a_full_disk_ends_the_record_with_one_warning_and_not_the_run(
    tmp_path, caplog, events
):
    (tmp_path / "events-s1.jsonl").symlink_to("/dev/full")
    with closing(Recorder(tmp_path, "s1")) as recorder:
        for _ in range(events):
            recorder.add("drop", cause="x")
    assert caplog.messages == [
        f"warning: the record in {tmp_path} stops here: No space left on device"
    ]


async def test_a_program_that_cannot_be_stored_ends_the_record(tmp_path, caplog):
    with closing(Recorder(tmp_path / "trace", "s1")) as recorder:
        (tmp_path / "trace").rename(tmp_path / "moved")
        recorder.add("program", file=recorder.keep("program", b"A"))
    assert "stops here: No such file or directory" in caplog.text
    assert len(events_in(tmp_path / "moved" / "events-s1.jsonl")) == 1


async def test_a_folder_is_in_use_for_a_process_only_if_that_one_has_written_there(tmp_path):
    check_unused(tmp_path)
    Recorder(tmp_path, "rack/1").close()
    check_unused(tmp_path, "rack/2")
    check_unused(tmp_path, "(*)")
    for source in ((), ("rack/1",)):
        with pytest.raises(TcamlabError, match="holds a record already"):
            check_unused(tmp_path, *source)
