"""The description of a network, apart from any running one."""

from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import NamedTuple

from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.program import CPU_PORT

MAX_SWITCHES = 5_000
MAX_HOSTS = 50_000


class Shape(NamedTuple):
    """What a cable does to traffic."""

    delay_ms: float = 0
    bandwidth_mbps: float | None = None


UNSHAPED = Shape()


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


@dataclass
class Topology:
    """Names follow Mininet: switch s1 has device id 1, host h1 is 10.0.0.1, ports count from 1."""

    switches: dict[str, int] = field(default_factory=dict)
    """Each switch's device id."""
    hosts: dict[str, HostSpec] = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)
    """Between switches."""
    ports: dict[str, list[int]] = field(default_factory=dict)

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

    def links_between(self, a: str, b: str) -> list[Link]:
        ends = {self.switch(a), self.switch(b)}
        found = [link for link in self.links if {link.a.switch, link.b.switch} == ends]
        if not found:
            raise TcamlabError(f"there is no link between {a} and {b}")
        return found

    def _port(self, end: str | Port) -> Port:
        return self.add_port(end) if isinstance(end, str) else self.add_port(*end)
