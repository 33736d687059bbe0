"""The description of a network, apart from any running one."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface
from pathlib import Path
from typing import Any, NamedTuple
from zlib import crc32

from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.ports import CPU_PORT, LAST_PORT

MAX_SWITCHES = 5_000
MAX_HOSTS = 50_000


class LinkShaping(NamedTuple):
    """A link's traffic shaping: its delay, bandwidth, jitter and loss."""

    delay_ms: float = 0
    bandwidth_mbps: float | None = None
    jitter_ms: float = 0
    """The most that a frame's delay varies, either way. Frames may be reordered."""
    loss_percent: float = 0


UNSHAPED = LinkShaping()


def parse_shape(
    delay: object = None, bandwidth_mbps: object = None, jitter: object = None, loss: object = None
) -> LinkShaping:
    """Parse and check a link's delay, bandwidth, jitter and loss.

    A delay or a jitter is milliseconds, or a string as for `tc`. A loss is a percentage.
    """
    bandwidth = None if bandwidth_mbps is None else _number(bandwidth_mbps)
    if bandwidth is not None and not 0 < bandwidth < math.inf:
        raise TcamlabError(f"a bandwidth is a number of Mbit/s above 0, not {bandwidth_mbps!r}")
    if not 0 <= (percent := _number(str(loss or 0).removesuffix("%"))) <= 100:
        raise TcamlabError(f"a loss is a percentage from 0 to 100, not {loss!r}")
    return LinkShaping(
        _milliseconds("delay", delay), bandwidth, _milliseconds("jitter", jitter), percent
    )


def mininet_shape(delay: object, bandwidth: object, jitter: object, loss: object) -> LinkShaping:
    """Parse a Mininet link's options, in which a bare time is microseconds, as for `tc`."""
    delay, jitter = (x if math.isnan(_number(x)) else f"{x}us" for x in (delay, jitter))
    return parse_shape(delay, bandwidth, jitter, loss)


def natural_key(name: str) -> list[str]:
    """Return a key that sorts names as Mininet does, with s2 before s10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def checked_mac(mac: object) -> str:
    """Return a MAC address in lower case, or raise an error if it is not one."""
    if not re.fullmatch(r"[\da-f]{2}(:[\da-f]{2}){5}", str(mac), re.IGNORECASE):
        raise TcamlabError(f"{mac!r} is not a MAC address")
    return str(mac).lower()


def interface(port: Port, kind: str = "eth") -> str:
    """Return the name of a port's Linux interface, such as s1-eth2.

    Linux allows 15 bytes, so a long or non-ASCII node name is replaced by its checksum.
    """
    fits = port.switch.isascii() and len(port.switch + kind) <= 11
    return f"{port.switch if fits else f'{crc32(port.switch.encode()):08x}'}-{kind}{port.number}"


def cpu_interface_names(port: Port) -> tuple[str, str]:
    """Return p4-utils' names for the ends of a CPU link: the switch's, and the machine's."""
    fits = port.switch.isascii() and len(port.switch) <= 6
    name = port.switch if fits else f"{crc32(port.switch.encode()) >> 8:06x}"
    return f"{name}-cpu-eth0", f"{name}-cpu-eth1"


def _number(given: object) -> float:
    try:
        return float(str(given))
    except ValueError:
        return math.nan


def _milliseconds(what: str, given: object) -> float:
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(?:(us|ms|s)(?:ecs?)?)?", str(given or 0).strip())
    if found is None:
        raise TcamlabError(f"a {what} is milliseconds, or like '5ms', not {given!r}")
    return round(float(found[1]) * {"us": 1e-3, "s": 1e3}.get(found[2], 1), 6)


class SwitchSetup(NamedTuple):
    """A switch's program, initial entries and ports, as a tutorial or p4-utils file gives them."""

    folder: Path
    runtime_json: str | None = None
    program: str | None = None
    cpu_port: int = CPU_PORT
    cli_input: str | None = None
    priorities: int = 1
    """The number of priority queues at each port."""
    grpc_port: int | None = None


class CompilerOptions(NamedTuple):
    """The options with which p4c compiles a program."""

    includes: tuple[Path, ...] = ()
    defines: tuple[str, ...] = ()
    """Preprocessor definitions, each NAME or NAME=VALUE."""
    is_p4_14: bool = False


class Project(NamedTuple):
    """The parts of a p4-utils project besides its topology."""

    folder: Path
    compiling: CompilerOptions
    scripts: tuple[str, ...]
    thrift_ports: dict[str, int]
    links: list[dict[str, Any]]
    """The links, in the form that they take in topology.json."""


class Link(NamedTuple):
    """A link between the ports of two switches."""

    a: Port
    b: Port
    shape: LinkShaping = UNSHAPED


class HostSpec(NamedTuple):
    """One interface of a host: its addresses, its switch port, and how it is configured."""

    name: str
    ip: str
    mac: str
    port: Port
    prefix_length: int = 8
    shape: LinkShaping = UNSHAPED
    interface: str = ""
    commands: tuple[str, ...] = ()
    gateway: str | None = None
    neighbours: tuple[tuple[str, str], ...] = ()
    """Static ARP entries, each an IP address and a MAC."""
    number: int = 0
    """The index of this interface among its host's."""

    @property
    def interface_name(self) -> str:
        return self.interface or interface(Port(self.name, self.number))

    @property
    def cidr(self) -> str:
        return f"{self.ip}/{self.prefix_length}"

    def addressed(self, cidr: str | None, mac: str | None) -> "HostSpec":
        """Return a copy with this IP address and MAC. Either is kept if None is given."""
        try:
            text = str(cidr or self.ip)
            address = IPv4Interface(text if "/" in text else f"{text}/{self.prefix_length}")
        except ValueError:
            raise TcamlabError(f"{cidr!r} is not an IPv4 address") from None
        length = address.network.prefixlen
        return self._replace(
            ip=str(address.ip), prefix_length=length, mac=checked_mac(mac or self.mac)
        )


@dataclass
class Topology:
    """The switches, hosts and links of a network.

    Names follow Mininet: switch s1 has device id 1, host h1 is 10.0.0.1, ports count from 1.
    """

    switches: dict[str, int] = field(default_factory=dict)
    """Each switch's device id."""
    hosts: dict[str, HostSpec] = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)
    """The links between switches. A host's link is in its `HostSpec`."""
    ports: dict[str, list[int]] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    """Each switch's label in the graph that it was read from."""
    places: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Each switch's longitude and latitude, where known."""
    setups: dict[str, SwitchSetup] = field(default_factory=dict)
    base_port: int | None = None
    """The TCP port on which its project expects the first switch to serve."""
    extra_nics: list[HostSpec] = field(default_factory=list)
    """The second and later interfaces of hosts that have several."""
    host_options: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Each host's options for Mininet's `addHost`: a user's class, and whatever it takes."""
    port_macs: dict[Port, str] = field(default_factory=dict)
    cpu_interfaces: list[Port] = field(default_factory=list)
    """Ports that lead to an interface of the machine's, where a controller can listen."""
    project: Project | None = None

    @property
    def nics(self) -> list[HostSpec]:
        """Every interface of every host."""
        return [*self.hosts.values(), *self.extra_nics]

    def check(self) -> None:
        """Raise an error if there is no switch, or a name, address or port is unusable.

        Names are restricted because they become those of interfaces, and go into commands.
        """
        if not self.switches:
            raise TcamlabError("it has no switch")
        for name in (*self.switches, *self.hosts):
            if not re.fullmatch(r"\w[\w.-]*", name) or (name in self.switches) == (
                name in self.hosts
            ):
                raise TcamlabError(
                    f"{name!r} must be one node's name, of letters, digits, _ . and -"
                )
        for address, count in Counter(nic.ip for nic in self.nics if nic.ip).most_common(1):
            if count > 1:
                raise TcamlabError(f"{count} nodes have the address {address}")
        for name in {nic.interface for nic in self.nics} - {""}:
            if not re.fullmatch(r"\w[\w.-]{0,14}", name, re.ASCII):
                raise TcamlabError(f"{name!r} cannot be an interface's name")
        for name, ports in self.ports.items():
            for port in ports:
                if not 0 <= port <= LAST_PORT or port == self.cpu_port(name):
                    raise TcamlabError(f"{name} cannot have port {port}")

    def cpu_port(self, switch: str) -> int:
        return self.setups[switch].cpu_port if switch in self.setups else CPU_PORT

    def as_networkx(self, links: Iterable[Link] | None = None) -> Any:
        """Return the switches as a networkx multigraph, with all the links or only `links`."""
        import networkx as nx  # a quarter of a second, which starting a network does not need

        graph = nx.empty_graph(self.switches, nx.MultiGraph)
        graph.add_edges_from(
            (a.switch, b.switch) for a, b, _ in (self.links if links is None else links)
        )
        return graph

    def add_switch(self, name: str | None = None, device_id: int | None = None) -> str:
        """Add a switch, by default with the next name and device id, and return its name."""
        if len(self.switches) >= MAX_SWITCHES:
            raise TcamlabError(f"a topology may have at most {MAX_SWITCHES} switches")
        number = len(self.switches) + 1
        name = name or f"s{number}"
        self.switches[name] = number if device_id is None else device_id
        self.ports[name] = []
        return name

    def add_port(self, switch: str, number: int | None = None) -> Port:
        """Add a port to a switch, by default numbered after its highest."""
        taken = self.ports[self.switch(switch)]
        if number is None:
            number = max(taken, default=0) + 1
            if number >= CPU_PORT:
                raise TcamlabError(f"{switch} would need more than {CPU_PORT - 1} ports")
        elif number in taken:
            raise TcamlabError(f"port {number} of {switch} is used twice")
        taken.append(number)
        return Port(switch, number)

    def add_host(self, switch: str, name: str | None = None) -> HostSpec:
        """Add a host on a new port of a switch."""
        return self.plug_host(self.add_port(switch), name)

    def plug_host(self, port: Port, name: str | None = None) -> HostSpec:
        """Add a host, with the next default addresses, on a port that has been added."""
        if len(self.hosts) >= MAX_HOSTS:
            raise TcamlabError(f"a topology may have at most {MAX_HOSTS} hosts")
        number = len(self.hosts) + 1
        host = HostSpec(
            name or f"h{number}",
            str(IPv4Address("10.0.0.0") + number),
            number.to_bytes(6).hex(":"),
            port,
        )
        self.hosts[host.name] = host
        return host

    def add_nic(
        self,
        host: str,
        port: Port,
        shape: LinkShaping,
        name: str = "",
        cidr: str | None = None,
        mac: str | None = None,
    ) -> None:
        """Add another interface to a host. It need not have an IP address."""
        number = 1 + sum(nic.name == host for nic in self.extra_nics)
        mac = checked_mac(mac or (0x0201 << 32 | len(self.extra_nics)).to_bytes(6).hex(":"))
        nic = HostSpec(host, "", mac, port, shape=shape, interface=name, number=number)
        self.extra_nics.append(nic.addressed(cidr, mac) if cidr else nic)

    def add_link(self, a: str, b: str, shape: LinkShaping = UNSHAPED) -> Link:
        """Link two switches, on a new port of each."""
        return self.join(self.add_port(a), self.add_port(b), shape=shape)

    def join(self, *ends: Port, shape: LinkShaping = UNSHAPED) -> Link:
        """Link two ports that have been added."""
        self.links.append(Link(ends[0], ends[1], shape))
        return self.links[-1]

    def rates_mbps(self) -> dict[Port, float]:
        """Return the bandwidth of each switch port whose link has one."""
        shapes = {end: link.shape for link in self.links for end in (link.a, link.b)}
        shapes |= {nic.port: nic.shape for nic in self.nics}
        return {port: rate for port, shape in shapes.items() if (rate := shape.bandwidth_mbps)}

    def switch(self, name: str) -> str:
        """Return `name` if it is a switch's, or raise an error that suggests the nearest."""
        if name not in self.switches:
            raise TcamlabError(unknown("switch", name, self.switches))
        return name

    def host(self, name: str) -> HostSpec:
        """Return the host of this name, or raise an error that suggests the nearest."""
        if name not in self.hosts:
            raise TcamlabError(unknown("host", name, self.hosts))
        return self.hosts[name]

    def as_dict(self) -> dict[str, Any]:
        """Return the hosts and links as plain data, for JSON."""
        hosts = {
            name: {"ip": h.ip, "mac": h.mac, "switch": h.port.switch, "port": h.port.number}
            for name, h in self.hosts.items()
        }
        return {"hosts": hosts, "links": [[*link.a, *link.b] for link in self.links]}

    def interfaces(self, switch: str) -> dict[int, str]:
        """Return the interface name of each of a switch's ports."""
        return {number: interface(Port(switch, number)) for number in self.ports[switch]}

    def edges(self) -> list[str]:
        """Return the edge switches: those that have hosts."""
        return list(dict.fromkeys(nic.port.switch for nic in self.nics))

    def graph(self) -> dict[str, dict[int, str]]:
        """Return each switch's neighbouring switches, by port number."""
        found: dict[str, dict[int, str]] = {name: {} for name in self.switches}
        for a, b, _ in self.links:
            found[a.switch][a.number], found[b.switch][b.number] = b.switch, a.switch
        return found

    def links_between(self, a: str, b: str) -> list[Link]:
        """Return the links between two switches, or raise an error if there are none."""
        ends = {self.switch(a), self.switch(b)}
        found = [link for link in self.links if {link.a.switch, link.b.switch} == ends]
        if not found:
            raise TcamlabError(f"there is no link between {a} and {b}")
        return found
