"""The Mininet side of a live network: a namespace for each node, and veth links between them."""

import fcntl
import logging
import resource
import socket
import struct
import subprocess
import warnings
from pathlib import Path
from typing import Any

from tcamlab.agent import netns
from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.live.janitor import Janitor
from tcamlab.testbed.topo.model import UNSHAPED, HostSpec, Shape, Topology

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # Mininet's use of distutils, and its regular expressions
    from mininet.net import Mininet
    from mininet.node import Switch

log = logging.getLogger(__name__)

SWITCH_MTU = 1600
"""Room for our tunnel and proxy headers on a host's full-size frame."""

_SIOCGIFFLAGS, _SIOCSIFFLAGS, _IFF_UP = 0x8913, 0x8914, 1
_IFREQ = struct.Struct("16sH22x")


class _Mininet(Mininet):  # type: ignore[misc]
    @classmethod
    def init(cls) -> None:
        """Mininet's own would raise sysctls for the whole machine."""
        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 1 << 16), hard))

    def iperf(self, *_: object, **__: object) -> None:
        raise TcamlabError("use the prompt's iperf: Mininet's kills every iperf on the machine")


class Cabling:
    """Switches have namespaces too, so a run puts nothing in the machine's own."""

    def __init__(self, topology: Topology, janitor: Janitor) -> None:
        self.mininet: Any = _Mininet(controller=None, switch=Switch, build=False)
        self._topology = topology
        self._janitor = janitor
        self._undelayed = 0

    def build(self, spare_ports: list[Port]) -> None:
        topology, mininet = self._topology, self.mininet
        for number, name in enumerate(topology.switches, 1):
            self._isolate(mininet.addSwitch(name, inNamespace=True, dpid=f"{number:x}"))
        for host in topology.hosts.values():
            self._isolate(mininet.addHost(host.name, ip=_cidr(host), mac=host.mac))
            self._link(Port(host.name, 0), host.port, host.shape, host_interface(host))
        for link in topology.links:
            self._link(*link)
        for port in spare_ports:
            veth = ["type", "veth", "peer", "name", _loose_end(port)]
            self.run(port.switch, "ip", "link", "add", interface(port), *veth)
        for name, ports in topology.ports.items():
            lines = [f"link set {interface(Port(name, p))} mtu {SWITCH_MTU} up" for p in ports]
            self.run(name, "ip", "-batch", "-", stdin="\n".join(lines))
        for host in topology.hosts.values():
            mininet[host.name].configDefault()
            self._finish_host(host)
            for command in host.commands:
                self.run(host.name, "sh", "-c", command)
        if self._undelayed:
            log.warning(
                "warning: this kernel has no netem, so %d links run WITHOUT their delay; "
                "the virtual clock applies delays",
                self._undelayed // 2,
            )

    def pid(self, node: str) -> int:
        return int(self.mininet[node].pid)

    def run(self, node: str, *command: str, stdin: str = "") -> None:
        """Run a command in a node's namespace. Unlike Mininet, say when it fails."""
        with netns.entered(self.pid(node)):
            done = subprocess.run(command, input=stdin, capture_output=True, text=True)
        if done.returncode:
            said = (done.stderr.strip().splitlines() or [f"status {done.returncode}"])[0]
            raise TcamlabError(f"`{' '.join(command)}` failed on {node}: {said}")

    def set_port(self, port: Port, up: bool) -> None:
        """Directly, since the few milliseconds of a command would blur a failure's time."""
        with netns.entered(self.pid(port.switch)), socket.socket() as control:
            request = _IFREQ.pack(interface(port).encode(), 0)
            name, flags = _IFREQ.unpack(fcntl.ioctl(control, _SIOCGIFFLAGS, request))
            flags = flags | _IFF_UP if up else flags & ~_IFF_UP
            fcntl.ioctl(control, _SIOCSIFFLAGS, _IFREQ.pack(name, flags))

    def replug(self, host: HostSpec, port: Port) -> None:
        """Swap a host's end of its cable for the loose end of a spare port's."""
        name, old, new = host_interface(host), host.port, _loose_end(port)
        self.run(port.switch, "ip", "link", "set", new, "netns", str(self.pid(host.name)))
        self.run(host.name, "ethtool", "-K", new, "tx", "off")
        lines = [
            f"link set {name} down",
            f"link set {name} name {_loose_end(old)}",
            f"link set {new} name {name} address {host.mac}",
            f"address add {_cidr(host)} dev {name}",
            f"link set {name} up",
            f"link set {_loose_end(old)} netns {self.pid(old.switch)}",
        ]
        self.run(host.name, "ip", "-batch", "-", stdin="\n".join(lines))

    def close(self) -> None:
        """Reap the shells, once the janitor has ended them."""
        for node in self.mininet.values():
            if node.shell:
                node.shell.kill()
                node.cleanup()

    def _isolate(self, node: Any) -> None:
        self._janitor.watch_namespace(node.pid)
        # Or every interface would chatter to the controller about IPv6 as it comes up.
        with netns.entered(node.pid):
            for setting in Path("/proc/sys/net/ipv6/conf").glob("*/disable_ipv6"):
                if setting.parent.name == "default":
                    setting.write_text("1")

    def _link(self, a: Port, b: Port, shape: Shape, a_name: str = "") -> None:
        ends = {a.switch: a_name or interface(a), b.switch: interface(b)}
        self.mininet.addLink(
            a.switch,
            b.switch,
            port1=a.number,
            port2=b.number,
            intfName1=ends[a.switch],
            intfName2=ends[b.switch],
        )
        if shape != UNSHAPED:
            for node, name in ends.items():
                self._shape(node, name, shape)

    def _shape(self, node: str, name: str, shape: Shape) -> None:
        add, parent = ("tc", "qdisc", "add", "dev", name), ["root"]
        if rate := shape.bandwidth_mbps:
            burst = str(max(2 * SWITCH_MTU, int(rate * 250)))  # 2 ms of traffic
            limits = "rate", f"{rate}mbit", "burst", burst, "latency", "50ms"
            self.run(node, *add, "root", "handle", "1:", "tbf", *limits)
            parent = ["parent", "1:1"]
        if shape.delay_ms:
            try:
                self.run(node, *add, *parent, "netem", "delay", f"{shape.delay_ms}ms")
            except TcamlabError:
                self._undelayed += 1

    def _finish_host(self, host: HostSpec) -> None:
        # With offload, a veth leaves checksums blank and sends segments of 64 kB, and a switch
        # in user space passes both on as they are.
        self.run(host.name, "ethtool", "-K", host_interface(host), "tx", "off")


def interface(port: Port) -> str:
    return f"{port.switch}-eth{port.number}"


def host_interface(host: HostSpec) -> str:
    return host.interface or interface(Port(host.name, 0))


def _loose_end(port: Port) -> str:
    return f"{port.switch}-end{port.number}"


def _cidr(host: HostSpec) -> str:
    return f"{host.ip}/{host.prefix_length}"
