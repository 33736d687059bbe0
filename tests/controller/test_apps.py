"""Whatever an app does, the controller carries on, and says what went wrong."""

import asyncio
import re
import sys
from itertools import repeat

import pytest

from tcamlab.controller import (
    DROP,
    App,
    InOrder,
    Install,
    Remember,
    Remove,
    Send,
    TcamlabError,
    forward,
    rule,
)
from tcamlab.core import frames
from tests.support import ROOT, Hosts, running, virtual

GOOD = rule(DROP, l4_dst=1)
MISTAKES = {
    "no port": lambda: Send("s1", None, b"x" * 60),
    "port too large": lambda: Send("s1", 70_000, b"x" * 60),
    "frame as text": lambda: Send("s1", 1, "hello"),
    "unknown switch": lambda: Send("s9", 1, b"x" * 60),
    "switch as list": lambda: Remove(["s1"], GOOD),
    "key not hashable": lambda: Remember([1], 2),
    "not a rule": lambda: Install("s1", "drop everything"),
    "port as text": lambda: Install("s1", rule(forward("2"))),
    "negative port": lambda: Install("s1", rule(forward(-1))),
    "action not called": lambda: Install("s1", rule(forward)),
    "priority as text": lambda: Install("s1", rule(DROP, priority="5")),
    "priority too large": lambda: Install("s1", rule(DROP, priority=2**31)),
    "negative timeout": lambda: Install("s1", rule(DROP, idle_timeout_s=-1)),
    "metadata as text": lambda: Install("s1", GOOD._replace(metadata="mine")),
    "match as dict": lambda: Remove("s1", GOOD._replace(match={})),
    "unknown table": lambda: Install("s1", GOOD._replace(table="acl")),
    "stage not a list": lambda: InOrder([Install("s1", GOOD)]),
    "bad otherwise": lambda: InOrder([], otherwise=[None]),
    "not a command": lambda: 7,
    "raises": lambda: 1 / 0,
    "exits": lambda: sys.exit(1),
}


@pytest.mark.parametrize("method", ["on_packets", "on_topology", "on_host", "on_tick"])
@pytest.mark.parametrize("mistake", MISTAKES)
async def test_a_mistake_is_logged_and_counted_and_the_rest_goes_on(mistake, method, caplog):
    def mistaken(self, *arguments):
        yield MISTAKES[mistake]()

    async with running("linear:2", type("Clumsy", (App,), {method: mistaken})()) as network:
        assert await Hosts(network).unreachable() == []
        assert network.controller.stats()["app_errors"]["Clumsy"] > 0
        assert "Clumsy failed" in caplog.text


async def test_a_bad_command_is_named_with_its_line_and_costs_no_other(caplog):
    class Clumsy(App):
        def on_topology(self, net):
            yield Send("s1", None, b"")
            yield Install("s1", GOOD)

    async with running("linear:2", Clumsy()) as network:
        assert GOOD in list(network.controller.view.tables["s1"])
    line = Clumsy.on_topology.__code__.co_firstlineno + 1
    assert f"test_apps.py, line {line}: Send" in caplog.text


@pytest.mark.slow
async def test_an_app_that_never_stops_yielding_is_cut_off():
    class Endless(App):
        def on_topology(self, net):
            return repeat(InOrder([]))

    async with running("single:2", Endless()) as network:
        assert network.controller.stats()["app_errors"] == {"Endless": 1}


async def test_stages_may_be_many_and_may_be_generated():
    class Patient(App):
        def on_topology(self, net):
            stages = ((Remember("n", n) for _ in "x") for n in range(5000))
            return InOrder(stages)

    async with running("single:2", Patient()) as network:
        assert network.controller.view.shared["n"] == 4999


async def test_a_failure_on_a_batch_is_counted_though_each_packet_passes(caplog):
    class OneAtATime(App):
        def on_packets(self, packets, net):
            [_] = packets

    async with running("single:4", OneAtATime(), batch_cost_ms=5) as network:
        assert await Hosts(network).unreachable() == []
        assert network.controller.stats()["app_errors"]["OneAtATime"] > 0
    assert "OneAtATime failed on a batch" in caplog.text


async def test_a_check_that_crashes_is_a_refusal_that_names_the_app():
    class Picky(App):
        def check(self, net):
            net.tables["s9"]

    with pytest.raises(TcamlabError, match=r"Picky.*KeyError"):
        async with running("single:2", Picky()):
            pass


@pytest.mark.parametrize("workers", [0, 2])
async def test_the_manuals_app_counts_every_probe_of_a_burst(workers, tmp_path):
    source = re.search(r"```python\n(.*?)```", (ROOT / "docs/apps.md").read_text(), re.DOTALL)[1]
    (app := tmp_path / "my_app.py").write_text(source)
    options = {"apps": ["routing", str(app)], "workers": workers, "batch_cost_ms": 5}
    async with virtual("linear:2", **options) as network:
        hosts = Hosts(network)
        await network.announce_hosts()
        for count, blocked in ((9, []), (1, [("h1", "h2")])):
            for number in range(count):
                probe = frames.udp_headers(
                    "10.0.0.1", f"10.9.0.{number}", 0, source_mac="00:00:00:00:00:01"
                )
                network.nic("h1").send(probe)
            await asyncio.sleep(0.1)
            assert await hosts.unreachable() == blocked
        await asyncio.sleep(40)
        assert await hosts.unreachable() == []
