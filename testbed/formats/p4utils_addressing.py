"""How p4-utils numbers ports and gives out addresses.

| Strategy | Host N on switch S | Its gateway |
|---|---|---|
| `l2` | 10.0.0.N/16 | None |
| `mixed` | 10.0.S.N/24 | 10.0.S.254 |
| `l3` | 10.S.N.2/24 | 10.S.N.1 |
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Interface
from itertools import count
from typing import Any, NamedTuple

from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.topo.model import UNSHAPED, LinkShaping, interface, natural_key

_BASE_ADDRESS = int(IPv4Address("10.0.0.0"))


@dataclass(eq=False)
class LinkEnd:
    """One end of a link: a node, with its port and addresses once they are known."""

    node: str
    is_host: bool = False
    port: int | None = None
    ip: IPv4Interface | None = None
    mac: str | None = None
    interface: str = ""
    gateway: str | None = None
    fallback: tuple[Any, Any] = None, None
    """The host's own IP and MAC addresses, for its first link if that gives none."""

    @property
    def interface_name(self) -> str:
        return self.interface or interface(Port(self.node, self.port or 0))


@dataclass(eq=False)
class PlannedLink:
    """A link of a p4app.json, whose ends an `AddressPlan` completes."""

    ends: tuple[LinkEnd, LinkEnd]
    shape: LinkShaping = UNSHAPED
    options: dict[str, Any] = field(default_factory=dict)
    number: int | None = None
    """The link's index in the file's list of links."""

    def is_to(self, node: str) -> bool:
        return any(end.node == node for end in self.ends)

    def describe(self) -> dict[str, Any]:
        """Return the link as an edge of topology.json."""
        edge = {"weight": 1, **self.options}
        for n, role, end in zip("12", ("source", "target"), self.ends, strict=True):
            edge |= {role: end.node, f"node{n}": end.node, f"port{n}": end.port}
            edge |= {f"intfName{n}": end.interface_name, f"addr{n}": end.mac}
            edge |= {f"ip{n}": str(end.ip)} if end.ip else {}
        return edge


class PlannedNic(NamedTuple):
    """A host's interface: its own end of a link, and the switch's end."""

    end: LinkEnd
    far: LinkEnd
    link: PlannedLink


class AddressPlan:
    """Assigns ports, IP addresses and MACs to the ends of links, as p4-utils would."""

    def __init__(self, links: list[PlannedLink], switch_ids: Mapping[str, int]) -> None:
        self._ids = switch_ids
        self._nics = [
            PlannedNic(end, far, link)
            for link in links
            for end, far in (link.ends, link.ends[::-1])
            if end.is_host
        ]
        self._of_host: defaultdict[str, list[PlannedNic]] = defaultdict(list)
        for nic in self._nics:
            self._of_host[nic.end.node].append(nic)
        self.links = sorted(links, key=lambda link: [natural_key(end.node) for end in link.ends])

    def of_host(self, name: str) -> list[PlannedNic]:
        """Return a host's interfaces, in order of port number."""
        return sorted(self._of_host[name], key=lambda nic: nic.end.port or 0)

    def assign(self, strategy: str | None) -> None:
        """Fill in the ports and addresses that the file has left out.

        The strategies `l2`, `l3` and `mixed` override the file's own addresses.
        """
        ends = [end for link in self.links for end in link.ends]
        taken = {(end.node, end.port) for end in ends}
        for end in (each for each in ends if each.port is None):
            end.port = next(n for n in count(0 if end.is_host else 1) if (end.node, n) not in taken)
            taken.add((end.node, end.port))
        if strategy in ("l2", "l3", "mixed"):
            self._by_strategy(strategy)
        for first in (self.of_host(name)[0].end for name in list(self._of_host)):
            first.ip, first.mac = first.ip or first.fallback[0], first.mac or first.fallback[1]
        used = {end.ip.ip for end in ends if end.ip}
        free = (IPv4Address(n) for n in count(_BASE_ADDRESS + 1) if IPv4Address(n) not in used)
        for number, end in enumerate(ends, 1):
            if end.is_host and end.ip is None:
                end.ip = IPv4Interface(f"{next(free)}/8")
            end.mac = end.mac or (2 << 40 | number).to_bytes(6).hex(":")

    def _by_strategy(self, strategy: str) -> None:
        for (end, far, _), n in self._numbered(by_switch=strategy != "l2"):
            s = self._ids[far.node]
            if n > (0xFFFE if strategy == "l2" else 253) or s > (
                253 if strategy == "l3" else 0xFFFF
            ):
                raise TcamlabError(f"{strategy} has no address for {end.node} on device {s}")
            offset, length, last = {
                "l2": (n, 16, None),
                "mixed": (s << 8 | n, 24, 254),
                "l3": (s << 16 | n << 8 | 2, 24, 1),
            }[strategy]
            end.ip = IPv4Interface((_BASE_ADDRESS + offset, length))
            end.mac, far.mac = (bytes([0, side, *end.ip.packed]).hex(":") for side in (0, 1))
            if last:
                far.ip = IPv4Interface((int(end.ip.network.network_address) + last, length))
                end.gateway = str(far.ip.ip)
        for link in self.links if strategy != "l2" else ():
            ids = [self._ids.get(end.node, 256) for end in link.ends]
            for last, end in enumerate(link.ends if max(ids) < 256 else (), 1):
                end.ip = IPv4Interface(f"20.{ids[0]}.{ids[1]}.{last}/24")

    def _numbered(self, *, by_switch: bool) -> Iterator[tuple[PlannedNic, int]]:
        """Yield each host interface with its number: N for host hN, or else the lowest free."""
        named = [re.fullmatch(r"h(\d{1,9})", nic.end.node) for nic in self._nics]
        pools = [nic.far.node if by_switch else "" for nic in self._nics]
        taken = {(pool, int(found[1])) for pool, found in zip(pools, named, strict=True) if found}
        for nic, pool, found in zip(self._nics, pools, named, strict=True):
            number = int(found[1]) if found else next(n for n in count(1) if (pool, n) not in taken)
            taken.add((pool, number))
            yield nic, number
