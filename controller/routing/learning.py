"""The learning switch of Maestro, section 3.1."""

from collections.abc import Iterator, Sequence

from tcamlab.controller.app import BuiltIn
from tcamlab.controller.commands import Command, Install, PacketIn, Remember, Remove, Send
from tcamlab.controller.switch.owners import LEARNING
from tcamlab.controller.view import View
from tcamlab.core import frames, program

_MOST_ADDRESSES = 1 << 18


class LearningSwitch(BuiltIn):
    """Rules name the source as well: on the destination alone, a new sender would never be seen."""

    owner = LEARNING

    def on_packets(self, packets: Sequence[PacketIn], net: View) -> Iterator[Command]:
        for switch, port, frame, headers in packets:
            source, target = headers.eth_src, headers.eth_dst
            if not source or headers.ether_type == frames.TYPE_LLDP:
                continue
            if (
                net.shared.get(("mac", switch, source)) != port
                and len(net.shared) < _MOST_ADDRESSES
            ):
                yield Remember(("mac", switch, source), port)
            out = net.shared.get(("mac", switch, target))
            if out is None:
                tree = net.flood_ports(switch)
                if port in tree:
                    yield from (Send(switch, other, frame) for other in tree if other != port)
            elif out != port:
                rule = program.rule(program.forward(out), eth_src=source, eth_dst=target)
                yield Install(switch, rule, cached=True)
                yield Send(switch, out, frame)

    def on_topology(self, net: View) -> Iterator[Command]:
        """The spanning tree may have changed, and with it every port that was learned."""
        tree = {s: [p for p in net.flood_ports(s) if not net.is_edge(s, p)] for s in net.profiles}
        if net.shared.get("tree", tree) != tree:
            for key in net.shared:
                if isinstance(key, tuple) and key[0] == "mac":
                    yield Remember(key, None)
            for switch, table in net.tables.items():
                if net.is_connected(switch):
                    yield from (
                        Remove(switch, rule) for rule in table if table.owner(rule) == LEARNING
                    )
        yield Remember("tree", tree)
