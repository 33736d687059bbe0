"""Flows, as our routing apps know them: directed pairs of IPv4 addresses."""

from collections import Counter
from collections.abc import Collection
from functools import cache, lru_cache
from socket import inet_ntoa
from typing import NamedTuple

from tcamlab.core import program
from tcamlab.core.frames import TYPE_IPV4
from tcamlab.core.p4runtime.schema import Field
from tcamlab.core.rules import Match, Rule

_MIN_PACKETS, _MIN_ACTIVE_S, _OVERDUE_GAPS = 3, 0.5, 2.5
_SHORTEST_GAP_S, _LONGEST_GAP_S = 0.02, 2.0


class Flow(NamedTuple):
    """The traffic from one IPv4 address to another."""

    src: str
    dst: str


class FlowActivity(NamedTuple):
    """The counters and idle time that a switch reports for a flow's rule."""

    packets: int
    idle_s: float
    age_s: float | None
    """Seconds since the rule was installed, or None if that is not known."""
    bytes: int = 0

    @property
    def is_live(self) -> bool:
        """True if the flow's packets have kept coming, and the next is not yet overdue."""
        if self.age_s is None:
            return self.packets > 0 and self.idle_s < _LONGEST_GAP_S
        active_s = self.age_s - self.idle_s
        is_established = self.packets >= _MIN_PACKETS or active_s > _MIN_ACTIVE_S
        overdue_s = _OVERDUE_GAPS * active_s / max(self.packets, 1)
        return is_established and self.idle_s < min(max(overdue_s, _SHORTEST_GAP_S), _LONGEST_GAP_S)


def field(name: str) -> Field:
    """Return the match field with this name in the `tcam` table."""
    return program.pipeline().schema.tables[program.TABLE].named[name]


@lru_cache(maxsize=1 << 14)
def flow_match(flow: Flow) -> Match:
    """Return the match for a flow's packets: IPv4, with both addresses exact."""
    rule = program.rule(program.DROP, ether_type=TYPE_IPV4, ipv4_src=flow.src, ipv4_dst=flow.dst)
    return rule.match


def flow_of(rule: Rule) -> Flow | None:
    """Return the flow that a rule is for, or None unless it matches both addresses in full."""
    source, target, both = _address_bits()
    value, mask, _ = rule.match
    if mask & both != both:
        return None
    return Flow(_address(value >> source & 0xFFFFFFFF), _address(value >> target & 0xFFFFFFFF))


class FlowIndex:
    """An index of the flows that routing has rules for, by flow and by host address."""

    def __init__(self) -> None:
        self._switches: dict[Flow, Counter[str]] = {}
        self._by_address: dict[str, dict[Flow, None]] = {}

    def all(self) -> list[Flow]:
        return list(self._switches)

    def of_host(self, ip: str) -> list[Flow]:
        """Return the flows from or to this address."""
        return list(self._by_address.get(ip, ()))

    def addresses(self) -> Collection[str]:
        """Return every address that is part of some flow."""
        return self._by_address.keys()

    def switches(self, flow: Flow) -> list[str]:
        """Return the switches that may hold routing's rules for a flow."""
        return list(self._switches.get(flow, ()))

    def _add(self, switch: str, rule: Rule) -> None:
        if flow := flow_of(rule):
            if flow not in self._switches:
                self._switches[flow] = Counter()
                for address in flow:
                    self._by_address.setdefault(address, {})[flow] = None
            self._switches[flow][switch] += 1

    def _remove(self, switch: str, rule: Rule) -> None:
        if not (flow := flow_of(rule)):
            return
        switches = self._switches[flow]
        switches[switch] -= 1
        if not switches[switch]:
            del switches[switch]
        if not switches:
            del self._switches[flow]
            for address in set(flow):
                del self._by_address[address][flow]
                if not self._by_address[address]:
                    del self._by_address[address]


@cache
def _address_bits() -> tuple[int, int, int]:
    """Return the shifts of the source and destination addresses in a key, and the mask of both."""
    source, target = field("ipv4_src"), field("ipv4_dst")
    return source.shift, target.shift, source.ones << source.shift | target.ones << target.shift


@lru_cache(maxsize=1 << 14)
def _address(number: int) -> str:
    return inet_ntoa(number.to_bytes(4))
