"""An app for benchmarks.controller: it computes for 1 ms a packet, and sends the packet on."""

import time
from collections.abc import Iterator, Sequence

from tcamlab.controller import App, Command, PacketIn, Send, View


class Busy(App):
    def on_packets(self, packets: Sequence[PacketIn], net: View) -> Iterator[Command]:
        for switch, port, frame, _ in packets:
            until = time.thread_time() + 0.001
            while time.thread_time() < until:
                pass
            yield Send(switch, 3 - port, frame)
