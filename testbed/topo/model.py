"""The description of a network, apart from any running one."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface
from pathlib import Path
from typing import Any, NamedTuple

from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.program import CPU_PORT, LAST_PORT

MAX_SWITCHES = 5_000
MAX_HOSTS = 50_000


class Shape(NamedTuple):
    """What a cable does to traffic."""

    delay_ms: float = 0
    bandwidth_mbps: float | None = None
    jitter_ms: float = 0
    """Each frame's delay is off by up to this, either way, so frames may change places."""
    loss_percent: float = 0


UNSHAPED = Shape()


def parse_shape(
    delay: object = None, bandwidth_mbps: object = None, jitter: object = None, loss: object = None
) -> Shape:
    """A delay or a jitter is milliseconds, or a string as for `tc`. A loss is a percentage."""
    bandwidth = None if bandwidth_mbps is None else _number(bandwidth_mbps)
    if bandwidth is not None and not 0 < bandwidth < math.inf:
        raise TcamlabError(f"a bandwidth is a number of Mbit/s above 0, not {bandwidth_mbps!r}")
    if not 0 <= (percent := _number(str(loss or 0).removesuffix("%"))) <= 100:
        raise TcamlabError(f"a loss is a percentage from 0 to 100, not {loss!r}")
    return Shape(_milliseconds("delay", delay), bandwidth, _milliseconds("jitter", jitter), percent)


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
    """What a tutorials project says of a switch."""

    folder: Path
    runtime_json: str | None = None
    program: str | None = None
    cpu_port: int = CPU_PORT


class Link(NamedTuple):
    a: Port
    b: Port
    shape: Shape = UNSHAPED


class HostSpec(NamedTuple):
    name: str
    ip: str
    mac: str
    port: Port
    prefix_length: int = 8
    shape: Shape = UNSHAPED
    interface: str = ""
    commands: tuple[str, ...] = ()

    def addressed(self, cidr: str | None, mac: str | None) -> "HostSpec":
        if mac and not re.fullmatch(r"[\da-f]{2}(:[\da-f]{2}){5}", mac, re.IGNORECASE):
            raise TcamlabError(f"{mac!r} is not a MAC address")
        try:
            text = cidr or self.ip
            address = IPv4Interface(text if "/" in text else f"{text}/{self.prefix_length}")
        except ValueError:
            raise TcamlabError(f"{cidr!r} is not an IPv4 address") from None
        length = address.network.prefixlen
        return self._replace(
            ip=str(address.ip), prefix_length=length, mac=(mac or self.mac).lower()
        )


@dataclass
class Topology:
    """Names follow Mininet: switch s1 has device id 1, host h1 is 10.0.0.1, ports count from 1."""

    switches: dict[str, int] = field(default_factory=dict)
    """Each switch's device id."""
    hosts: dict[str, HostSpec] = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)
    """Between switches."""
    ports: dict[str, list[int]] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    """What a file calls each switch."""
    places: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Longitude and latitude."""
    setups: dict[str, SwitchSetup] = field(default_factory=dict)
    base_port: int | None = None
    """Where its project expects the first switch to serve."""

    def check(self) -> None:
        """Names become those of interfaces, and go into commands."""
        if not self.switches:
            raise TcamlabError("it has no switch")
        for name in (*self.switches, *self.hosts):
            if not re.fullmatch(r"\w[\w.-]*", name) or (name in self.switches) == (
                name in self.hosts
            ):
                raise TcamlabError(
                    f"{name!r} must be one node's name, of letters, digits, _ . and -"
                )
        for what, values in (
            ("address", [host.ip for host in self.hosts.values()]),
            ("device id", list(self.switches.values())),
        ):
            for value, count in Counter(values).most_common(1):
                if count > 1:
                    raise TcamlabError(f"{count} nodes have the {what} {value}")
        for name, ports in self.ports.items():
            for port in ports:
                if not 0 <= port <= LAST_PORT or port == self.cpu_port(name):
                    raise TcamlabError(f"{name} cannot have port {port}")

    def cpu_port(self, switch: str) -> int:
        return self.setups[switch].cpu_port if switch in self.setups else CPU_PORT

    def as_networkx(self, links: Iterable[Link] | None = None) -> Any:
        import networkx as nx  # a quarter of a second, which starting a network does not need

        graph = nx.empty_graph(self.switches, nx.MultiGraph)
        graph.add_edges_from(
            (a.switch, b.switch) for a, b, _ in (self.links if links is None else links)
        )
        return graph

    def add_switch(self, name: str | None = None, device_id: int | None = None) -> str:
        if len(self.switches) >= MAX_SWITCHES:
            raise TcamlabError(f"a topology may have at most {MAX_SWITCHES} switches")
        number = len(self.switches) + 1
        name = name or f"s{number}"
        self.switches[name] = number if device_id is None else device_id
        self.ports[name] = []
        return name

    def add_port(self, switch: str, number: int | None = None) -> Port:
        taken = self.ports[self.switch(switch)]
        if number is None:
            number = max(taken, default=0) + 1
            if number >= CPU_PORT:
                raise TcamlabError(f"{switch} would need more than {CPU_PORT - 1} ports")
        elif number in taken:
            raise TcamlabError(f"port {number} of {switch} is used twice")
        taken.append(number)
        return Port(switch, number)

    def add_host(self, at: str | Port, name: str | None = None) -> HostSpec:
        if len(self.hosts) >= MAX_HOSTS:
            raise TcamlabError(f"a topology may have at most {MAX_HOSTS} hosts")
        number = len(self.hosts) + 1
        host = HostSpec(
            name or f"h{number}",
            str(IPv4Address("10.0.0.0") + number),
            number.to_bytes(6).hex(":"),
            self._port(at),
        )
        self.hosts[host.name] = host
        return host

    def add_link(self, a: str | Port, b: str | Port, shape: Shape = UNSHAPED) -> Link:
        self.links.append(Link(self._port(a), self._port(b), shape))
        return self.links[-1]

    def switch(self, name: str) -> str:
        if name not in self.switches:
            raise TcamlabError(unknown("switch", name, self.switches))
        return name

    def host(self, name: str) -> HostSpec:
        if name not in self.hosts:
            raise TcamlabError(unknown("host", name, self.hosts))
        return self.hosts[name]

    def edges(self) -> list[str]:
        """The switches that have hosts."""
        return list(dict.fromkeys(host.port.switch for host in self.hosts.values()))

    def graph(self) -> dict[str, dict[int, str]]:
        """For each switch, the switch behind each port."""
        found: dict[str, dict[int, str]] = {name: {} for name in self.switches}
        for a, b, _ in self.links:
            found[a.switch][a.number], found[b.switch][b.number] = b.switch, a.switch
        return found

    def links_between(self, a: str, b: str) -> list[Link]:
        ends = {self.switch(a), self.switch(b)}
        found = [link for link in self.links if {link.a.switch, link.b.switch} == ends]
        if not found:
            raise TcamlabError(f"there is no link between {a} and {b}")
        return found

    def _port(self, end: str | Port) -> Port:
        return self.add_port(end) if isinstance(end, str) else self.add_port(*end)
