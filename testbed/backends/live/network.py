"""A network on the live clock: Mininet, and a process for each switch."""

import asyncio
import json
import os
import shutil
import socket
import tempfile
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from tcamlab.agent.linux import netns
from tcamlab.agent.linux.counters import read_counters
from tcamlab.agent.linux.wire import Wire
from tcamlab.agent.live import SwitchOptions
from tcamlab.controller import App, Port
from tcamlab.core import frames
from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.testbed.backends.live.cabling import PANEL, Cabling
from tcamlab.testbed.backends.live.cleanup_watchdog import CleanupWatchdog
from tcamlab.testbed.backends.live.fork_server import ForkServer
from tcamlab.testbed.backends.live.process import ChildProcess
from tcamlab.testbed.backends.live.relay import Relay
from tcamlab.testbed.backends.live.requirements import RUN_FOLDERS, RUN_PREFIX, check_live
from tcamlab.testbed.backends.live.serve import run_proxy, run_switch
from tcamlab.testbed.network.addresses import reserve
from tcamlab.testbed.network.channel import DelayedChannel
from tcamlab.testbed.network.drop_account import Counts
from tcamlab.testbed.network.network import FrameReceiver, Network, Nic
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.network.p4utils_project import publish, start_scripts
from tcamlab.testbed.topo.model import HostSpec, Link, Topology, interface

_QUIET_S, _START_S, _LONGEST_S = 0.5, 3, 20


class LiveHost:
    """A Mininet host's interface as a `Nic`, beside the host's own network stack."""

    def __init__(self, spec: HostSpec, pid: int) -> None:
        self._spec = spec
        self._pid = pid
        self._receiver: FrameReceiver | None = None
        self._wire = Wire(spec.interface_name, pid)
        # With the discard port open, the kernel does not answer test traffic with ICMP errors.
        with netns.entered(pid):
            self._sink = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._sink.bind(("", frames.DISCARD_PORT))

    def send(self, frame: bytes) -> None:
        self._wire.send(frame)

    def listen(self, receiver: FrameReceiver) -> None:
        self._receiver = receiver
        self._wire.listen(receiver)

    def reopen(self) -> None:
        """Attach to the host's new interface, after a move."""
        self._wire.close()
        self._wire = Wire(self._spec.interface_name, self._pid)
        if self._receiver:
            self._wire.listen(self._receiver)

    def close(self) -> None:
        self._wire.close()
        self._sink.close()


class LiveNetwork(Network):
    """Mininet's hosts and veth links, with a process for each switch.

    `target` is the data plane of a `RunMode`. With `describes_programs`, the network logs how a
    program is modelled when a client loads one.
    """

    def __init__(
        self,
        options: NetworkOptions,
        topology: Topology | None = None,
        apps: Sequence[App] | None = None,
        *,
        target: str,
        describes_programs: bool = False,
    ) -> None:
        super().__init__(options, topology, apps)
        self.target = target
        self._describes_programs = describes_programs
        check_live()
        self.grpc: dict[str, GrpcDevice] = {}
        self.children: dict[str, ChildProcess] = {}
        self._hosts: dict[str, LiveHost] = {}
        self._channels: dict[GrpcDevice, DelayedChannel] = {}
        self._relay: Relay | None = None

    def nic(self, host: str) -> Nic:
        if host not in self._hosts:
            self._hosts[host] = LiveHost(self.topology.host(host), self.cabling.pid(host))
        return self._hosts[host]

    def sent_by(self, port: Port) -> int:
        return read_counters(self.cabling.pid(port.switch))[interface(port)]["out-pkts"]

    async def set_switch(self, name: str, up: bool) -> None:
        if self.children[self.topology.switch(name)].has_ended():
            self.failed_switches.add(name)  # it died by itself
        await super().set_switch(name, up)

    async def _drops_of_parts(self) -> list[Counts]:
        counts, unsent = await super()._drops_of_parts(), self.cabling.dead_link_drops()
        of_links = {
            "transmit_failed": -unsent,  # a switch notices some of those itself
            "failed_link": unsent,
            "relay_overrun": self._relay.overruns() if self._relay else 0,
        }
        return [*counts, of_links]

    def _controller_lag(self) -> list[Mapping[str, Any]]:
        return super()._controller_lag() + [each.lag.summary() for each in self._channels.values()]

    def _connect(self) -> None:
        self.dilation = dilation()
        self.models_delays = self.dilation > 1
        for index, name in enumerate(self.topology.switches):
            self.addresses[name] = reserve(
                self.topology, self.options.base_port, index, self._stack
            )
            self.grpc[name] = GrpcDevice(self.addresses[name])
            self.devices[name] = self._channel_to(self.grpc[name])
        if self.plan.proxy_ports:
            self._proxy_device = GrpcDevice(
                reserve(self.topology, self.options.base_port, len(self.devices), self._stack)
            )
            self.proxy = self._channel_to(self._proxy_device)

    def _channel_to(self, device: GrpcDevice) -> DelayedChannel:
        self._stack.push_async_callback(device.close)
        delay_s = self._delay_s("control_delay_ms")
        self._channels[device] = channel = DelayedChannel(delay_s, is_stamped=True)
        channel.plug(device)
        return channel

    async def _on_programmed(self) -> None:
        if self.topology.project:
            pipelines = {name: each.pipeline for name, each in self.plan.provisions.items()}
            publish(self.topology, pipelines, self.addresses)
            if await start_scripts(self.topology.project, self._folder, self._stack):
                await self._let_scripts_write()

    async def _let_scripts_write(self) -> None:
        """Wait for the writes of a script that is a controller, so that the prompt finds them."""

        async def writes() -> list[tuple[int, int]]:
            stats = (await self.stats()).values()
            return [
                (each.get("writes_applied", 0), each.get("writes_waiting", 0)) for each in stats
            ]

        first = last = await writes()
        for waited in count():
            await asyncio.sleep(_QUIET_S / self.dilation)
            before, last = last, await writes()
            is_quiet = last == before and not any(waiting for _, waiting in last)
            if (is_quiet and last != first) or waited * _QUIET_S > (
                _START_S if is_quiet else _LONGEST_S
            ):
                return

    async def _start(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix=RUN_PREFIX, dir=RUN_FOLDERS))
        self._folder.chmod(0o755)  # so that `tcamlab shell` needs no root
        self._stack.callback(shutil.rmtree, self._folder, ignore_errors=True)
        self._watchdog = CleanupWatchdog(self._folder)
        self._fork_server = ForkServer(self._folder)  # it warms up while the cables are laid
        self._watchdog.watch_process(self._fork_server.process.pid)
        self.cabling = Cabling(
            self.topology, self._watchdog, relays_all=self.models_delays, has_ipv6=self.options.ipv6
        )
        self._stack.callback(self._stop)
        spare_ports = [port for ports in self.plan.spare_ports.values() for port in ports]
        self.cabling.build(spare_ports, list(self.plan.proxy_ports.values()))
        self._relay = Relay(self.cabling.pid(PANEL), self._cable, self.drops.links)
        for ends in self.cabling.relayed:
            self._relay.join(*ends)
        await self._start_switches()
        if self.models_delays:
            transport_s = await next(iter(self._channels)).one_way_delay()
            for channel in self._channels.values():
                channel.subtract_transport(transport_s)
        switches = {
            name: {"address": self.addresses[name], "device_id": device_id}
            for name, device_id in self.topology.switches.items()
        }
        listing = {"pid": os.getpid(), "switches": switches}
        (self._folder / "switches.json").write_text(json.dumps(listing))

    async def _start_switches(self) -> None:
        for name in self.topology.switches:
            self._spawn(name)
        if self.plan.proxy_ports:
            self._spawn_proxy()
        for child in self.children.values():
            await child.address()

    def _stop(self) -> None:
        for host in self._hosts.values():
            host.close()
        if self._relay:
            self._relay.close()
        for child in self.children.values():
            child.ask_to_end()
        for child in self.children.values():
            child.end(patience_s=3)
        self._fork_server.close()
        self._watchdog.clean_up()
        self.cabling.close()

    def _spawn(self, name: str) -> None:
        options = SwitchOptions(
            spec=self.plan.switches[name],
            listen=self.addresses[name],
            target=self.target,
            interfaces=self.topology.interfaces(name),
            namespace=self.cabling.pid(name),
            pcap=self.options.pcap,
            trace=self.options.trace and self.options.trace.absolute(),
            stamped=self._stamps_messages,
        )
        # Of a program that a user's controller sends later, one switch's word is enough.
        awaits_program = not self.options.controller and name not in self.plan.provisions
        describes = (
            self._describes_programs and awaits_program and name == next(iter(self.plan.switches))
        )
        job = partial(run_switch, options, self.dilation, describes_programs=describes)
        self.children[name] = ChildProcess(name, job, self._fork_server)

    def _spawn_proxy(self) -> None:
        job = partial(
            run_proxy,
            self._proxy_device.address,
            {
                self.plan.switches[name].device_id: interface(p)
                for name, p in self.plan.proxy_ports.items()
            },
            self.dilation,
            namespace=self.cabling.pid(PANEL),
            stamped=self._stamps_messages,
        )
        self.children["the proxy"] = ChildProcess("the proxy", job, self._fork_server)

    @property
    def _stamps_messages(self) -> bool:
        """True if the switches' messages carry their times, which only our own channels read."""
        return self.models_delays or self.options.controller is not None

    async def _start_switch(self, name: str) -> None:
        self.children[name].end()
        self._spawn(name)
        await self.children[name].address()
        await self.grpc[name].ready()

    async def _kill_switch(self, name: str) -> None:
        self.children[name].end()

    def _set_link(self, link: Link, up: bool) -> None:
        self.cabling.set_link(link, up)

    async def _replug(self, host: str, port: Port) -> None:
        if self._relay and self.cabling.relays_hosts:
            self._relay.join(*self.cabling.move_panel_host(self.topology.hosts[host], port))
            return
        await asyncio.to_thread(self.cabling.replug, self.topology.hosts[host], port)
        if host in self._hosts:
            self._hosts[host].reopen()
