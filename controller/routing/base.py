"""What every kind of routing has in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from tcamlab.controller.app import BuiltIn
from tcamlab.controller.commands import Command, Host
from tcamlab.controller.flows import Flow, flow_match, flow_of
from tcamlab.controller.routing.parts import RoutingParts
from tcamlab.controller.view import View
from tcamlab.core.rules import Rule


class RoutingApp(BuiltIn, ABC):
    """It keeps no state. Where a flow goes is read from routing's own rules, so it is the same in
    every worker, and after a restart. Every write is part of an `Update`."""

    plans_in_updates = True

    def __init__(self, parts: RoutingParts) -> None:
        self.chooser, self.placer, self.commit = parts

    def on_topology(self, net: View) -> Iterable[Command]:
        return self.repair(net.flows.all(), net)

    def on_host(self, host: Host, before: Host | None, net: View) -> Iterable[Command]:
        return self.repair(net.flows.of_host(host.ip), net)

    @abstractmethod
    def repair(self, flows: Sequence[Flow], net: View) -> Iterable[Command]:
        """Bring these flows' rules up to date."""


def rules_of(flow: Flow, net: View) -> list[tuple[str, Rule]]:
    """Routing's rules for a flow in the switches that answer, lowest first: the order to go in."""
    found = [
        (switch, rule)
        for switch in filter(net.is_connected, net.flows.switches(flow))
        for rule in net.tables[switch].routed.overlapping(flow_match(flow))
        if flow_of(rule) == flow
    ]
    return sorted(found, key=lambda each: each[1].priority)
