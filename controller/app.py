"""The interface that controller apps implement."""

from collections.abc import Iterable, Sequence

from tcamlab.controller.commands import Command, Host, PacketIn
from tcamlab.controller.view.network import View
from tcamlab.controller.view.owners import ROUTING
from tcamlab.core.rules import Rule


class App:
    """A controller app. Override what you need; each method returns or yields commands.

    An app is single-threaded and never blocks. With worker processes, each has its own instance
    for `on_packets`, so state that outlives a call belongs in `Remember` or `Count`.
    """

    def check(self, net: View) -> None:
        """Raise `TcamlabError` if the app cannot run on this network.

        It is called before any switch is touched.
        """

    def on_packets(self, packets: Sequence[PacketIn], net: View) -> Iterable[Command]:
        """Handle a batch of packet-ins, which may come from any switches."""
        return ()

    def on_topology(self, net: View) -> Iterable[Command]:
        """React to links or switches that have come or gone.

        Never called while the commands of the last call are still being carried out. Called
        again if any of them failed.
        """
        return ()

    def on_host(self, host: Host, before: Host | None, net: View) -> Iterable[Command]:
        """React to a host that has appeared or moved. `before` is None for a new host."""
        return ()

    def on_expired(self, switch: str, rule: Rule, net: View) -> Iterable[Command]:
        """React to a rule that has reached its idle timeout and left the switch."""
        return ()

    def on_tick(self, net: View) -> Iterable[Command]:
        """Do periodic work. It is called four times a second."""
        return ()


class BuiltIn(App):
    """An app that ships with the controller.

    Its commands are not validated. It may also set the attributes below, and define `on_evicted`
    and `on_measured`.
    """

    owner = ROUTING
    """The name under which the app owns its rules."""
    tick_s: float | None = None
    """Seconds between calls of `on_tick`, or None for the default."""
    tables: tuple[str, ...] = ()
    """The P4 tables that the app needs, of those that earlier releases' programs lack."""
