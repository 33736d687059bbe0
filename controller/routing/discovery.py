"""Finding links with LLDP: the probing and discovery apps of Maestro, section 3.1.

A port that has sent a few probes and heard none is taken to lead to hosts. Until then nothing is
flooded to it, so a loop that is not yet known cannot carry a broadcast round.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

from tcamlab.controller.app import BuiltIn
from tcamlab.controller.commands import Attach, Command, PacketIn, Port, Send
from tcamlab.controller.view.network import View
from tcamlab.core import frames

_NEAREST_BRIDGE = "01:80:c2:00:00:0e"
_SOURCE = "02:74:63:61:6d:01"
_CHASSIS_ID, _PORT_ID, _TIME_TO_LIVE = 1, 2, 3
_LOCALLY_ASSIGNED = b"\x07"

_QUIET_PROBES = 3
_TICKS_PER_ROUND = 20
"""Ports that are already known are probed once in this many ticks."""


class Discovery(BuiltIn):
    """The app that probes ports with LLDP, and records what each one leads to."""

    def __init__(self) -> None:
        self._ticks = 0
        self._unanswered: Counter[Port] = Counter()

    def on_tick(self, net: View) -> Iterator[Command]:
        self._ticks += 1
        for port in [
            Port(switch, number) for switch in net.profiles for number in net.ports(switch)
        ]:
            if port not in net.cables:
                self._unanswered[port] += 1
                if self._unanswered[port] > _QUIET_PROBES:
                    del self._unanswered[port]
                    yield Attach(port, None)
            elif self._ticks % _TICKS_PER_ROUND:
                continue
            yield Send(*port, _probe(port))

    def on_packets(self, packets: Sequence[PacketIn], net: View) -> Iterator[Command]:
        for packet in packets:
            if packet.headers.ether_type == frames.TYPE_LLDP:
                sender = _sender(packet.frame[packet.headers.payload_at :])
                here = Port(packet.switch, packet.port)
                if sender and sender.switch in net.profiles and sender != here:
                    yield Attach(here, sender)


def _probe(port: Port) -> bytes:
    """Return an LLDP frame that names the port that it is sent from."""
    items = (
        (_CHASSIS_ID, _LOCALLY_ASSIGNED + port.switch.encode()),
        (_PORT_ID, _LOCALLY_ASSIGNED + str(port.number).encode()),
        (_TIME_TO_LIVE, (120).to_bytes(2)),
        (0, b""),
    )
    body = b"".join((kind << 9 | len(value)).to_bytes(2) + value for kind, value in items)
    return frames.ethernet(_SOURCE, _NEAREST_BRIDGE, frames.TYPE_LLDP) + body


def _sender(body: bytes) -> Port | None:
    """Return the port that one of our probes names, or None for anyone else's LLDP."""
    values = []
    for wanted in (_CHASSIS_ID, _PORT_ID):
        kind, size = divmod(int.from_bytes(body[:2]), 1 << 9)
        if kind != wanted or body[2:3] != _LOCALLY_ASSIGNED:
            return None
        values.append(body[3 : 2 + size])
        body = body[2 + size :]
    switch, number = values
    return Port(switch.decode(errors="replace"), int(number)) if number.isdigit() else None
