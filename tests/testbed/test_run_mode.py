"""Clock, target and dilation mean the same, and are refused alike, wherever they are chosen."""

import pytest

from tcamlab.agent.targets import bmv2
from tcamlab.testbed import Scenario, TcamlabError, Testbed, run
from tcamlab.testbed.backends.mode import DEFAULT_CLOCK, Clock, RunMode


@pytest.mark.parametrize(
    ("choices", "reason"),
    [
        ({"target": "bmv2"}, "BMv2 cannot run on the virtual clock"),
        ({"clock": "wall", "target": "bmv2"}, "BMv2 cannot run on the wall clock"),
        ({"target": "bvm2"}, "bvm2.*bmv2"),
        ({"clock": "real"}, "real.*virtual"),
        ({"dilate": 2}, "this is the virtual one"),
        ({"clock": "wall", "dilate": 0.5}, "a factor from 1 to 1000"),
    ],
)
def test_run_and_testbed_refuse_the_same_choices(tmp_path, choices, reason):
    with pytest.raises(TcamlabError, match=reason):
        Testbed(**choices)
    with pytest.raises(TcamlabError, match=reason):
        run(Scenario(), out=tmp_path, **choices)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("clock", ["virtual", "wall"])
def test_a_capture_that_would_not_be_written_is_refused(tmp_path, clock):
    with pytest.raises(TcamlabError, match=f"pcap needs the live clock.*{clock}"):
        Testbed(clock, pcap=tmp_path)


@pytest.mark.parametrize("setting", [{"ipv6": True}, {"base_port": 50051}])
def test_a_setting_that_does_nothing_on_the_virtual_clock_is_warned_of(caplog, setting):
    with Testbed(topo="single:2", **setting):
        assert f"{min(setting)} has no effect" in caplog.text


@pytest.mark.parametrize(
    ("clock", "facts", "mode"),
    [
        ("virtual", {"prefers_auto": True}, (Clock.VIRTUAL, "embedded", 1)),
        (DEFAULT_CLOCK, {}, (Clock.VIRTUAL, "embedded", 1)),
        (DEFAULT_CLOCK, {"runs_a_command": True}, (Clock.WALL, "embedded", 1)),
        ("virtual", {"runs_a_command": True}, (Clock.VIRTUAL, "embedded", 1)),
        ("wall", {"prefers_auto": True}, (Clock.WALL, "embedded", 1)),
        ("live", {}, (Clock.LIVE, "bmv2", 1)),
        ("live", {"prefers_auto": True}, (Clock.LIVE, "bmv2", "auto")),
        ("live", {"prefers_auto": True, "runs_a_command": True}, (Clock.LIVE, "bmv2", 1)),
        ("live", {"has_data_plane": False}, (Clock.LIVE, "embedded", 1)),
    ],
)
def test_defaults_follow_from_the_clock_and_the_run(monkeypatch, clock, facts, mode):
    monkeypatch.setattr(bmv2, "installed", lambda: True)
    assert RunMode.resolve(clock, **facts) == RunMode(*mode)


def test_without_bmv2_auto_is_the_engine_and_bmv2_is_refused(monkeypatch):
    monkeypatch.setattr(bmv2, "installed", lambda: False)
    assert RunMode.resolve("live").target == "embedded"
    with pytest.raises(TcamlabError, match="is not on PATH"):
        RunMode.resolve("live", "bmv2")


def test_asking_for_bmv2_where_no_packet_is_forwarded_is_warned_of(caplog):
    assert RunMode.resolve("live", "bmv2", has_data_plane=False).target == "embedded"
    assert "--target bmv2 has no effect" in caplog.text
