"""Helpers that several test modules use."""

import asyncio
import inspect
import subprocess
import sys
import time
from contextlib import asynccontextmanager, suppress
from ipaddress import IPv4Address
from itertools import pairwise
from pathlib import Path

import pytest

from tcamlab.agent.live import SwitchOptions, running_switch
from tcamlab.agent.spec import SwitchSpec
from tcamlab.controller import ControllerOptions
from tcamlab.controller.registry import build_apps
from tcamlab.controller.view.owners import split_owner
from tcamlab.core import frames, program
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.model.profile import load_profile
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.core.rules import Change, Op
from tcamlab.testbed import Scenario
from tcamlab.testbed.backends.factory import new_network
from tcamlab.testbed.backends.mode import VIRTUAL, RunMode
from tcamlab.testbed.backends.virtual import VirtualNetwork
from tcamlab.testbed.experiments import find_experiment
from tcamlab.testbed.formats.programs import load_program
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.results.data import round_floats
from tcamlab.testbed.runner.plan import Plan
from tcamlab.testbed.scenario.experiment import from_scenario

ROOT = Path(__file__).parent.parent
TCAMLAB = [sys.executable, "-P", "-m", "tcamlab.testbed.cli"]


def tcamlab(*arguments, **options):
    options.setdefault("timeout", 150)
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    command = [*TCAMLAB, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, **options)


def isolated(*command, **options):
    """In a network namespace of its own, for a run that takes fixed ports or interface names."""
    script = 'ip link set lo up; exec "$@"'
    words = ["unshare", "--net", "sh", "-c", script, "sh", *map(str, command)]
    options = {"timeout": 150, "stdin": subprocess.DEVNULL, **options}
    return subprocess.run(words, capture_output=True, text=True, **options)


def assert_refused(done, *words):
    """One clear line that names the cause, and a failing status."""
    assert done.returncode != 0
    assert len(done.stderr.splitlines()) == 1, done.stderr
    for word in words:
        assert word in done.stderr


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip("the public data in ../shared/data is not here")
    return path


def now():
    return asyncio.get_running_loop().time()


async def until(condition, timeout=10):
    """Wait for a function, plain or async, to return something true, and return that."""
    async with asyncio.timeout(timeout):
        while True:
            result = condition()
            if result := await result if inspect.iscoroutine(result) else result:
                return result
            await asyncio.sleep(0.002)


def wait_for(condition, timeout=15):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return result


def prompt_waits(folder, condition):
    """Return a command for the prompt, which waits until a shell condition holds in `folder`."""
    script = folder / f"wait-{len(list(folder.glob('wait-*')))}"
    script.write_text(f"cd {folder}; until {condition}; do sleep 0.02; done")
    return f"sh timeout 30 sh {script}"


def address(number):
    return str(IPv4Address("172.16.0.0") + number)


def nth_rule(number, priority=1, port=2, **options):
    return program.rule(
        program.forward(port), priority=priority, ipv4_dst=address(number), **options
    )


def nth_frame(number, payload=b""):
    return frames.udp_headers("10.0.0.1", address(number), len(payload)) + payload


def inserts(rules):
    return [Change(Op.INSERT, rule) for rule in rules]


def deletes(rules):
    return [Change(Op.DELETE, rule) for rule in rules]


def profile_file(folder, text, name="mine"):
    path = folder / f"{name}.toml"
    path.write_text("format = 1\n" + text)
    return str(path)


def virtual(topo, profile="bcm-1.3", network=None, topology=None, own_apps=None, **controller):
    """A virtual network that has not started. `own_apps` replaces the options' apps."""
    options = NetworkOptions(
        topo=topo, profile=profile, controller=ControllerOptions(**controller), **network or {}
    )
    return VirtualNetwork(options, topology, own_apps)


@asynccontextmanager
async def running(topo, *apps, profile="bcm-1.3", network=None, **controller):
    """A virtual network whose hosts are known, with these apps beside those of the options."""
    apps = [*build_apps(ControllerOptions(**controller)), *apps]
    async with virtual(topo, profile, network, own_apps=apps, **controller) as started:
        if "routing" in (started.options.controller.apps or ["routing"]):
            await started.announce_hosts()
        yield started


def failing(target, fails, was_applied=False):
    """Have a target report an error for the changes for which `fails` is true."""
    apply = target.apply

    async def apply_one(change):
        if not fails(change):
            return (await apply([change]))[0]
        if was_applied:
            await apply([change])
        return RpcError(Code.INTERNAL, "the target has a fault")

    async def apply_some(changes):
        return [await apply_one(change) for change in changes]

    target.apply = apply_some


class Bench:
    """One switch with no controller: a client, the frames that reach h2, and the punts."""

    def __init__(self, network, client):
        self.network, self.client = network, client
        self.send = network.nic("h1").send
        self.forwarded, self.punts, self.idle = [], [], []
        network.nic("h2").listen(lambda frame, at: self.forwarded.append((at, frame)))
        client.on_packet = lambda packet: self.punts.append((now(), packet))
        client.on_idle = lambda entries: self.idle.extend((now(), entry) for entry in entries)

    async def timed(self, changes):
        """The milliseconds that a Write takes."""
        start = now()
        await self.client.write(changes)
        return 1000 * (now() - start)

    async def stats(self):
        return await self.client.device.stats()

    async def is_writing(self):
        return (await self.stats())["writes_waiting"] > 0


def live(target="auto"):
    return RunMode.resolve("live", target)


@asynccontextmanager
async def bench(profile="ideal", mode=VIRTUAL, pipeline=None, **options):
    options = {"control_delay_ms": 0, "link_delay_ms": 0, "topo": "single:3", **options}
    settings = NetworkOptions(profile=profile, controller=None, **options)
    async with new_network(mode, settings) as network:
        yield Bench(network, await network.client("s1", pipeline))


@asynccontextmanager
async def served(target, profile="ideal", **options):
    """A switch with no ports behind a real gRPC server. Gives its address and a `Device`."""
    of_spec = {key: options.pop(key) for key in options.keys() & SwitchSpec.__annotations__.keys()}
    spec = SwitchSpec(**{"name": "s1", "profile": load_profile(profile), **of_spec})
    async with running_switch(SwitchOptions(spec=spec, target=target, **options)) as switch:
        device = GrpcDevice(switch.address)
        try:
            yield device
        finally:
            await device.close()


class Hosts:
    """Sends datagrams between a network's hosts, and records which arrive."""

    def __init__(self, network):
        self.network = network
        self.received, self.steady = [], []
        for name in network.topology.hosts:
            network.nic(name).listen(lambda frame, at, name=name: self._heard(name, frame, at))

    def frame(self, source, target, payload=b""):
        a, b = self.network.topology.hosts[source], self.network.topology.hosts[target]
        macs = {"source_mac": a.mac, "target_mac": b.mac}
        return frames.udp_headers(a.ip, b.ip, len(payload), **macs) + payload

    def send(self, source, target, payload=b""):
        self.network.nic(source).send(self.frame(source, target, payload))

    def pairs(self):
        names = self.network.topology.hosts
        return [(a, b) for a in names for b in names if a != b]

    async def unreachable(self, pairs=None, wait_s=2.0, gap_s=0.001):
        """Send one datagram for each pair, and let `wait_s` of virtual time pass.

        Returns the pairs whose datagram did not arrive once, unchanged.
        """
        pairs = await self._send_each(pairs, gap_s)
        await asyncio.sleep(wait_s)
        return self._missing(pairs)

    async def undelivered(self, pairs=None, timeout=10):
        """As `unreachable`, for real time: it waits only until every datagram has arrived."""
        pairs = await self._send_each(pairs, 0.001)
        with suppress(TimeoutError):
            await until(lambda: not self._missing(pairs), timeout)
        return self._missing(pairs)

    async def _send_each(self, pairs, gap_s):
        pairs = self.pairs() if pairs is None else pairs
        self.received.clear()
        for pair in pairs:
            self.send(*pair)
            await asyncio.sleep(gap_s)
        return pairs

    def _missing(self, pairs):
        arrived = [(name, frame) for name, frame, _ in self.received]
        return [(a, b) for a, b in pairs if arrived.count((b, self.frame(a, b))) != 1]

    @asynccontextmanager
    async def talking(self, pairs=None, gap_s=0.1):
        """Keep these flows going. Gives the longest silence of each so far, when called."""

        async def talk():
            while True:
                for pair in pairs:
                    self.send(*pair, b"steady")
                    await asyncio.sleep(gap_s / len(pairs))

        def silences():
            heard = {self.frame(*pair, b"steady"): [start] for pair in pairs}
            for _, frame, at in self.steady:
                if at > start:
                    heard[frame].append(at)
            gaps = (max(b - a for a, b in pairwise([*each, now()])) for each in heard.values())
            return dict(zip(pairs, gaps, strict=True))

        pairs, self.steady = pairs or self.pairs(), []
        task = asyncio.create_task(talk())
        try:
            await asyncio.sleep(1 + 5 * gap_s)
            start = now()
            yield silences
        finally:
            task.cancel()

    def _heard(self, name, frame, at):
        if frame.endswith(b"steady"):
            self.steady.append((name, frame, at))
        elif frame[12:14] != b"\x08\x06":
            self.received.append((name, frame, at))


def own_program(name):
    return load_program(ROOT / "tests/p4/compiled" / f"{name}.json")


def rows_of(name, clock="virtual", seed=1, target="auto", **settings):
    """An experiment's rows, with no run folder."""
    chosen = {key: value if isinstance(value, list) else [value] for key, value in settings.items()}
    plan = Plan.make(
        from_scenario(name) if isinstance(name, Scenario) else find_experiment(name),
        chosen,
        clock,
        seed,
        target,
    )
    return [round_floats(plan.measure(case).row) for case in plan.cases]


def as_people_save(text):
    """The same text, as bytes in the ways that editors save it."""
    windows = text.replace("\n", "\r\n")
    return [text.encode(), windows.encode("utf-8-sig"), windows.encode("utf-16")]


async def in_switches(network):
    """What each switch really holds, beside what the controller believes."""
    real, believed = {}, {}
    for name in network.topology.switches.keys() - network.failed_switches:
        client = Client(network.devices[name], network.topology.switches[name])
        await client.load_schema()
        real[name] = {split_owner(entry.rule).rule for entry in await client.read()}
        believed[name] = set(network.controller.view.tables[name])
    return real, believed
