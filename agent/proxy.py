"""Mazu's proxy (section 5): packet-ins and packet-outs that never cross a switch's bus.

A switch sends its misses out of a data port, with their ingress port in a header. The proxy buffers
them and raises the packet-ins itself. Packet-outs go back the same way. To the controller, it is
one more P4Runtime device for each switch it serves, with packets and no tables.
"""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

from finsy.proto import p4r

from tcamlab.agent.service.arbitration import Arbiter
from tcamlab.agent.service.session import MultiDeviceStream, Session
from tcamlab.core import frames, program
from tcamlab.core.drops import DropListener, Drops
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.device import Cancel, Listener, PortCallback, Stream

_HEADER = bytes(12) + frames.TYPE_PROXY.to_bytes(2)
_HEADER_SIZE = len(_HEADER) + 2  # then the port


class Proxy:
    """One `Device` for all the switches that it serves. A stream's first bid picks the switch."""

    def __init__(self, on_drop: DropListener | None = None) -> None:
        self._schema = program.pipeline().schema
        self._switches: dict[int, tuple[Arbiter, Callable[[bytes], object]]] = {}
        self._drops = Drops(on_drop)
        self._punts = 0

    def attach(self, device_id: int, transmit: Callable[[bytes], object]) -> None:
        """Serve a switch. `transmit` sends a frame down the cable to it."""
        self._switches[device_id] = Arbiter(device_id, lambda then: then()), transmit

    def receive(self, device_id: int, frame: bytes, _: float = 0) -> None:
        """Turn a frame from a switch into a packet-in for that switch's primary."""
        primary = self._switches[device_id][0].primary
        if not frame.startswith(_HEADER):
            self._drops.add("not_for_the_proxy", frame)
        elif primary is None:
            self._drops.add("no_primary", frame)
        else:
            message = p4r.StreamMessageResponse()
            message.packet.payload = frame[_HEADER_SIZE:]
            port = codec.to_bytes(int.from_bytes(frame[len(_HEADER) : _HEADER_SIZE]))
            message.packet.metadata.add(metadata_id=self._schema.packet_in[0].id, value=port)
            if primary.on_message(message):  # which buffers it, up to a limit
                self._punts += 1
                self._drops.presume_lost("control_channel", frame)
            else:
                self._drops.add("slow_client", frame)

    def open_stream(self, listener: Listener) -> Stream:
        return MultiDeviceStream(listener, self._session)

    async def get_pipeline(
        self, request: p4r.GetForwardingPipelineConfigRequest
    ) -> p4r.GetForwardingPipelineConfigResponse:
        config = p4r.ForwardingPipelineConfig(p4info=self._schema.p4info)
        return p4r.GetForwardingPipelineConfigResponse(config=config)

    async def write(self, request: object) -> NoReturn:
        raise RpcError(
            Code.UNIMPLEMENTED, "the proxy carries packets only; tables are the switch's"
        )

    read = set_pipeline = write

    async def watch_ports(self, callback: PortCallback) -> Cancel:
        return lambda: None

    async def stats(self) -> Mapping[str, Any]:
        return {"punts": self._punts, "drops": dict(self._drops.counts)}

    def _session(self, listener: Listener, device_id: int) -> Session | None:
        if device_id not in self._switches:
            return None
        arbiter, transmit = self._switches[device_id]

        def packet_out(packet: p4r.PacketOut) -> None:
            port = codec.decode_metadata(self._schema.packet_out, packet.metadata)[0]
            transmit(_HEADER + port.to_bytes(2) + packet.payload)

        return Session(listener, arbiter, packet_out)
