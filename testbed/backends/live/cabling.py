"""The Mininet side of a live network: a namespace for each node, and veth links between them.

A link between switches runs through a patch panel: a namespace in which two veths are joined by the
kernel. To fail the link, we take down the panel's ends, and both switches lose their carrier as if
the cable had been pulled. Mininet's way, of disabling the switch's own interface, would block BMv2
inside libpcap and stop all its other ports too.

Where the kernel cannot shape a link, its ends in the panel are left for a `Relay` to join. If that
is so of any host's link, all hosts are cabled through the panel.
"""

import fcntl
import logging
import resource
import socket
import struct
import subprocess
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count, permutations
from pathlib import Path
from typing import Any

from tcamlab.agent.linux import netns
from tcamlab.agent.linux.counters import read_counters
from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.backends.live.cleanup_watchdog import CleanupWatchdog
from tcamlab.testbed.topo.model import (
    UNSHAPED,
    HostSpec,
    Link,
    LinkShaping,
    Topology,
    cpu_interface_names,
    interface,
)

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # Mininet's use of distutils, and its regular expressions
    from mininet.link import Link as MininetLink
    from mininet.net import Mininet
    from mininet.node import Node, Switch

log = logging.getLogger(__name__)

SWITCH_MTU = 65_535
"""The largest MTU that a veth takes, so that only a host's own MTU limits its frames."""
_LEAST_BURST = 3200
_EVERY_FRAME = "u32 match u32 0 0 at -4"
"""A `tc` filter for every frame. It reads the Ethernet header, since some frames end there."""

PANEL = "patch-panel"
_SIOCGIFFLAGS, _SIOCSIFFLAGS, _IFF_UP = 0x8913, 0x8914, 1
_IFREQ = struct.Struct("16sH22x")


class _Mininet(Mininet):  # type: ignore[misc]
    """Mininet without the parts that would affect the whole machine or block BMv2."""

    def __init__(self) -> None:
        Mininet.inited = True  # or it would raise sysctls for the whole machine
        super().__init__(controller=None, switch=Switch, link=_ExistingLink, build=False)
        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 1 << 16), hard))

    def iperf(self, *_: object, **__: object) -> None:
        raise TcamlabError("use the prompt's iperf: Mininet's kills every iperf on the machine")

    def configLinkStatus(self, *_: object) -> None:
        raise TcamlabError("use the prompt's link command: Mininet's way would block BMv2")


class _ExistingLink(MininetLink):  # type: ignore[misc]
    """A Mininet link over a veth pair that exists already."""

    @classmethod
    def makeIntfPair(cls, *_: object, **__: object) -> None:
        """Do nothing, since `Cabling` has made the pair already."""


class Cabling:
    """The namespaces and veth links of a live network, and the means to cut and move them.

    Switches have namespaces too, so a run puts nothing in the machine's own.
    """

    def __init__(
        self, topology: Topology, watchdog: CleanupWatchdog, *, relays_all: bool, has_ipv6: bool
    ) -> None:
        self.mininet: Any = _Mininet()
        self._topology = topology
        self._watchdog = watchdog
        self._relays_all = relays_all
        self._has_ipv6 = has_ipv6
        self._has_netem = False
        self.relays_hosts = False
        self.relayed: list[tuple[str, str, LinkShaping]] = []
        """The links that a `Relay` must carry: their two ends in the panel, and their shape."""
        self._host_ends = {(x.name, x.number): f"host{n}" for n, x in enumerate(topology.nics)}
        self._nodes: dict[str, Any] = {}
        self._settings: dict[HostSpec, list[str]] = {}

    def build(self, spare_ports: list[Port], proxy_ports: list[Port]) -> None:
        """Create the namespaces and links, and configure the hosts.

        `spare_ports` are for hosts to move to, and `proxy_ports` lead to the proxy.
        """
        topology, mininet = self._topology, self.mininet
        self._isolate(PANEL, Node(PANEL))
        for number, name in enumerate(topology.switches, 1):
            self._isolate(name, mininet.addSwitch(name, inNamespace=True, dpid=f"{number:x}"))
        for host in topology.hosts.values():
            options = {**topology.host_options.get(host.name, {}), "ip": host.cidr, "mac": host.mac}
            with _blamed_on(host.name):
                node = mininet.addHost(host.name, **options)
            self._isolate(host.name, node, has_ipv6=self._has_ipv6)
        if not self._relays_all and any(map(_needs_netem, self._shapes())):
            self._has_netem = self._try_netem()
        self.relays_hosts = any(self._is_relayed(nic.shape) for nic in topology.nics)
        self._make_veths(spare_ports, proxy_ports)
        for port in topology.cpu_interfaces:
            self._add_cpu_interface(port)
        for host in topology.nics:
            self._add_link(
                Port(host.name, host.number),
                host.port,
                host.shape,
                host.interface_name,
                self.relays_hosts,
            )
        for link in topology.links:
            self._add_link(*link, interface(link.a), self._is_relayed(link.shape))
        for name, ports in topology.ports.items():
            self._batch(name, "ip", (self._bring_up(Port(name, number)) for number in ports))
        for nic in topology.nics:
            # With offload, a veth leaves checksums blank and sends segments of 64 kB, and a
            # switch in user space passes both on as they are.
            self.run(nic.name, "ethtool", "-K", nic.interface_name, "tx", "off")
        for nic in topology.extra_nics:
            address = {"ip": nic.cidr} if nic.ip else {}
            mininet[nic.name].intf(nic.interface_name).config(mac=nic.mac, **address)
        for number, host in enumerate(topology.hosts.values(), 1):
            self._configure(host, number)

    def pid(self, node: str) -> int:
        """Return the id of a process in a node's namespace."""
        return int(self._nodes[node].pid)

    def run(self, node: str | None, *command: str, stdin: str = "") -> str:
        """Run a command in a node's namespace, or with None the machine's, and return its output.

        Raise `TcamlabError` if it fails.
        """
        # A file and not a pipe, which a command that leaves a daemon behind would hold open.
        with netns.entered(self.pid(node) if node else None), tempfile.TemporaryFile() as errors:
            status = subprocess.run(
                command, input=stdin.encode(), stdout=errors, stderr=errors
            ).returncode
            errors.seek(0)
            lines = errors.read().decode(errors="replace").strip().splitlines()
        if status:
            said = lines[0] if lines else f"status {status}"
            raise TcamlabError(f"`{' '.join(command)}` failed on {node or 'this machine'}: {said}")
        return "\n".join(lines)

    def set_link(self, link: Link, up: bool) -> None:
        """Cut or restore a link between switches, at the patch panel."""
        self._set_ends([interface(link.a), interface(link.b)], up)

    def set_host_link(self, host: HostSpec, up: bool) -> None:
        """Take a host's interface down or up, keeping its routes and neighbours.

        Linux forgets them when an interface goes down, so they are saved and restored.
        """
        if not up and host not in self._settings:
            self._settings[host] = self._save_settings(host)
        self.run(host.name, "ip", "link", "set", host.interface_name, "up" if up else "down")
        if up:
            self._restore_settings(host, self._settings.pop(host, []))
        if self.relays_hosts:
            self._set_ends([interface(host.port)], up)

    def move_panel_host(self, host: HostSpec, port: Port) -> tuple[str, str, LinkShaping]:
        """Move a host that is cabled through the panel, and return what the relay must join."""
        self._set_ends([interface(host.port)], False)
        self._set_ends([interface(port)], True)
        return self._host_ends[host.name, host.number], interface(port), host.shape

    def replug(self, host: HostSpec, port: Port) -> None:
        """Move a directly cabled host, by swapping its veth end for a spare port's loose end."""
        name, old, new = host.interface_name, host.port, _loose_end(port)
        settings = self._save_settings(host)
        self.run(port.switch, "ip", "link", "set", new, "netns", str(self.pid(host.name)))
        self.run(host.name, "ethtool", "-K", new, "tx", "off")
        lines = [
            f"link set {name} down",
            f"link set {name} name {_loose_end(old)}",
            f"link set {new} name {name} address {host.mac}",
            f"address add {host.cidr} dev {name}",
            f"link set {name} up",
            f"link set {_loose_end(old)} netns {self.pid(old.switch)}",
        ]
        self._batch(host.name, "ip", lines)
        self._restore_settings(host, settings)

    def dead_link_drops(self) -> int:
        """Return the kernel's count of the frames that switches sent into a dead link."""
        tables = (read_counters(self.pid(name)) for name in self._topology.switches)
        return sum(each["out-discards"] for table in tables for each in table.values())

    def close(self) -> None:
        """Reap the nodes' shells, once the watchdog has ended them."""
        for node in self._nodes.values():
            if node.shell:
                node.shell.kill()
                node.cleanup()

    def _configure(self, host: HostSpec, number: int) -> None:
        name, lines = host.interface_name, []
        with _blamed_on(host.name):
            self.mininet[host.name].configDefault()
        if self._has_ipv6:
            lines.append(
                f"address add fd00::{number // 10_000}:{number % 10_000}/64 dev {name} nodad"
            )
        if host.gateway:
            lines.append(f"route replace default via {host.gateway} dev {name} onlink")
        lines += [f"neighbour replace {ip} lladdr {mac} dev {name}" for ip, mac in host.neighbours]
        if lines:
            self._batch(host.name, "ip", lines)
        for command in host.commands:
            try:
                self.run(host.name, "sh", "-c", command)
            except TcamlabError as error:  # only warn: the P4 tutorials ignore such failures
                log.warning("warning: %s", error)

    def _bring_up(self, port: Port) -> str:
        """Return the `ip` command that brings a switch's port up."""
        mac = self._topology.port_macs.get(port)
        return f"link set {interface(port)} {f'address {mac}' if mac else ''} mtu {SWITCH_MTU} up"

    def _add_cpu_interface(self, port: Port) -> None:
        """Add a veth from a switch's port to the machine's own namespace, as p4-utils does.

        The far end goes when the switch's namespace does. It has no address and answers nothing.
        """
        name, near = (
            cpu_interface_names(port)[1],
            f"{interface(port)} netns {self.pid(port.switch)}",
        )
        try:
            self._batch(None, "ip", [f"link add {near} type veth peer name {name}"])
        except TcamlabError as error:
            raise TcamlabError(f"cannot make {name}; does another run have it? {error}") from None
        with suppress(OSError):
            Path(f"/proc/sys/net/ipv6/conf/{name}/disable_ipv6").write_text("1")
        with suppress(TcamlabError):  # captures see a frame before this drops it
            drop = f"filter add dev {name} ingress {_EVERY_FRAME} action drop"
            self._batch(None, "tc", [f"qdisc add dev {name} ingress", drop])
        self._batch(None, "ip", [f"link set {name} arp off mtu {SWITCH_MTU} up"])

    def _save_settings(self, host: HostSpec) -> list[str]:
        """Return the `ip` commands that restore an interface's addresses, routes and neighbours."""
        device = f"dev {host.interface_name}"

        def show(words: str) -> list[str]:
            return self.run(host.name, "ip", *f"{words} {device}".split()).splitlines()

        addresses = (line.split()[3] for line in show("-o address show scope global"))
        routes = sorted(show("-4 route show") + show("-6 route show"), key=lambda r: " via " in r)
        return [
            *(
                f"address replace {each} {device}{' nodad' if ':' in each else ''}"
                for each in addresses
            ),
            *(f"route replace {each.replace('linkdown', '')} {device}" for each in routes),
            *(
                f"neighbour replace {each.replace('PERMANENT', '')} {device}"
                for each in show("neighbour show nud permanent")
            ),
        ]

    def _restore_settings(self, host: HostSpec, settings: list[str]) -> None:
        with suppress(TcamlabError):  # -force goes on past a route that no longer applies
            self.run(host.name, "ip", "-force", "-batch", "-", stdin="\n".join(settings))

    def _set_ends(self, names: Iterable[str], up: bool) -> None:
        """Bring interfaces of the patch panel up or down.

        It uses ioctl, since a command's milliseconds would blur a failure's time.
        """
        with netns.entered(self.pid(PANEL)), socket.socket() as control:
            for each in names:
                request = _IFREQ.pack(each.encode(), 0)
                name, flags = _IFREQ.unpack(fcntl.ioctl(control, _SIOCGIFFLAGS, request))
                flags = flags | _IFF_UP if up else flags & ~_IFF_UP
                fcntl.ioctl(control, _SIOCSIFFLAGS, _IFREQ.pack(name, flags))

    def _shapes(self) -> list[LinkShaping]:
        topology = self._topology
        return [x.shape for x in topology.links] + [nic.shape for nic in topology.nics]

    def _try_netem(self) -> bool:
        try:
            self.run(PANEL, "tc", "qdisc", "add", "dev", "lo", "root", "netem", "delay", "1ms")
        except TcamlabError:
            return False
        return True

    def _is_relayed(self, shape: LinkShaping) -> bool:
        return self._relays_all or (_needs_netem(shape) and not self._has_netem)

    def _isolate(self, name: str, node: Any, *, has_ipv6: bool = False) -> None:
        """Register a node's namespace with the watchdog, and turn IPv6 off unless it is wanted."""
        self._nodes[name] = node
        self._watchdog.watch_namespace(node.pid)
        # Or every interface would chatter to the controller about IPv6 as it comes up.
        with netns.entered(node.pid):
            setting = Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")
            try:
                if setting.exists() and not has_ipv6:
                    setting.write_text("1")
            except OSError:  # as in a container
                log.warning("warning: /proc/sys is read-only, so nodes will send IPv6 of their own")

    def _batch(self, node: str | None, tool: str, lines: Iterable[str]) -> None:
        self.run(node, tool, "-batch", "-", stdin="\n".join(lines))

    def _make_veths(self, spare_ports: list[Port], proxy_ports: list[Port]) -> None:
        # If both ends had the same index, as they often would in fresh namespaces, Linux would
        # hold back their carrier changes for up to a second.
        indexes = count(2)

        def veth(port: Port, node: str, name: str) -> str:
            near = f"name {interface(port)} index {next(indexes)} netns {self.pid(port.switch)}"
            far = f"name {name} index {next(indexes)} netns {self.pid(node)}"
            return f"link add {near} type veth peer {far}"

        def to_panel(port: Port) -> list[str]:
            name = interface(port)
            return [veth(port, PANEL, name), f"link set {name} mtu {SWITCH_MTU} up"]

        lines, patches = [], []
        for host in self._topology.nics:
            if self.relays_hosts:
                end = self._host_ends[host.name, host.number]
                near = (
                    f"name {host.interface_name} index {next(indexes)} netns {self.pid(host.name)}"
                )
                lines += [f"link add {near} type veth peer name {end} index {next(indexes)}"]
                lines += [f"link set {end} mtu {SWITCH_MTU} up", *to_panel(host.port)]
                self.relayed.append((end, interface(host.port), host.shape))
            else:
                lines.append(veth(host.port, host.name, host.interface_name))
        for port in spare_ports:
            loose = [veth(port, port.switch, _loose_end(port))]
            lines += (
                [*to_panel(port), f"link set {interface(port)} down"]
                if self.relays_hosts
                else loose
            )
        for port in proxy_ports:  # the proxy shares the panel's namespace
            lines += to_panel(port)
        for a, b, shape in self._topology.links:
            lines += [*to_panel(a), *to_panel(b)]
            if self._is_relayed(shape):
                self.relayed.append((interface(a), interface(b), shape))
                continue
            for name, other in permutations((interface(a), interface(b))):
                redirect = f"mirred egress redirect dev {other}"
                patches.append(f"qdisc add dev {name} ingress")
                patches.append(f"filter add dev {name} ingress {_EVERY_FRAME} action {redirect}")
        self._batch(PANEL, "ip", lines)
        self._batch(PANEL, "tc", patches)

    def _add_link(
        self, a: Port, b: Port, shape: LinkShaping, a_name: str, is_relayed: bool
    ) -> None:
        self.mininet.addLink(
            a.switch, b.switch, a.number, b.number, intfName1=a_name, intfName2=interface(b)
        )
        if shape != UNSHAPED and not is_relayed:
            self._shape(a.switch, a_name, shape)
            self._shape(b.switch, interface(b), shape)

    def _shape(self, node: str, name: str, shape: LinkShaping) -> None:
        add, parent = ("tc", "qdisc", "add", "dev", name), ["root"]
        if rate := shape.bandwidth_mbps:
            burst = str(max(_LEAST_BURST, int(rate * 250)))  # 2 ms of traffic
            limits = "rate", f"{rate}mbit", "burst", burst, "latency", "50ms"
            self.run(node, *add, "root", "handle", "1:", "tbf", *limits)
            parent = ["parent", "1:1"]
        if _needs_netem(shape):
            delay = "delay", f"{shape.delay_ms}ms", f"{shape.jitter_ms}ms"
            self.run(node, *add, *parent, "netem", *delay, "loss", f"{shape.loss_percent}%")


@contextmanager
def _blamed_on(host: str) -> Iterator[None]:
    """Report any exception as this host's failure to start, since its class may be the user's."""
    try:
        yield
    except Exception as error:
        raise TcamlabError(f"host {host} failed to start: {error!r}") from None


def _needs_netem(shape: LinkShaping) -> bool:
    return bool(shape.delay_ms or shape.jitter_ms or shape.loss_percent)


def _loose_end(port: Port) -> str:
    return interface(port, "end")
