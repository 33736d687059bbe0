"""The network as the controller knows it.

Apps read a `View`, and it never changes during a call. The controller changes it through the
methods of `EditableView`, which also writes each change to a journal. A worker process replays that
journal before each batch, so every copy passes through the same states.
"""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeVar
from zlib import crc32

from tcamlab.controller.commands import Host, PlanBasis, Port
from tcamlab.controller.flows import Flow, FlowIndex
from tcamlab.controller.view.owners import ROUTING, Owned
from tcamlab.controller.view.table import TableCopy
from tcamlab.core.model.profile import Profile
from tcamlab.core.rules import Match, Op, Rule

T = TypeVar("T")

JournalLine = tuple[Any, ...]
"""A line of the journal: the name of a method of `EditableView`, and its arguments."""


class View:
    """What apps can read of the network: its switches, links, hosts and rules."""

    def __init__(self, profiles: Mapping[str, Profile], *, discovering: bool) -> None:
        self.now = 0.0
        self.profiles = profiles
        """Every switch, with the profile by which planners predict its costs."""
        self.hosts: dict[str, Host] = {}
        """The known hosts, by IPv4 address."""
        self.hosts_by_mac: dict[str, Host] = {}
        self.shared: dict[Hashable, Any] = {}
        """What apps have asked to `Remember`."""
        self.tables = {switch: TableCopy(profile) for switch, profile in profiles.items()}
        self.flows = FlowIndex()
        self.cables: dict[Port, Port | None] = {}
        """What each port is known to lead to, working or not. None stands for hosts."""
        self.topology_version = 0
        self._repairing: dict[Flow, PlanBasis] = {}
        self._hosts_version = 0
        self._learned_at: dict[str, int] = {}
        self._discovering = discovering
        self._connected: set[str] = set()
        self._up: dict[str, dict[int, bool]] = {switch: {} for switch in profiles}
        self._derived: dict[Hashable, Any] = {}

    def is_connected(self, switch: str) -> bool:
        return switch in self._connected

    def ports(self, switch: str) -> list[int]:
        """Return the switch's ports that are up: none if it is not connected."""
        if switch not in self._connected:
            return []
        return [port for port, up in self._up[switch].items() if up]

    def is_edge(self, switch: str, port: int) -> bool:
        """True if hosts may be at this port. False while discovery has yet to classify it."""
        return self.cables.get(Port(switch, port), self._discovering or None) is None

    def edge_ports(self) -> list[Port]:
        """Return every port that is up and may have hosts."""
        return [Port(s, p) for s in self.profiles for p in self.ports(s) if self.is_edge(s, p)]

    def neighbours(self, switch: str) -> dict[int, str]:
        """Return the switch behind each port whose link works."""
        return self.derived("neighbours", self._find_neighbours)[switch]

    def peer(self, port: Port) -> Port | None:
        """Return the far end of a port's link, or None unless that link works."""
        return self.cables[port] if port.number in self.neighbours(port.switch) else None

    def distances(self, target: str) -> dict[str, int]:
        """Return the number of hops to `target` from each switch that can reach it."""
        return self.derived(("distances", target), lambda: hops_to(target, self._adjacent_switches))

    def path(self, source: str, target: str, spread: str = "") -> list[Port] | None:
        """Return the ports by which a shortest path leaves each switch before `target`, or None.

        Among equal paths, the same `spread` always takes the same one.
        """
        if source not in self.distances(target):
            return None
        path = []
        while source != target:
            ways = self.ways(source, target)
            port = ways[spread_hash(spread + source) % len(ways)] if len(ways) > 1 else ways[0]
            path.append(Port(source, port))
            source = self.neighbours(source)[port]
        return path

    def ways(self, switch: str, target: str) -> list[int]:
        """Return the ports that are on a shortest path from a switch that can reach `target`."""
        distances = self.distances(target)
        nearer = distances[switch] - 1
        return [port for port, far in self.neighbours(switch).items() if distances[far] == nearer]

    def paths(self, source: str, target: str, most: int = 8) -> list[list[Port]]:
        """Return up to `most` different shortest paths, each in the form that `path` gives."""

        def find() -> list[list[Port]]:
            tried = (self.path(source, target, str(n)) for n in range(8 * most))
            return [list(path) for path in dict.fromkeys(tuple(p) for p in tried if p)][:most]

        return self.derived(("paths", source, target, most), find)

    def flood_ports(self, switch: str) -> list[int]:
        """Return the ports to flood on without a loop: those to hosts, and a spanning tree's."""
        tree = self.derived("tree", self._find_spanning_tree)
        return [p for p in self.ports(switch) if self.is_edge(switch, p) or (switch, p) in tree]

    def basis(self, *addresses: str) -> PlanBasis:
        """Return the basis of an `Update` planned now, which relies on where these hosts are."""
        return PlanBasis(self.topology_version, self._hosts_version, addresses)

    def is_current(self, basis: PlanBasis) -> bool:
        """True if neither the topology nor the basis's hosts have changed since it was taken."""
        return basis.topology_version == self.topology_version and all(
            self._learned_at.get(ip, math.inf) <= basis.hosts_version for ip in basis.addresses
        )

    def is_repairing(self, flow: Flow) -> bool:
        """True if an `Update` with a current basis is repairing the flow. Not known in workers."""
        return flow in self._repairing and self.is_current(self._repairing[flow])

    def derived(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something from the topology, and keep it until the topology changes."""
        if key not in self._derived:
            self._derived[key] = compute()
        value: T = self._derived[key]
        return value

    def _adjacent_switches(self, switch: str) -> Iterable[str]:
        return self.neighbours(switch).values()

    def _find_neighbours(self) -> dict[str, dict[int, str]]:
        found: dict[str, dict[int, str]] = {switch: {} for switch in self.profiles}
        for port, peer in sorted(self.cables.items(), key=lambda cable: cable[0]):
            if peer is not None and self._is_port_up(port) and self._is_port_up(peer):
                found[port.switch][port.number] = peer.switch
        return found

    def _is_port_up(self, port: Port) -> bool:
        return port.switch in self._connected and self._up[port.switch].get(port.number, True)

    def _find_spanning_tree(self) -> set[Port | None]:
        tree: set[Port | None] = set()
        reached: set[str] = set()
        for root in self.profiles:
            for switch in () if root in reached else self.distances(root):
                reached.add(switch)
                for uplink in (self.path(switch, root) or [])[:1]:
                    tree |= {uplink, self.cables[uplink]}
        return tree


class EditableView(View):
    """The view with the methods that change it, which only the controller uses."""

    _followers: tuple[Callable[[JournalLine], None], ...] = ()

    def follow(self, follower: Callable[[JournalLine], None]) -> None:
        """Call `follower` with the journal line of every change from now on."""
        self._followers += (follower,)

    def change(self, method: Callable[..., None], *args: Any) -> None:
        """Call one of this view's methods, and pass the call to the followers as a journal line."""
        method(*args)
        for follower in self._followers:
            follower((method.__name__, *args))

    def set_time(self, now: float) -> None:
        """Set the time that apps read as `now`."""
        self.now = now

    def begin_repair(self, flows: Iterable[Flow], basis: PlanBasis) -> None:
        """Mark these flows as being repaired by the `Update` with this basis."""
        self._repairing.update(dict.fromkeys(flows, basis))

    def end_repair(self, flows: Iterable[Flow], basis: PlanBasis) -> None:
        """Clear the marks of `begin_repair`, except where a later `Update` has replaced them."""
        for flow in flows:
            if self._repairing.get(flow) is basis:
                del self._repairing[flow]

    def set_connected(self, switch: str, connected: bool) -> None:
        (self._connected.add if connected else self._connected.discard)(switch)
        self._topology_changed()

    def set_port(self, switch: str, port: int, up: bool) -> None:
        self._up[switch][port] = up
        if self.cables.get(Port(switch, port)) is not None:
            self._topology_changed()

    def attach(self, port: Port, peer: Port | None) -> None:
        """Record that `port` leads to `peer`, or with None to hosts, replacing any old link."""
        for end in (port, peer):
            if end is not None and (former := self.cables.pop(end, None)):
                self.cables.pop(former, None)
        self.cables[port] = peer
        if peer is not None:
            self.cables[peer] = port
        self._topology_changed()

    def learn(self, host: Host) -> None:
        self.forget(host.ip)
        self.hosts[host.ip] = self.hosts_by_mac[host.mac] = host
        self._learned_at[host.ip] = self._hosts_version = self._hosts_version + 1

    def forget(self, ip: str) -> None:
        if former := self.hosts.pop(ip, None):
            del self._learned_at[ip]
            if self.hosts_by_mac.get(former.mac) == former:
                del self.hosts_by_mac[former.mac]

    def remember(self, key: Hashable, value: object) -> None:
        """Set `shared[key]`, or delete it if the value is None."""
        if value is None:
            self.shared.pop(key, None)
        else:
            self.shared[key] = value

    def put_rule(self, switch: str, rule: Rule, owner: str) -> None:
        if owner == ROUTING:
            self.flows._add(switch, rule)
        self._unindex(switch, self.tables[switch]._put(rule, owner))

    def drop_rule(self, switch: str, rule: Rule) -> None:
        self._unindex(switch, self.tables[switch]._drop(rule))

    def start_write(self, switch: str, op: Op, rule: Rule, owner: str) -> None:
        """Record a change as made, and keep any routing rule that it replaces until `settle`."""
        table = self.tables[switch]
        leaving, old = table.unsettled.setdefault(rule.match, []), table.owned(rule)
        if old and old.owner == ROUTING:
            leaving.append(old.rule)
            self.flows._add(switch, old.rule)
        if op is Op.DELETE:
            self.drop_rule(switch, rule)
        else:
            self.put_rule(switch, rule, owner)

    def settle(self, switch: str, match: Match) -> None:
        """Forget the replaced rules of a match, now that no write to it is on its way."""
        for rule in self.tables[switch].unsettled.pop(match):
            self.flows._remove(switch, rule)

    def replace_rules(self, switch: str, entries: list[Owned]) -> None:
        """Replace the copy of a switch's table with these entries."""
        for rule in list(self.tables[switch]):
            self.drop_rule(switch, rule)
        self.tables[switch] = TableCopy(self.profiles[switch])
        for entry in entries:
            self.put_rule(switch, *entry)

    def _unindex(self, switch: str, entry: Owned | None) -> None:
        if entry and entry.owner == ROUTING:
            self.flows._remove(switch, entry.rule)

    def _topology_changed(self) -> None:
        self.topology_version += 1
        self._derived.clear()

    def __copy__(self) -> "EditableView":
        twin = object.__new__(EditableView)
        twin.__dict__.update(self.__dict__)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_followers": (), "_derived": {}}


def hops_to(target: str, neighbours: Callable[[str], Iterable[str]]) -> dict[str, int]:
    """Return each switch's number of hops to `target`, nearest first, by breadth-first search."""
    distances = {target: 0}
    frontier = deque([target])
    while frontier:
        switch = frontier.popleft()
        for neighbour in neighbours(switch):
            if neighbour not in distances:
                distances[neighbour] = distances[switch] + 1
                frontier.append(neighbour)
    return distances


def spread_hash(text: str) -> int:
    """Return a hash for choosing among equal paths, which is the same in every process.

    A CRC alone is linear, and would make each hop choose alike.
    """
    return crc32(text.encode()) * 0x9E3779B1 >> 24
