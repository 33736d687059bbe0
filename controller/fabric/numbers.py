"""Each host's number at its edge: the low bits of its locator, and the paper's user id."""

from collections.abc import Iterator

from tcamlab.controller.commands import Command, Forget, Host, Remember
from tcamlab.controller.flows import flow_of
from tcamlab.controller.routing.labels import FABRIC_MARK, label_of
from tcamlab.controller.view.network import View
from tcamlab.core.errors import TcamlabError


def place_of(ip: str, net: View) -> tuple[str, int] | None:
    """Return a host's edge switch and its number there, or None if it has none."""
    return net.shared.get(("locator", ip))


class HostNumbers:
    """Gives out and frees host numbers, which it keeps in `View.shared` for every worker to see."""

    def __init__(self, bits: int) -> None:
        self._bits = bits

    def check(self, edge: str, hosts: int) -> None:
        """Raise `TcamlabError` if an edge has more hosts than the host bits can number."""
        if hosts >> self._bits:
            raise TcamlabError(
                f"{hosts} host ports on {edge} need {hosts.bit_length()} host bits, "
                f"not {self._bits}"
            )

    def assign(self, host: Host, net: View) -> Iterator[Command]:
        """Yield the commands that give a host a number at its edge, unless it has one there.

        It gets the number that its rules have, or a free one, or that of a host with no flow.
        """
        edge, old = host.port.switch, place_of(host.ip, net)
        if old and old[0] == edge:
            return
        users = _users(edge, net)
        in_rules: dict[int, str | None] = {}
        for rule in net.tables[edge].routed:
            if rule.metadata != FABRIC_MARK and (uid := label_of(rule)[0] % (1 << self._bits)):
                flow = flow_of(rule)
                in_rules.setdefault(uid, flow.dst if flow and not old else None)
        taken = in_rules | users
        uid = next((n for n, ip in taken.items() if ip == host.ip), 0)
        uid = uid or next(n for n in range(1, len(taken) + 2) if n not in taken)
        if uid >> self._bits:
            busy = net.flows.addresses()
            uid = next((n for n, ip in users.items() if ip not in busy and n not in in_rules), uid)
            self.check(edge, uid)
            yield from (Forget(users[uid]), Remember(("silent", users[uid]), None))
            yield Remember(("locator", users[uid]), None)
        if old:
            yield _store_users(
                old[0], {n: ip for n, ip in _users(old[0], net).items() if n != old[1]}
            )
        yield _store_users(edge, {**{n: ip for n, ip in users.items() if n != uid}, uid: host.ip})
        yield Remember(("locator", host.ip), (edge, uid))

    def release(self, net: View) -> Iterator[Command]:
        """Free the numbers of hosts that have been forgotten."""
        for edge in net.profiles:
            users = _users(edge, net)
            if gone := [ip for ip in users.values() if ip not in net.hosts]:
                yield _store_users(edge, {n: ip for n, ip in users.items() if ip in net.hosts})
                yield from (Remember(("locator", ip), None) for ip in gone)


def _users(edge: str, net: View) -> dict[int, str]:
    """Return an edge's host addresses by number, in the order in which they came."""
    return net.shared.get(("users", edge)) or {}


def _store_users(edge: str, users: dict[int, str]) -> Remember:
    return Remember(("users", edge), users or None)
