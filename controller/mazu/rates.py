"""Each flow's rate, from the counter of the rule that takes its packets.

It takes two readings of one rule, so a flow that is over within a second never has one.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from tcamlab.controller.commands import Command, Measure
from tcamlab.controller.flows import Flow, FlowActivity
from tcamlab.controller.routing import labels, underlay
from tcamlab.controller.view.network import View
from tcamlab.core.rules import Rule

_LEAST_BYTES_PER_S = 10


class Rates:
    """Measures flows' rates, in rounds of counter readings from every switch concerned."""

    def __init__(self) -> None:
        self.known: dict[Flow, float] = {}
        """Each flow's bytes a second, smoothed. Flows that share a rule share its rate."""
        self._asked: dict[Flow, tuple[str, Rule]] = {}
        self._found: dict[Flow, FlowActivity | None] = {}
        self._last: dict[tuple[str, Rule], tuple[float, int]] = {}

    def ask(self, flows: Iterable[Flow], net: View) -> list[Command]:
        """Return a new round of `Measure`s, or none while a switch has yet to answer the last."""
        if self._asked:
            return []
        by_switch: dict[str, dict[Flow, Rule]] = defaultdict(dict)
        for flow in sorted(flows):
            if (
                found := flow.src in net.hosts
                and flow.dst in net.hosts
                and _counted_rule(flow, net)
            ):
                self._asked[flow] = found
                by_switch[found[0]][flow] = found[1]
        return [Measure(switch, rules, background=True) for switch, rules in by_switch.items()]

    def take(self, activity: Mapping[Flow, FlowActivity | None], now: float) -> bool:
        """Record one switch's readings. Once all have answered, update `known` and return True."""
        self._found.update(activity)
        if len(self._found) < len(self._asked):
            return False
        known, last, sharing = {}, {}, Counter(self._asked.values())
        for flow, counted in self._asked.items():
            rate = self.known.get(flow)
            if seen := self._found[flow]:
                last[counted] = now, seen.bytes
                then, before = self._last.get(counted, (now, 0))
                if now > then and seen.bytes >= before:
                    fresh = (seen.bytes - before) / (now - then) / sharing[counted]
                    rate = fresh if rate is None else (rate + fresh) / 2
            if rate and rate * sharing[counted] >= _LEAST_BYTES_PER_S:
                known[flow] = rate
        self.known, self._last, self._asked, self._found = known, last, {}, {}
        return True


def _counted_rule(flow: Flow, net: View) -> tuple[str, Rule] | None:
    """Return the rule whose counter measures a flow: its first that is no part of a funnel."""
    walk = underlay.walk(flow, net.hosts[flow.src].port.switch, net, every_owner=True)
    for switch, rule in walk.rules:
        if not labels.is_funnel(rule) and not labels.is_return(rule):
            return switch, rule
    return None
