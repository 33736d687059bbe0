"""The tunnels of one app's `Steer`. Unlike routing's, they last until the app gives them up."""

from collections.abc import Iterable
from itertools import count
from zlib import crc32

from tcamlab.controller import priorities
from tcamlab.controller.commands import Install
from tcamlab.controller.routing import labels
from tcamlab.controller.routing.underlay import Tunnel
from tcamlab.controller.steer import Path
from tcamlab.controller.view.network import View
from tcamlab.core import program
from tcamlab.core.rules import Action, Match, Rule

TUNNEL_MARK = b"tunnel"


class OwnTunnels:
    """The tunnels that one plan of an app's `Steer` uses.

    A tunnel's last switch removes the tunnel header, and its label is a hash of its path.
    """

    def __init__(self, owner: str, net: View, before: "OwnTunnels | None" = None) -> None:
        self._owner = owner
        self._net = net
        self._used: dict[Path, Tunnel] = {}
        self._known: dict[Path, Tunnel] = dict(before._used) if before else {}
        self._labels = {tunnel.entrance.args[-1] for tunnel in self._known.values()}

    def enter(self, path: Path) -> Action:
        """Return the action that puts a packet in a path's tunnel, and keep it in the plan."""
        if (tunnel := self._used.get(path)) is None:
            tunnel = self._used[path] = self._tunnel(path)
        return tunnel.entrance

    def lacking(self, path: Path) -> list[str]:
        """Return the switches that do not yet have their rule for a path's tunnel."""
        tables = self._net.tables
        return [
            switch for switch, rule, _ in self._tunnel(path).rules if not tables[switch].find(rule)
        ]

    def rules(self, standby: Iterable[Path]) -> dict[tuple[str, Rule], None]:
        """Return the rules of the tunnels that have been entered, and of the `standby` ones."""
        for path in standby:
            self.enter(path)
        return dict.fromkeys(each[:2] for tunnel in self._used.values() for each in tunnel.rules)

    def _tunnel(self, path: Path) -> Tunnel:
        if (tunnel := self._known.get(path)) is None:
            tunnel = self._known[path] = self._new(path)
        return tunnel

    def _new(self, path: Path) -> Tunnel:
        if len(path) == 1:
            return Tunnel(program.decap(path[0][1]), [])
        actions = [*(program.forward(port) for _, port in path[1:-1]), program.decap(path[-1][1])]
        for salt in count():
            name = repr((salt, self._owner, *map(tuple, path))).encode()
            label = labels.TUNNEL | crc32(name) & ~3 | 2  # even: routing's labels are odd
            match, priority = labels.labelled(Match(), label), priorities.STEERED_TUNNEL
            rules = [
                Install(switch, Rule(program.TABLE, match, priority, action, 0, TUNNEL_MARK))
                for (switch, _), action in zip(path[1:], actions, strict=True)
            ]
            tables = self._net.tables
            if label not in self._labels and all(
                tables[s].find(r) in (None, r) for s, r, _ in rules
            ):
                self._labels.add(label)
                return Tunnel(program.encap(path[0][1], label), rules)
        raise AssertionError
