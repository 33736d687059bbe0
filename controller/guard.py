"""Calling apps so that none can break the controller."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from traceback import extract_tb
from types import GeneratorType
from typing import Any, TypeAlias

from tcamlab.controller.app import App, BuiltIn
from tcamlab.controller.commands import Command, PacketIn
from tcamlab.controller.validation import checked
from tcamlab.controller.view.network import View
from tcamlab.controller.view.owners import LEARNING, ROUTING
from tcamlab.core.errors import TcamlabError

log = logging.getLogger(__name__)

MAX_COMMANDS = 1_000_000
"""The most commands that one call may yield. An app that yields more is taken never to stop."""
_ALWAYS_LOGGED = 5

Orders: TypeAlias = list[tuple[str, list[Command]]]
"""The commands of each app that has some, with the name under which it owns rules."""


class FailureLog(Counter[str]):
    """Counts every failure of users' code, and logs enough of them to show each kind."""

    def __init__(self) -> None:
        super().__init__()
        self._kinds: Counter[object] = Counter()

    def report(self, name: str, during: str, error: BaseException, where: str = "") -> None:
        """Count a failure of `name`, and log the first few of its kind, then ever fewer.

        `where` is the place that made a bad command. Such an error has no useful traceback.
        """
        self[name] += 1
        places = [(frame.filename, frame.lineno) for frame in extract_tb(error.__traceback__)]
        kind = name, type(error), where or tuple(places[-1:])
        self._kinds[kind] += 1
        if self._kinds[kind] <= _ALWAYS_LOGGED or self._kinds[kind].bit_count() == 1:
            message = f"{name} failed on {during} (failure {self[name]})"
            if where:
                log.error("%s: %s: %s", message, where, error)
            else:
                log.error("%s", message, exc_info=error)


class Apps:
    """Calls the apps in turn, validates their commands and catches their exceptions.

    A bad command is left out. A call that raises loses its commands.
    """

    def __init__(self, apps: Sequence[App], *, crosses_processes: bool) -> None:
        self.apps = apps
        self.owners = _owners(apps)
        self.errors = FailureLog()
        self._crosses_processes = crosses_processes

    def check(self, net: View) -> None:
        """Call each app's `check`, and raise any failure as a `TcamlabError`."""
        for app in self.apps:
            try:
                app.check(net)
            except TcamlabError:
                raise
            except (Exception, SystemExit) as error:
                raise TcamlabError(f"{type(app).__name__}.check failed: {error!r}") from None

    def on_packets(self, packets: Sequence[PacketIn], net: View) -> Orders:
        """Give a batch of packet-ins to every app, and return their commands."""
        return self._orders(self._call_on_packets(app, packets, net) for app in self.apps)

    def on_event(self, method: str, net: View, *args: object) -> Orders:
        """Call the named method of every app that has it, and return their commands."""
        return self._orders(self.ask(n, method, net, *args) for n in range(len(self.apps)))

    def ask(self, number: int, method: str, net: View, *args: object) -> list[Command]:
        """Return the commands from one app's named method: none if it has none, or it fails."""
        app = self.apps[number]
        if not hasattr(app if isinstance(app, BuiltIn) else App, method):
            return []
        result = self._call(app, method, net, *args)
        if isinstance(result, BaseException):
            during = f"{method} of {args[0]!s:.80}" if args else method
            self.errors.report(type(app).__name__, during, result)
            return []
        return result

    def _orders(self, commands: Iterable[list[Command]]) -> Orders:
        return [each for each in zip(self.owners, commands, strict=True) if each[1]]

    def _call_on_packets(self, app: App, packets: Sequence[PacketIn], net: View) -> list[Command]:
        whole = self._call(app, "on_packets", net, list(packets))
        if not isinstance(whole, BaseException):
            return whole
        # Retry one by one, to find the packet at fault and to spare the others.
        commands, is_found = [], False
        for packet in packets:
            result = self._call(app, "on_packets", net, [packet]) if len(packets) > 1 else whole
            if isinstance(result, BaseException):
                during = f"a packet from {packet.switch} port {packet.port}"
                self.errors.report(type(app).__name__, during, result)
                is_found = True
            else:
                commands += result
        if not is_found:
            self.errors.report(type(app).__name__, f"a batch of {len(packets)} packets", whole)
        return commands

    def _call(
        self, app: App, method: str, net: View, *args: object
    ) -> list[Command] | BaseException:
        """Call an app's method, and return its valid commands or the exception that it raised."""
        try:
            made = getattr(app, method)(*args, net)
            if isinstance(app, BuiltIn):
                return list(made)
            return self._valid_commands(
                app, method, [made] if isinstance(made, Command) else made, net
            )
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            return error

    def _valid_commands(
        self, app: App, method: str, made: Iterable[Any] | None, net: View
    ) -> list[Command]:
        commands = []
        for number, command in enumerate(made or ()):
            if number == MAX_COMMANDS:
                raise TcamlabError(f"more than {MAX_COMMANDS:,} commands from one call")
            try:
                commands.append(checked(command, net.profiles, must_pickle=self._crosses_processes))
            except TcamlabError as error:
                where = _yield_location(made) or f"command {number + 1}"
                self.errors.report(type(app).__name__, method, error, where)
        return commands


def _owners(apps: Sequence[App]) -> list[str]:
    """Return the name under which each app owns rules.

    A user's app goes by its class's name, with a number if an earlier app has taken that.
    """
    owners: list[str] = []
    seen = Counter((ROUTING, LEARNING))
    for app in apps:
        seen[name := type(app).__name__] += 1
        numbered = name if seen[name] == 1 else f"{name}#{seen[name]}"
        owners.append(app.owner if isinstance(app, BuiltIn) else numbered)
    return owners


def _yield_location(generator: Any) -> str:
    """Return the file and line of a generator's latest `yield`, or "" for any other object."""
    frame = None
    while isinstance(generator, GeneratorType):
        frame, generator = generator.gi_frame, generator.gi_yieldfrom
    return f"{frame.f_code.co_filename}, line {frame.f_lineno}" if frame else ""
