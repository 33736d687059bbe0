"""The interface that controller apps implement."""

from collections.abc import Iterable, Sequence

from tcamlab.controller.commands import Command, Host, PacketIn
from tcamlab.controller.switch.owners import ROUTING
from tcamlab.controller.view import View
from tcamlab.core.rules import Rule


class App:
    """A controller app. Override what you need; each method returns or yields commands.

    An app is single-threaded and never blocks. With worker processes, each has its own instance
    for `on_packets`, so state that outlives a call belongs in `Remember` or `Count`.
    """

    def check(self, net: View) -> None:
        """Before any switch is touched, raise `TcamlabError` if this network will not do."""

    def on_packets(self, packets: Sequence[PacketIn], net: View) -> Iterable[Command]:
        """A batch of packet-ins, from any switches."""
        return ()

    def on_topology(self, net: View) -> Iterable[Command]:
        """Links or switches have come or gone.

        Never called while the commands of the last call are still being carried out. Called
        again if any of them failed.
        """
        return ()

    def on_host(self, host: Host, before: Host | None, net: View) -> Iterable[Command]:
        """A host has appeared, or has moved."""
        return ()

    def on_expired(self, switch: str, rule: Rule, net: View) -> Iterable[Command]:
        """A rule has idled out, and is gone."""
        return ()

    def on_tick(self, net: View) -> Iterable[Command]:
        """Four times a second."""
        return ()


class BuiltIn(App):
    """One of ours. Its commands are not checked, and it has a little more say."""

    owner = ROUTING
    tick_s: float | None = None
    """Between calls of `on_tick`, if not the usual."""
    tables: tuple[str, ...] = ()
    """Those that it needs of the tables that earlier releases' programs lack."""
