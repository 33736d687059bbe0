"""The learning switch of Maestro, section 3.1."""

from collections.abc import Iterator, Sequence

from tcamlab.controller import priorities
from tcamlab.controller.app import BuiltIn
from tcamlab.controller.commands import Command, Install, PacketIn, Remember, Remove, Send
from tcamlab.controller.view.network import View
from tcamlab.controller.view.owners import LEARNING
from tcamlab.core import frames, program

_MAX_ADDRESSES = 1 << 18


class LearningSwitch(BuiltIn):
    """The app that learns each MAC address's port, and floods on a spanning tree until it has.

    Rules name the source and its port as well, or a new or a moved sender would go unseen.
    """

    owner = LEARNING

    def on_packets(self, packets: Sequence[PacketIn], net: View) -> Iterator[Command]:
        installs: list[tuple[str, Install]] = []
        moved = set()
        for switch, port, frame, headers in packets:
            source, target = headers.eth_src, headers.eth_dst
            if not source or headers.ether_type == frames.TYPE_LLDP:
                continue
            if (known := net.shared.get(("mac", switch, source))) != port:
                if known is not None:
                    moved.add(source)
                    yield from _unlearn(source, switch, port, net)
                elif len(net.shared) >= _MAX_ADDRESSES:
                    yield Remember(next(filter(_is_address, net.shared), "tree"), None)
                yield Remember(("mac", switch, source), port)
            out = net.shared.get(("mac", switch, target))
            if out is None:
                tree = net.flood_ports(switch)
                if port in tree:
                    yield from (Send(switch, other, frame) for other in tree if other != port)
            elif out != port:
                rule = program.rule(
                    program.forward(out),
                    priority=priorities.FALLBACK,
                    ingress_port=port,
                    eth_src=source,
                    eth_dst=target,
                )
                installs.append((target, Install(switch, rule, cached=True)))
                yield Send(switch, out, frame)
        yield from (install for target, install in installs if target not in moved)

    def on_topology(self, net: View) -> Iterator[Command]:
        """Forget every learned port and remove the rules, if the spanning tree has changed."""
        tree = {s: [p for p in net.flood_ports(s) if not net.is_edge(s, p)] for s in net.profiles}
        if net.shared.get("tree", tree) != tree:
            yield from (Remember(key, None) for key in filter(_is_address, net.shared))
            for switch, table in net.tables.items():
                if net.is_connected(switch):
                    yield from (Remove(switch, r) for r in table if table.owner(r) == LEARNING)
        yield Remember("tree", tree)


def _is_address(key: object) -> bool:
    return isinstance(key, tuple) and key[:1] == ("mac",)


def _unlearn(mac: str, switch: str, port: int, net: View) -> Iterator[Command]:
    """Forget the port of a host that has moved, and remove the rules that lead to it.

    Its packet may never reach its old switch, so a move seen at an edge port clears every switch.
    """
    toward = program.rule(program.DROP, eth_dst=mac).match
    for each in net.profiles if net.is_edge(switch, port) else [switch]:
        table = net.tables[each]
        yield Remember(("mac", each, mac), None)
        for rule in table.overlapping(toward) if net.is_connected(each) else ():
            if table.owner(rule) == LEARNING:
                yield Remove(each, rule)
