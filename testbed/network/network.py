"""A running network, as experiments see it on any clock.

`Network` brings the switches and links up, and makes them fail. A backend supplies what carries the
packets. The rest is in its parts: the `plan` that it was built from, its `control` plane, and its
accounts of `drops` and `lag`.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from random import Random
from typing import Any, Protocol, Self

import networkx as nx

from tcamlab.controller import App, Port
from tcamlab.controller.controller import Controller
from tcamlab.core import frames, program
from tcamlab.core.errors import RpcError, TcamlabError
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.device import Device
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.record import Recorder, check_unused
from tcamlab.testbed.network.cable import Cable
from tcamlab.testbed.network.control_plane import ControlPlane
from tcamlab.testbed.network.drop_account import Counts, DropAccount
from tcamlab.testbed.network.external_controller import ExternalController
from tcamlab.testbed.network.lag_account import LagAccount
from tcamlab.testbed.network.lockstep.controller import LockstepController
from tcamlab.testbed.network.network_plan import NetworkPlan
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.network.stats import Stats, read_stats
from tcamlab.testbed.network.wiring import new_controller
from tcamlab.testbed.topo.model import Link, LinkShaping, Topology

FrameReceiver = Callable[[bytes, float], None]
"""Takes a frame, and the time at which it arrived."""


class Nic(Protocol):
    """A host's interface, for raw frames."""

    def send(self, frame: bytes) -> None: ...

    def listen(self, receiver: FrameReceiver) -> None:
        """Hand each arriving frame, and its time, to `receiver` in place of any earlier one."""


class Network(ABC):
    """Switches, hosts and links that run inside an `async with`, and can be made to fail."""

    models_delays: bool
    """Whether the stated times of the control channel, the links and the controller are charged."""
    is_real_time = True
    follows_packets = False
    """Whether `drops.follow` hears of every drop, and not only of the controller's."""

    def __init__(
        self,
        options: NetworkOptions,
        topology: Topology | None = None,
        apps: Sequence[App] | None = None,
    ) -> None:
        """Check and plan a network. `topology` and `apps` replace those that the options name."""
        self.plan = NetworkPlan(options, topology)
        self.options, self.topology, self.apps = self.plan.options, self.plan.topology, apps
        self.devices: dict[str, Device] = {}
        self.proxy: Device | None = None
        self.addresses: dict[str, str] = {}
        """Where an external controller finds each switch, if one can."""
        self.failed_links: set[Link] = set()
        self.failed_switches: set[str] = set()
        external = self._new_external_controller() if options.controller_command else None
        build_ours = self._new_controller if self.options.controller else None
        self.control = ControlPlane(build_ours, external, self.stats)
        self.drops = DropAccount(self._drops_of_parts, lambda why: self.record("drop", cause=why))
        self.lag = LagAccount(self.stats, self._controller_lag)
        self._rng = Random(f"{options.seed}/links")
        self._stack = AsyncExitStack()
        self._recorder: Recorder | None = None

    async def __aenter__(self) -> Self:
        """Start the network, and return once every switch is programmed."""
        try:
            if self.options.trace:
                self._begin_record(self.options.trace)
            self._connect()
            self.control.prepare()
            await self._start()
            await asyncio.gather(*map(self._provision, self.plan.provisions))
            await self._on_programmed()
            self._stack.push_async_callback(self.control.close)
            await self.control.start(greet=lambda: self.announce(*self.topology.hosts))
            if self.is_real_time:
                await self.lag.start()
        except BaseException:
            await self._stack.aclose()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    @property
    def controller(self) -> Controller:
        """Our controller. It is an error to ask while it is not running."""
        if self.control.ours is None:
            raise TcamlabError("this network is running without our controller")
        return self.control.ours

    @abstractmethod
    def nic(self, host: str) -> Nic:
        """Return a host's interface."""

    @abstractmethod
    def sent_by(self, port: Port) -> int:
        """Count the frames that have left by a port that leads to another switch."""

    async def stats(self) -> Stats:
        """Return the statistics of every switch that answers."""
        return await read_stats(self.devices)

    async def client(self, name: str, pipeline: Pipeline | None = None) -> Client:
        """Become the primary of a switch that has no controller, and load `pipeline` or ours."""
        client = Client(self.devices[name], self.topology.switches[name])
        self._stack.callback(client.close)
        await client.become_primary()
        await client.set_pipeline(pipeline or program.pipeline())
        return client

    def record(self, event: str, **fields: Any) -> None:
        """Add an event to the record, if one is being kept."""
        if self._recorder:
            self._recorder.add(event, **fields)

    def announce(self, *hosts: str) -> None:
        """Have each of these hosts send a gratuitous ARP."""
        for host in map(self.topology.host, hosts):
            self.nic(host.name).send(frames.arp_request(host.mac, host.ip, host.ip))

    async def announce_hosts(self, timeout_s: float = 30) -> None:
        """Announce every host until our controller knows them all, and let it settle."""
        async with asyncio.timeout(timeout_s):
            while missing := [
                host.name
                for host in self.topology.hosts.values()
                if host.ip not in self.controller.view.hosts
            ]:
                self.announce(*missing)
                await asyncio.sleep(0.1)
        await self.settle()

    async def settle(self, quiet_s: float = 0.05, timeout_s: float = 120) -> None:
        """Wait until the control plane has had nothing to do for `quiet_s`."""
        async with asyncio.timeout(timeout_s):
            calm = 0
            while calm < 5:
                await asyncio.sleep(quiet_s / 5)
                calm = calm + 1 if await self.control.is_idle() else 0

    async def set_link(self, a: str, b: str, up: bool) -> None:
        """Fail or restore every link between two switches."""
        links = self.topology.links_between(a, b)
        self.record("fault", do="link-up" if up else "link-down", nodes=[a, b])
        (self.failed_links.difference_update if up else self.failed_links.update)(links)
        for link in links:
            self._set_link(link, self.is_up(link))

    async def set_switch(self, name: str, up: bool) -> None:
        """Kill a switch and take its links down, or bring it back with empty tables."""
        if (self.topology.switch(name) not in self.failed_switches) == up:
            return
        self.record("fault", do="switch-up" if up else "switch-down", nodes=[name])
        if up:
            await self._start_switch(name)
            await self._provision(name)
            self.failed_switches.remove(name)
        else:
            self.failed_switches.add(name)
            with suppress(RpcError):
                self.drops.keep((await self.devices[name].stats())["drops"])
            await self._kill_switch(name)
        if self.control.external:
            self.control.external.set_switch(name, up)
        for link in self.topology.links:
            if name in (link.a.switch, link.b.switch):
                self._set_link(link, self.is_up(link))

    async def move_host(self, name: str, switch: str) -> None:
        """Plug a host into a spare port of another edge switch. It keeps its addresses."""
        host = self.topology.host(name)
        spares = self.plan.spare_ports.get(self.topology.switch(switch))
        if not spares:
            reason = "has no spare port left" if spares == [] else "is not an edge switch"
            raise TcamlabError(f"{switch} {reason}; spare_ports is {self.plan.spares_each}")
        port = spares.pop(0)
        self.record("fault", do="move-host", nodes=[name, switch], port=port.number)
        await self._replug(name, port)
        self.plan.spare_ports[host.port.switch].append(host.port)
        self.topology.hosts[name] = host._replace(port=port)
        self.announce(name)

    async def restart_controller(self, downtime_s: float = 0) -> None:
        """Replace the controller by one that remembers nothing."""
        self.record("fault", do="restart-controller", nodes=[])
        await self.control.restart(downtime_s, self.failed_switches)

    def is_up(self, link: Link) -> bool:
        """True if neither the link nor a switch at its ends has failed."""
        ends = {link.a.switch, link.b.switch}
        return link not in self.failed_links and ends.isdisjoint(self.failed_switches)

    def host_components(self) -> dict[str, int]:
        """Give each host on a running switch a number, shared by the hosts that it can reach."""
        graph = self.topology.as_networkx(filter(self.is_up, self.topology.links))
        graph.remove_nodes_from(self.failed_switches)
        parts = {name: n for n, part in enumerate(nx.connected_components(graph)) for name in part}
        hosts = self.topology.hosts.values()
        return {host.name: parts[host.port.switch] for host in hosts if host.port.switch in parts}

    def _begin_record(self, folder: Path) -> None:
        check_unused(folder)
        self._recorder = Recorder(folder, "network")
        self._stack.callback(self._recorder.close)
        cpu_ports = {name: spec.cpu_port for name, spec in self.plan.switches.items()}
        self.record("network", **self.topology.as_dict(), cpu_ports=cpu_ports)

    async def _provision(self, name: str) -> None:
        if provision := self.plan.provisions.get(name):
            await provision.load(name, self.devices[name], self.topology.switches[name])

    def _new_controller(self) -> Controller:
        return new_controller(
            self.plan,
            self.devices,
            self.proxy,
            self.apps,
            self.drops.tell,
            models_delays=self.models_delays,
        )

    def _new_external_controller(self) -> ExternalController:
        if self.is_real_time:
            return ExternalController(self.plan, self.addresses, self.stats)
        return LockstepController(self.plan, self.addresses, self.devices, self.stats)

    # What a backend uses, extends or supplies.

    def _cable(self, deliver: Callable[[bytes], None], shape: LinkShaping) -> Cable:
        return Cable(deliver, shape, self._delay_s("link_delay_ms"), self._rng, self.drops.links)

    def _delay_s(self, setting: str) -> float:
        return self.options.stated_ms(setting) / 1e3 if self.models_delays else 0

    async def _drops_of_parts(self) -> list[Counts]:
        counts = [each["drops"] for each in (await self.stats()).values()]
        if self.proxy:
            counts.append((await self.proxy.stats())["drops"])
        return [*counts, self.control.drops()]

    def _controller_lag(self) -> list[Mapping[str, Any]]:
        return self.control.lag_meters()

    @abstractmethod
    def _connect(self) -> None:
        """Fill in `devices`, `proxy` and `addresses`. Nothing needs to answer yet."""

    @abstractmethod
    async def _start(self) -> None:
        """Start every switch and link, and push their clean-up on `_stack`."""

    @abstractmethod
    async def _on_programmed(self) -> None:
        """Do whatever belongs between loading the switches' programs and starting a controller."""

    @abstractmethod
    async def _start_switch(self, name: str) -> None: ...

    @abstractmethod
    async def _kill_switch(self, name: str) -> None: ...

    @abstractmethod
    def _set_link(self, link: Link, up: bool) -> None: ...

    @abstractmethod
    async def _replug(self, host: str, port: Port) -> None: ...
