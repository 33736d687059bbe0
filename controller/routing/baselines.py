"""The two baselines of the fabric paper (section IV), which release a packet without waiting.

It can then overtake its rules, and miss again along a path that is only partly installed.
"""

from collections import OrderedDict
from collections.abc import Iterator

from tcamlab.controller.commands import Command, InOrder, PacketIn, Send
from tcamlab.controller.routing.parts import RoutingParts
from tcamlab.controller.routing.shortest import ShortestPaths, Stages
from tcamlab.controller.view.network import View

_FLOODS_REMEMBERED = 1 << 16
_FLOOD_AGAIN_S = 1.0


class PathSetup(ShortestPaths):
    """The `path` routing mode: a packet that misses on the way is sent on along its path."""

    def set_up(
        self, stages: Stages, release: Send, packet: PacketIn, net: View
    ) -> Iterator[Command]:
        yield from stages[0] if len(stages) == 1 else [InOrder(stages)]
        yield release


class FloodSetup(PathSetup):
    """The `flood` routing mode: a packet that misses on the way is flooded, as in Floodlight.

    A switch floods a frame only once a second, so that a loop in the topology cannot cause a
    broadcast storm.
    """

    def __init__(self, parts: RoutingParts) -> None:
        super().__init__(parts)
        self._flooded: OrderedDict[tuple[str, bytes], float] = OrderedDict()

    def set_up(
        self, stages: Stages, release: Send, packet: PacketIn, net: View
    ) -> Iterator[Command]:
        switch, port, frame, headers = packet
        if net.is_edge(switch, port) or net.hosts[headers.ipv4_dst].port.switch == switch:
            yield from super().set_up(stages, release, packet, net)
        elif net.now - self._flooded.get((switch, frame), -_FLOOD_AGAIN_S) >= _FLOOD_AGAIN_S:
            self._flooded[switch, frame] = net.now
            if len(self._flooded) > _FLOODS_REMEMBERED:
                self._flooded.popitem(last=False)
            yield from (Send(switch, out, frame) for out in net.neighbours(switch) if out != port)
