"""What every kind of routing has in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from tcamlab.controller.app import BuiltIn
from tcamlab.controller.commands import Command, Host
from tcamlab.controller.flows import Flow
from tcamlab.controller.routing.parts import RoutingParts
from tcamlab.controller.view import View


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
