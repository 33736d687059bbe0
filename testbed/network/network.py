"""A running network, as experiments see it on either clock."""

import asyncio
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AsyncExitStack, ExitStack, suppress
from copy import deepcopy
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import Any, Protocol, Self

import networkx as nx

from tcamlab.controller import App, Port
from tcamlab.controller.controller import Controller
from tcamlab.core import frames, program
from tcamlab.core.clock.live_loop import dilation, timer_lag
from tcamlab.core.drops import DropListener, Drops
from tcamlab.core.errors import RpcError, TcamlabError
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.device import Device
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.record import Recorder, check_unused
from tcamlab.core.rules import Change, Op
from tcamlab.testbed.formats.commands import Interpreter
from tcamlab.testbed.formats.topologies import load_topology
from tcamlab.testbed.network.addresses import reserve
from tcamlab.testbed.network.cable import Cable
from tcamlab.testbed.network.external_controller import ExternalController
from tcamlab.testbed.network.lag import Lags, lag_warnings, since
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.network.provision import provisions
from tcamlab.testbed.network.switch_specs import apply_choices, switch_specs
from tcamlab.testbed.network.wiring import drops_of, new_controller
from tcamlab.testbed.topo.model import Link, Shape, Topology

Receiver = Callable[[bytes, float], None]


class Nic(Protocol):
    """A host's interface, for raw frames."""

    def send(self, frame: bytes) -> None: ...

    def listen(self, receiver: Receiver) -> None:
        """Hand each arriving frame, and its time, to `receiver` in place of any earlier one."""


class Network(ABC):
    """Use it with `async with`. It is ready once every switch is programmed."""

    target: str
    models_delays: bool
    """Whether the stated times of the control channel, the links and the controller are charged."""
    is_real_time = True
    follows_packets = False
    """Whether `follow_drops` hears of every drop, and not only of the controller's."""

    def __init__(
        self,
        options: NetworkOptions,
        topology: Topology | None = None,
        apps: Sequence[App] | None = None,
    ) -> None:
        self.topology = deepcopy(topology) if topology else load_topology(options.topo)
        apply_choices(self.topology, options)
        self._provisions = provisions(self.topology, options)
        if self._provisions or options.controller_command:
            if options.controller and options.controller.model_fields_set:
                setting = min(options.controller.model_fields_set)
                why = "runs only our program" if self._provisions else "does not run"
                raise TcamlabError(f"{setting} has no effect: our controller {why}")
            options = options.model_copy(update={"controller": None})
        self.options = options
        self.specs = switch_specs(self.topology, options, self._provisions)
        self.profiles = {name: spec.profile for name, spec in self.specs.items()}
        self.devices: dict[str, Device] = {}
        self.addresses: dict[str, str] = {}
        """Where each switch serves gRPC, if it does."""
        self.failed_links: set[Link] = set()
        self.failed_switches: set[str] = set()
        ours = options.controller
        self.spares_each = options.spare_ports
        if self.spares_each is None:
            self.spares_each = int(ours is not None and ours.routing == "fabric")
        self.spare_ports = {
            name: [self.topology.add_port(name) for _ in range(self.spares_each)]
            for name in self.topology.edges()
        }
        edges = self.topology.edges() if options.proxy or (ours and "proxy" in ours.mazu) else []
        self.proxy_ports = {name: self.topology.add_port(name) for name in edges}
        if len({self.topology.switches[name] for name in edges}) < len(edges):
            raise TcamlabError(
                "the proxy tells switches apart by their device ids, so these must differ"
            )
        self.proxy: Device | None = None
        self.apps = apps
        self._controller: Controller | None = None
        self._lost = Drops(self._dropped)
        """On links."""
        self._rng = Random(f"{options.seed}/links")
        self._lags_at_first: Lags = {}
        self._drop_listeners: list[DropListener] = []
        self._past_drops: Counter[str] = Counter()
        self._past_errors: Counter[str] = Counter()
        """Of controllers and switches that have stopped."""
        self._stack = AsyncExitStack()
        self._recorder: Recorder | None = None
        self.external: ExternalController | None = None

    @property
    def controller(self) -> Controller:
        if self._controller is None:
            raise TcamlabError("this network is running without our controller")
        return self._controller

    async def __aenter__(self) -> Self:
        try:
            self._begin_record()
            self._connect()
            # Built first, so that a bad option is refused before anything starts.
            controller = self._new_controller()
            await self._start()
            await asyncio.gather(*map(self._provision, self._provisions))
            await self._started()
            self._stack.push_async_callback(self.stop_controller)
            if controller:
                self._controller = await controller.__aenter__()
            if self.options.controller_command:
                await self._start_external()
            if self.is_real_time:
                self._lags_at_first = await self.lags()
        except BaseException:
            await self._stack.aclose()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    @abstractmethod
    def nic(self, host: str) -> Nic: ...

    @abstractmethod
    def sent_by(self, port: Port) -> int:
        """The frames that have left by a port that leads to another switch."""

    async def is_idle(self) -> bool:
        """Whether the controller, or where it is not ours, every switch, has nothing to do."""
        if self._controller:
            return self._controller.is_idle
        if self.external:
            self.external.check()
        kinds = "writes_waiting", "writes_trailing", "punts_waiting"
        return not any(each.get(kind) for each in (await self.stats()).values() for kind in kinds)

    async def set_link(self, a: str, b: str, up: bool) -> None:
        """Fail or restore every link between two switches."""
        links = self.topology.links_between(a, b)
        self.record("fault", do="link-up" if up else "link-down", nodes=[a, b])
        (self.failed_links.difference_update if up else self.failed_links.update)(links)
        self._update_links(links)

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
                self._past_drops.update((await self.devices[name].stats())["drops"])
            await self._kill_switch(name)
        self._update_links(x for x in self.topology.links if name in (x.a.switch, x.b.switch))

    async def move_host(self, name: str, switch: str) -> None:
        """Plug a host into a spare port of another edge switch. It keeps its addresses."""
        host = self.topology.host(name)
        spares = self.spare_ports.get(self.topology.switch(switch))
        if not spares:
            reason = "has no spare port left" if spares == [] else "is not an edge switch"
            raise TcamlabError(f"{switch} {reason}; spare_ports is {self.spares_each}")
        port = spares.pop(0)
        self.record("fault", do="move-host", nodes=[name, switch], port=port.number)
        await self._replug(name, port)
        self.spare_ports[host.port.switch].append(host.port)
        self.topology.hosts[name] = host._replace(port=port)
        self.announce(name)

    def announce(self, name: str) -> None:
        host = self.topology.host(name)
        self.nic(name).send(frames.arp_request(host.mac, host.ip, host.ip))

    async def announce_hosts(self, timeout_s: float = 30) -> None:
        """Have every host send a gratuitous ARP, until the controller knows them all."""
        async with asyncio.timeout(timeout_s):
            while missing := [
                host.name
                for host in self.topology.hosts.values()
                if host.ip not in self.controller.view.hosts
            ]:
                for name in missing:
                    self.announce(name)
                await asyncio.sleep(0.1)
        await self.settle()

    async def settle(self, quiet_s: float = 0.05, timeout_s: float = 120) -> None:
        """Wait until the controller has had nothing to do for `quiet_s`."""
        async with asyncio.timeout(timeout_s):
            calm = 0
            while calm < 5:
                await asyncio.sleep(quiet_s / 5)
                calm = calm + 1 if await self.is_idle() else 0

    async def stop_controller(self) -> None:
        controller, self._controller = self._controller, None
        if self.external:
            await self.external.stop()
        if controller:
            await controller.__aexit__()
            self._past_drops += drops_of(controller)
            self._past_errors.update(controller.stats()["app_errors"])

    async def restart_controller(self, downtime_s: float = 0) -> None:
        """Replace the controller by one that remembers nothing."""
        self.record("fault", do="restart-controller", nodes=[])
        await self.stop_controller()
        await asyncio.sleep(downtime_s)
        if self.external:
            await self.external.start()
            await self.external.ready(lambda: None)
        if controller := self._new_controller():
            self._controller = controller
            await controller.start(absent=self.failed_switches)

    async def client(self, name: str, pipeline: Pipeline | None = None) -> Client:
        """Become the primary of a switch that has no controller, and load a program: ours."""
        client = Client(self.devices[name], self.topology.switches[name])
        self._stack.callback(client.close)
        await client.become_primary()
        await client.set_pipeline(pipeline or program.pipeline())
        return client

    async def proxy_client(self, name: str, switch: Client) -> Client:
        """Send a switch's misses to the proxy, and become their primary there."""
        assert self.proxy is not None
        client = Client(self.proxy, self.topology.switches[name])
        self._stack.callback(client.close)
        await client.become_primary()
        await client.load_schema()
        port = self.proxy_ports[name].number
        rules = program.settings(proxy_port=port), program.default(program.to_proxy(port))
        await switch.write(Change(Op.MODIFY, rule) for rule in rules)
        return client

    def interpreter(self, name: str) -> Interpreter | None:
        """With the handles that a switch's command file has made."""
        return self._provisions[name].interpreter if name in self._provisions else None

    async def stats(self) -> dict[str, Mapping[str, Any]]:
        """The statistics of every switch that answers."""
        found = {}
        for name, device in self.devices.items():
            try:
                found[name] = await device.stats()
            except RpcError:
                continue
        return found

    async def drops(self) -> Counter[str]:
        """Every packet that the switches or the controller dropped, by cause."""
        total = self._past_drops + self._lost.counts
        for stats in (await self.stats()).values():
            total.update(stats["drops"])
        if self.proxy:
            total.update((await self.proxy.stats())["drops"])
        if self._controller:
            total += drops_of(self._controller)
        return +total

    async def lags(self) -> Lags:
        """Every meter of how far the emulator has fallen behind the model."""
        stats = (await self.stats()).values()
        found = {
            kind: [each[f"{kind}_lag"] for each in stats if f"{kind}_lag" in each]
            for kind in ("write", "punt", "data")
        }
        ours = [self._controller.stats()["lag"]] if self._controller else []
        return {**found, "controller": ours, "source": [timer_lag().summary()]}

    async def lag_warnings(self) -> list[str]:
        """For the time since it was ready."""
        return lag_warnings(since(self._lags_at_first, await self.lags()), dilation())

    def record(self, event: str, **fields: Any) -> None:
        if self._recorder:
            self._recorder.add(event, **fields)

    def follow_drops(self, listener: DropListener) -> None:
        self._drop_listeners.append(listener)

    def app_errors(self) -> Counter[str]:
        now = self._controller.stats()["app_errors"] if self._controller else {}
        return self._past_errors + Counter(now)

    def host_components(self) -> dict[str, int]:
        """For each host whose switch is running, a number shared by those it can reach."""
        graph = self.topology.as_networkx(filter(self.is_up, self.topology.links))
        graph.remove_nodes_from(self.failed_switches)
        parts = {name: n for n, part in enumerate(nx.connected_components(graph)) for name in part}
        hosts = self.topology.hosts.values()
        return {host.name: parts[host.port.switch] for host in hosts if host.port.switch in parts}

    def is_up(self, link: Link) -> bool:
        ends = {link.a.switch, link.b.switch}
        return link not in self.failed_links and ends.isdisjoint(self.failed_switches)

    def _reserve(self, index: int) -> str:
        holding = self._stack.enter_context(ExitStack())
        return reserve(self.topology, self.options.base_port, index, holding)

    async def _start_external(self) -> None:
        def greet() -> None:
            for name in self.topology.hosts:
                self.announce(name)

        files = self.options.trace or Path(self._stack.enter_context(TemporaryDirectory()))
        self.external = ExternalController(
            self.options, self.topology, self.addresses, files, self.stats
        )
        await self.external.start()
        await self.external.ready(greet, self.options.start_after_s)

    def _begin_record(self) -> None:
        if self.options.trace:
            check_unused(self.options.trace)
            self._recorder = Recorder(self.options.trace, "network")
            self._stack.callback(self._recorder.close)
            self._lost.on_counted = lambda cause, _: self.record("drop", cause=cause)
            cpu_ports = {name: self.topology.cpu_port(name) for name in self.topology.switches}
            self.record("network", **self.topology.described(), cpu_ports=cpu_ports)

    def _dropped(self, cause: str, frame: bytes) -> None:
        for listener in self._drop_listeners:
            listener(cause, frame)

    async def _provision(self, name: str) -> None:
        if name in self._provisions:
            await self._provisions[name].load(
                name, self.devices[name], self.topology.switches[name]
            )

    async def _started(self) -> None:  # noqa: B027
        """The switches have their programs."""

    def _update_links(self, links: Iterable[Link]) -> None:
        for link in links:
            self._set_link(link, self.is_up(link))

    def _new_controller(self) -> Controller | None:
        given = self.options.controller
        return None if given is None else new_controller(self, given, self._dropped)

    def _cable(self, deliver: Callable[[bytes], None], shape: Shape) -> Cable:
        return Cable(deliver, shape, self._stated_s("link_delay_ms"), self._rng, self._lost)

    def _stated_s(self, name: str) -> float:
        return self.options.stated_ms(name) / 1e3 if self.models_delays else 0

    @abstractmethod
    def _connect(self) -> None:
        """Fill in `devices`. Nothing needs to answer yet."""

    @abstractmethod
    async def _start(self) -> None: ...

    @abstractmethod
    async def _start_switch(self, name: str) -> None: ...

    @abstractmethod
    async def _kill_switch(self, name: str) -> None: ...

    @abstractmethod
    def _set_link(self, link: Link, up: bool) -> None: ...

    @abstractmethod
    async def _replug(self, host: str, port: Port) -> None: ...
