"""A network on the virtual clock: the real agents and controller, on links made of timers."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from functools import partial

from tcamlab.agent.agent import Agent
from tcamlab.agent.engine.memo import FrameCache
from tcamlab.agent.proxy import Proxy
from tcamlab.agent.targets.embedded import EmbeddedTarget
from tcamlab.controller import App, Port
from tcamlab.core import frames
from tcamlab.testbed.network.addresses import imagine
from tcamlab.testbed.network.cable import Cable
from tcamlab.testbed.network.channel import DelayedChannel
from tcamlab.testbed.network.network import FrameReceiver, Network, Nic
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.network.p4utils_project import publish
from tcamlab.testbed.topo.model import UNSHAPED, HostSpec, Link, LinkShaping, Topology

log = logging.getLogger(__name__)


class VirtualHost:
    """A host in memory, as a `Nic`. Its whole network stack is to answer ARP."""

    def __init__(self, spec: HostSpec) -> None:
        self.send: Callable[[bytes], None] = lambda frame: None
        self._spec = spec
        self._receiver: FrameReceiver | None = None
        self._time = asyncio.get_running_loop().time

    def listen(self, receiver: FrameReceiver) -> None:
        self._receiver = receiver

    def receive(self, frame: bytes) -> None:
        if frame[12:14] == b"\x08\x06":
            arp = frames.parse_arp(frame, frames.parse(frame))
            if arp and (arp.operation, arp.target_ip) == (frames.ARP_REQUEST, self._spec.ip):
                self.send(frames.arp_reply(frame, arp, self._spec.mac))
        if self._receiver:
            self._receiver(frame, self._time())


class VirtualNetwork(Network):
    """Agents on the engine, in one process, joined by links that are timers."""

    follows_packets = True
    models_delays = True
    is_real_time = False

    def __init__(
        self,
        options: NetworkOptions,
        topology: Topology | None = None,
        apps: Sequence[App] | None = None,
    ) -> None:
        super().__init__(options, topology, apps)
        self.agents: dict[str, Agent] = {}
        self.targets: dict[str, EmbeddedTarget] = {}
        self._channels: dict[str, DelayedChannel] = {}
        self._cables: dict[str, dict[int, Cable]] = {name: {} for name in self.topology.switches}

    def nic(self, host: str) -> Nic:
        return self._hosts[self.topology.host(host).name]

    @property
    def frames_carried(self) -> int:
        """The number of frames that links have carried away from the switches."""
        return sum(cable.carried for cables in self._cables.values() for cable in cables.values())

    def sent_by(self, port: Port) -> int:
        return self._cables[port.switch][port.number].carried

    def tap(self, switch: str) -> Callable[[int, bytes, float], None]:
        """Unplug a switch's links, and give a quick way to put the same frames in again."""
        self.targets[switch].transmit = lambda port, frame: None
        FrameCache(self.targets[switch].loaded)
        return self.targets[switch].receive

    def _connect(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._time = self._loop.time
        self._hosts = {name: VirtualHost(spec) for name, spec in self.topology.hosts.items()}
        delay_s = self._delay_s("control_delay_ms")
        self._channels = {name: DelayedChannel(delay_s) for name in self.topology.switches}
        self.devices.update(self._channels)
        self.addresses.update(self._choose_addresses())
        if self.plan.proxy_ports:
            self.proxy = channel = DelayedChannel(delay_s)
            channel.plug(self._new_proxy())

    def _choose_addresses(self) -> dict[str, str]:
        names = self.topology.switches if self.options.controller_command else ()
        port = self.options.base_port
        return {name: imagine(self.topology, port, index) for index, name in enumerate(names)}

    def _new_proxy(self) -> Proxy:
        proxy = Proxy(self.drops.tell)
        for name, port in self.plan.proxy_ports.items():
            device_id = self.topology.switches[name]
            proxy.attach(device_id, partial(self._transmit, {0: self._cable_to(port, UNSHAPED)}, 0))
            self._cables[name][port.number] = self._cable(
                partial(proxy.receive, device_id), UNSHAPED
            )
        return proxy

    async def _start(self) -> None:
        self._stack.push_async_callback(self._stop)
        for link in self.topology.links:
            for here, there in ((link.a, link.b), (link.b, link.a)):
                self._cables[here.switch][here.number] = self._cable_to(there, link.shape)
        for host in self.topology.hosts.values():
            self._plug(host.name, host.port)
        for name in self.topology.switches:
            await self._start_switch(name)

    async def _on_programmed(self) -> None:
        topology = self.topology
        if topology.extra_nics or any("cls" in each for each in topology.host_options.values()):
            log.warning("warning: hosts' classes and further interfaces work only under Mininet")
        if topology.project and topology.project.scripts:
            log.warning("warning: a project's exec_scripts run only under Mininet")
        if self.options.ipv6:
            log.warning("warning: ipv6 has no effect: only Mininet's hosts have a network stack")
        if self.options.base_port and not self.addresses:
            log.warning("warning: base_port has no effect: no switch serves on the virtual clock")
        if topology.project and self.addresses:
            pipelines = {name: each.pipeline for name, each in self.plan.provisions.items()}
            publish(topology, pipelines, self.addresses)

    async def _stop(self) -> None:
        for name in list(self.agents):
            await self._kill_switch(name)

    async def _start_switch(self, name: str) -> None:
        spec = self.plan.switches[name]
        rng, transmit = spec.new_rng(), partial(self._transmit, self._cables[name])
        target = EmbeddedTarget(transmit, spec.cpu_port, rng, self.drops.links, spec.queues)
        agent = spec.new_agent(target, rng, self._recorder, on_drop=self.drops.tell)
        self.targets[name], self.agents[name] = target, agent
        for port in self.topology.ports[name]:
            cable = self._cables[name].get(port)
            agent.set_port(port, cable is not None and cable.is_up)
        self._channels[name].plug(agent)

    async def _kill_switch(self, name: str) -> None:
        self._channels[name].plug(None)
        del self.targets[name]
        await self.agents.pop(name).close()

    def _set_link(self, link: Link, up: bool) -> None:
        for end in (link.a, link.b):
            self._cables[end.switch][end.number].is_up = up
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

    def _cable_to(self, port: Port, shape: LinkShaping) -> Cable:
        return self._cable(partial(self._arrive, *port), shape)

    def _transmit(self, cables: dict[int, Cable], port: int, frame: bytes) -> None:
        if cable := cables.get(port):
            cable.send(frame, self._time())
        else:
            self.drops.links.add("failed_link", frame)

    def _arrive(self, switch: str, port: int, frame: bytes) -> None:
        if target := self.targets.get(switch):
            target.receive(port, frame, self._time())
        else:
            self.drops.links.add("failed_switch", frame)
