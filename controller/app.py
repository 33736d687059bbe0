"""The interface that controller apps implement, and calling them safely."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import get_args

from tcamlab.controller.commands import Command, Host, InOrder, Install, PacketIn, Remove, Send
from tcamlab.controller.view import View
from tcamlab.core.errors import TcamlabError
from tcamlab.core.rules import Rule

log = logging.getLogger(__name__)

_COMMANDS = get_args(Command)
_TRACEBACKS_PER_APP = 5


class App:
    """A controller app. Override what you need; each method returns or yields commands.

    An app is single-threaded and never blocks. With worker processes, each has its own instance
    for `on_packets`, so state that outlives a call belongs in `Remember` and `net.shared`.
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


class Apps:
    """Runs apps in turn. One that raises is logged, and loses only the packets it failed on."""

    def __init__(self, apps: Sequence[App]) -> None:
        self.apps = apps
        self.errors: Counter[str] = Counter()

    def on_packets(self, packets: Sequence[PacketIn], net: View) -> list[Command]:
        commands = []
        for app in self.apps:
            try:
                commands += _checked(app.on_packets(packets, net), net)
            except Exception:
                # One by one, to find the packet at fault and to spare the others.
                for packet in packets:
                    where = f"a packet from {packet.switch} port {packet.port}"
                    commands += self._call(app, where, net, app.on_packets, [packet], net)
        return commands

    def on_event(self, method: str, net: View, *args: object) -> list[Command]:
        commands = []
        where = f"{method} of {args[0]}" if args else method
        for app in self.apps:
            commands += self._call(app, where, net, getattr(app, method), *args, net)
        return commands

    def _call(
        self,
        app: App,
        where: str,
        net: View,
        method: Callable[..., Iterable[Command] | None],
        *args: object,
    ) -> list[Command]:
        try:
            return _checked(method(*args), net)
        except Exception:
            name = type(app).__name__
            self.errors[name] += 1
            count = self.errors[name]
            if count <= _TRACEBACKS_PER_APP or count.bit_count() == 1:
                log.exception("%s failed on %s (failure %d)", name, where, count)
            return []


def _checked(commands: Iterable[Command] | None, net: View) -> list[Command]:
    checked = list(commands or ())
    for command in checked:
        if isinstance(command, (Install, Remove, Send)):
            if command.switch not in net.profiles:
                raise TcamlabError(f"there is no switch {command.switch!r}")
        elif isinstance(command, InOrder):
            for stage in (*command.stages, command.otherwise):
                _checked(stage, net)
        elif not isinstance(command, _COMMANDS):
            raise TypeError(f"an app returns commands such as Install or Send, not {command!r:.60}")
    return checked
