"""Slowed time: what is refused, and what a live network then does."""

import csv
import json
import re
import time

import pytest

from tcamlab.testbed import Scenario, TcamlabError, Testbed, Traffic, run
from tcamlab.testbed.backends import dilation
from tcamlab.testbed.backends.live.network import LiveNetwork
from tcamlab.testbed.network import lag
from tcamlab.testbed.network.options import NetworkOptions
from tests.support import assert_refused, inserts, nth_frame, nth_rule, profile_file, tcamlab, until

pytestmark = pytest.mark.alone

SMALL = Scenario(topo="linear:2", duration_s=0.3, traffic=[Traffic(packets_per_s=200)])
TOPO = """from mininet.topo import Topo
class Long(Topo):
    def build(self):
        a, b = self.addSwitch("s1"), self.addSwitch("s2")
        self.addLink(a, b, {options})
        self.addLink(self.addHost("h1"), a)
        self.addLink(self.addHost("h2"), b)
"""


def link_with(folder, options):
    (path := folder / "long.py").write_text(TOPO.format(options=options))
    return str(path)


@pytest.mark.parametrize("command", ["run", "switch", "experiment compare", "sweep compare"])
@pytest.mark.parametrize("factor", ["0.5", "0", "-2", "nan", "inf", "1001", "slow"])
def test_a_bad_factor_is_refused(command, factor):
    assert_refused(tcamlab(*command.split(), f"--dilate={factor}"), "from 1 to 1000")


def test_the_virtual_clock_takes_no_factor():
    with pytest.raises(TcamlabError, match="virtual"):
        run(SMALL, dilate=2)
    with pytest.raises(TcamlabError, match="virtual"):
        Testbed(dilate=2)


@pytest.mark.mininet
def test_a_run_that_would_take_too_long_is_refused_before_anything_is_made(tmp_path):
    with pytest.raises(TcamlabError, match=r"would take 28 h, and the limit is 6 h"):
        run(
            Scenario(duration_s=100, traffic=[Traffic()]),
            clock="live",
            dilate=1000,
            out=tmp_path / "a",
        )
    assert list(tmp_path.iterdir()) == []


def test_auto_grows_with_the_load_and_the_machines_latency_as_far_as_its_limit(monkeypatch):
    def factor(round_trip_s, processor_s):
        monkeypatch.setattr(dilation, "_round_trip_s", lambda: round_trip_s)
        return dilation.choose("auto", "embedded", dilation.Rehearsal(1, processor_s))

    most = dilation.MAX_AUTO
    assert 1 < factor(0.0003, 0) < factor(0.0003, 3) < factor(0.0003, 1000) == most
    assert 1 == factor(0, 0) < factor(0.0003, 0) < factor(0.003, 0) < factor(1, 0) == most


def test_auto_measures_this_machine():
    assert 1 < dilation.choose("auto", "embedded") <= dilation.MAX_AUTO


@pytest.mark.mininet
def test_time_passes_slowly_and_results_are_in_model_time(target, tmp_path):
    slow = profile_file(tmp_path, "[insert]\nmin_ms = 100")
    with Testbed("live", topo="single:2", profile=str(slow), target=target, dilate=5) as net:
        start = time.monotonic()
        round_trip_ms = net.ping("h1", "h2")
        assert 200 <= round_trip_ms <= 1000 * (time.monotonic() - start) / 5


@pytest.mark.mininet
def test_the_prompt_says_what_is_not_slowed_and_a_hosts_ping_sees_the_slow_link(tmp_path):
    topo = link_with(tmp_path, 'delay="20ms"')
    done = tcamlab("run", "--topo", topo, "--dilate", "4", "--exec", "h1 ping -c2 -i0.7 h2")
    assert "dilation: 4; programs on hosts" in done.stdout
    assert min(map(float, re.findall(r"time=([\d.]+) ms", done.stdout))) >= 4 * 40


@pytest.mark.parametrize("clock", ["virtual", pytest.param("live", marks=pytest.mark.mininet)])
def test_links_have_their_delay_jitter_and_loss_on_every_kernel(clock, tmp_path):
    topo = link_with(tmp_path, 'delay="6ms", jitter="4ms", loss=20')
    with Testbed(clock, topo=topo, profile="ideal", timeouts="static:60s") as net:
        trips = [net.ping("h1", "h2", timeout_s=0.1) for _ in range(60)][10:]
    arrived = [ms for ms in trips if ms is not None]
    assert 15 <= len(arrived) <= 46  # 32 are expected
    assert min(arrived) >= 4
    assert max(arrived) - min(arrived) > 4


@pytest.mark.mininet
def test_a_relayed_link_can_fail_and_return(tmp_path):
    with Testbed("live", topo=link_with(tmp_path, 'delay="2ms"'), dilate=2) as net:
        for up in (True, False, True):
            net.set_link("s1", "s2", up=up)
            net.settle()
            assert (net.ping("h1", "h2", timeout_s=0.5) is not None) == up


@pytest.mark.mininet
def test_auto_repeats_a_spoiled_row_more_slowly_and_then_marks_it_everywhere(tmp_path, monkeypatch):
    monkeypatch.setattr(lag, "_MEAN_LIMITS_MS", (1e-6, 1e-6))  # which no machine meets
    monkeypatch.setattr(dilation, "choose", lambda *_: 1.5)
    outcome = run(SMALL, clock="live", target="embedded", out=tmp_path / "run")
    [row] = outcome.rows
    assert (row["dilation"], row["spoiled"]) == (6, True)
    assert all(row[f"{kind}_lag_ms"] is not None for kind in ("data", "controller", "source"))
    assert any("did not keep up" in each for each in outcome.warnings)
    [saved] = csv.DictReader((tmp_path / "run/rows.csv").read_text().splitlines())
    assert saved["spoiled"].lower() == "true"
    assert 'class="spoiled"' in outcome.report.read_text()
    assert list((tmp_path / "run").glob("*.svg")) == []


@pytest.mark.mininet
def test_a_dilated_experiment_says_how_long_it_will_take_and_charges_the_stated_times(tmp_path):
    (path := tmp_path / "far.toml").write_text(
        'format = 1\ntopo = "linear:2"\nprofile = "ideal"\nduration_s = 0.5\n'
        "control_delay_ms = 20\nbatch_cost_ms = 10\nlink_delay_ms = 5\n[[traffic]]\n"
    )
    common = "experiment", path, "--json", "--out", tmp_path
    live = tcamlab(*common, "--clock", "live", "--dilate", "3")
    assert re.search(r"dilation 3: this will take about \d+ s; programs on hosts", live.stderr)
    [slowed], [virtual] = (json.loads(done.stdout)["rows"] for done in (live, tcamlab(*common)))
    assert slowed["setup_median_ms"] >= 0.9 * virtual["setup_median_ms"] > 70


@pytest.mark.mininet
async def test_packets_sent_into_a_failed_link_are_counted(target):
    options = NetworkOptions(topo="linear:2", profile="ideal", controller=None)
    async with LiveNetwork(options, target=target) as network:
        await (await network.client("s1")).write(inserts([nth_rule(1)]))
        await network.set_link("s1", "s2", up=False)
        for _ in range(7):
            network.nic("h1").send(nth_frame(1))
        await until(lambda: network.cabling.dead_link_drops() == 7)
        assert await network.drops.total() == {"failed_link": 7}


@pytest.mark.mininet
@pytest.mark.bmv2
def test_stock_bmv2_is_not_slowed_and_nothing_says_that_it_is(tmp_path):
    settings = "--set=profile=stock", "--set=burst=20", "--set=order=same", "--set=operation=insert"
    done = tcamlab(
        "experiment", "write-latency", "--clock=live", *settings, "--json", "--out", tmp_path
    )
    assert {row["dilation"] for row in json.loads(done.stdout)["rows"]} == {1}
    assert "dilation 1" not in done.stderr
