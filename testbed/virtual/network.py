"""A network on the virtual clock."""

import asyncio
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from random import Random

from tcamlab.agent.agent import Agent
from tcamlab.agent.engine.memo import Memo
from tcamlab.agent.proxy import Proxy
from tcamlab.agent.targets.embedded import EmbeddedTarget
from tcamlab.controller import ControllerOptions, Port
from tcamlab.core import frames
from tcamlab.core.drops import Drops
from tcamlab.testbed.channel import DelayedChannel
from tcamlab.testbed.network import Network, Nic, Receiver
from tcamlab.testbed.options import NetworkOptions
from tcamlab.testbed.topo.model import UNSHAPED, HostSpec, Link, Shape, Topology

_BUFFER_S = 0.05
"""How much a link with a bandwidth can queue, as the live one's `tbf` does."""


@dataclass(slots=True)
class _Cable:
    """One direction of a link."""

    deliver: Callable[[bytes], None]
    delay_s: float
    seconds_per_byte: float
    up: bool = True
    busy_until: float = 0


class VirtualHost:
    """Implements `Nic`. Its whole network stack is to answer ARP."""

    def __init__(self, spec: HostSpec) -> None:
        self.send: Callable[[bytes], None] = lambda frame: None
        self._spec = spec
        self._receiver: Receiver | None = None
        self._time = asyncio.get_running_loop().time

    def listen(self, receiver: Receiver) -> None:
        self._receiver = receiver

    def receive(self, frame: bytes) -> None:
        if frame[12:14] == b"\x08\x06":
            arp = frames.parse_arp(frame, frames.parse(frame))
            if arp and (arp.operation, arp.target_ip) == (frames.ARP_REQUEST, self._spec.ip):
                self.send(frames.arp_reply(frame, arp, self._spec.mac))
        if self._receiver:
            self._receiver(frame, self._time())


class VirtualNetwork(Network):
    target = "embedded"
    follows_packets = True

    def __init__(self, options: NetworkOptions, topology: Topology | None = None) -> None:
        super().__init__(options, topology)
        self.agents: dict[str, Agent] = {}
        self.targets: dict[str, EmbeddedTarget] = {}
        self.frames_carried = 0
        self._loop = asyncio.get_running_loop()
        self._link_delay_s = options.virtual_delay_ms("link_delay_ms", options.link_delay_ms) / 1e3
        self._channels: dict[str, DelayedChannel] = {}
        self._cables: dict[str, dict[int, _Cable]] = {name: {} for name in self.topology.switches}
        self._hosts = {name: VirtualHost(spec) for name, spec in self.topology.hosts.items()}
        self._lost = Drops(self._dropped)

    def nic(self, host: str) -> Nic:
        return self._hosts[self.topology.host(host).name]

    async def drops(self) -> Counter[str]:
        return await super().drops() + self._lost.counts

    def tap(self, switch: str) -> Callable[[int, bytes, float], None]:
        """Unplug a switch's links, and give a quick way to put the same frames in again."""
        self.targets[switch].transmit = lambda port, frame: None
        Memo(self.targets[switch].loaded)
        return self.targets[switch].receive

    def _connect(self) -> None:
        delay_ms = self.options.virtual_delay_ms("control_delay_ms", self.options.control_delay_ms)
        self._channels = {name: DelayedChannel(delay_ms / 1e3) for name in self.topology.switches}
        self.devices.update(self._channels)
        if self.proxy_ports:
            self.proxy = channel = DelayedChannel(delay_ms / 1e3)
            channel.plug(self._new_proxy())

    def _new_proxy(self) -> Proxy:
        proxy = Proxy(self._dropped)
        for name, port in self.proxy_ports.items():
            device_id = self.topology.switches[name]
            proxy.attach(device_id, partial(self._transmit, {0: self._cable_to(port, UNSHAPED)}, 0))
            self._cables[name][port.number] = self._cable(
                partial(proxy.receive, device_id), UNSHAPED
            )
        return proxy

    def _controller_options(self, given: ControllerOptions) -> ControllerOptions:
        costs = {
            name: self.options.virtual_delay_ms(name, None)
            for name in ("batch_cost_ms", "request_cost_ms", "repair_cost_ms")
            if name not in given.model_fields_set
        }
        return super()._controller_options(given).model_copy(update=costs)

    async def _start(self) -> None:
        self._stack.push_async_callback(self._stop)
        for link in self.topology.links:
            for here, there in ((link.a, link.b), (link.b, link.a)):
                self._cables[here.switch][here.number] = self._cable_to(there, link.shape)
        for host in self.topology.hosts.values():
            self._plug(host.name, host.port)
        for name in self.topology.switches:
            await self._start_switch(name)

    async def _stop(self) -> None:
        for name in list(self.agents):
            await self._kill_switch(name)

    async def _start_switch(self, name: str) -> None:
        device_id = self.topology.switches[name]
        rng = Random(f"{self.options.seed}/{device_id}")
        transmit = partial(self._transmit, self._cables[name])
        self.targets[name] = target = EmbeddedTarget(
            transmit, self.topology.cpu_port(name), rng, self._lost
        )
        self.agents[name] = agent = Agent(
            device_id,
            target,
            self.profiles[name],
            rng,
            shadow=self.options.shadow,
            tcam_tables=self.options.tcam_tables,
            on_drop=self._dropped,
        )
        for port in self.topology.ports[name]:
            cable = self._cables[name].get(port)
            agent.set_port(port, cable is not None and cable.up)
        self._channels[name].plug(agent)

    async def _kill_switch(self, name: str) -> None:
        self._channels[name].plug(None)
        del self.targets[name]
        await self.agents.pop(name).close()

    def _set_link(self, link: Link, up: bool) -> None:
        for end in (link.a, link.b):
            self._cables[end.switch][end.number].up = up
            self._report_port(end, up)

    async def _replug(self, host: str, port: Port) -> None:
        old = self.topology.hosts[host].port
        del self._cables[old.switch][old.number]
        self._report_port(old, False)
        self._plug(host, port)
        self._report_port(port, True)

    def _report_port(self, port: Port, up: bool) -> None:
        if agent := self.agents.get(port.switch):
            agent.set_port(port.number, up)

    def _plug(self, name: str, port: Port) -> None:
        host, shape = self._hosts[name], self.topology.hosts[name].shape
        self._cables[port.switch][port.number] = self._cable(host.receive, shape)
        host.send = partial(self._transmit, {0: self._cable_to(port, shape)}, 0)

    def _cable_to(self, port: Port, shape: Shape) -> _Cable:
        return self._cable(partial(self._arrive, *port), shape)

    def _cable(self, deliver: Callable[[bytes], None], shape: Shape) -> _Cable:
        per_byte = 8e-6 / shape.bandwidth_mbps if shape.bandwidth_mbps else 0
        return _Cable(deliver, self._link_delay_s + shape.delay_ms / 1e3, per_byte)

    def _transmit(self, cables: dict[int, _Cable], port: int, frame: bytes) -> None:
        cable = cables.get(port)
        if cable is None or not cable.up:
            self._lost.add("failed_link", frame)
            return
        self.frames_carried += 1
        leaves = now = self._loop.time()
        if cable.seconds_per_byte:
            if cable.busy_until > now + _BUFFER_S:
                self._lost.add("link_full", frame)
                return
            leaves = cable.busy_until = (
                max(now, cable.busy_until) + len(frame) * cable.seconds_per_byte
            )
        # Never no time at all, so that a forwarding loop cannot stop the clock.
        self._loop.call_at(leaves + (cable.delay_s or 1e-9), cable.deliver, frame)

    def _arrive(self, switch: str, port: int, frame: bytes) -> None:
        if target := self.targets.get(switch):
            target.receive(port, frame, self._loop.time())
        else:
            self._lost.add("failed_switch", frame)
