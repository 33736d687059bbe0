"""The switch's end of one client's StreamChannel."""

from collections.abc import Callable

from finsy.proto import p4r

from tcamlab.agent.service.arbitration import Arbiter
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.device import Listener


class Session:
    """The `Stream` that takes one client's arbitration updates, packet-outs and digest acks.

    A bad arbitration update ends the stream. Any other bad message is answered with an error.
    """

    def __init__(
        self,
        client: Listener,
        arbiter: Arbiter,
        packet_out: Callable[[p4r.PacketOut], None],
        acknowledge: Callable[[p4r.DigestListAck], None] | None = None,
    ) -> None:
        self._client = client
        self._arbiter = arbiter
        self._packet_out = packet_out
        self._acknowledge = acknowledge
        self._open = True

    def send(self, message: p4r.StreamMessageRequest) -> bool:
        if not self._open:
            return False
        kind = message.WhichOneof("update")
        try:
            if kind == "arbitration":
                self._arbiter.bid(self._client, message.arbitration)
            elif not self._arbiter.is_primary(self._client):
                raise RpcError(Code.PERMISSION_DENIED, "only the primary may send this")
            elif kind == "packet":
                self._packet_out(message.packet)
            elif kind == "digest_ack" and self._acknowledge:
                self._acknowledge(message.digest_ack)
            else:
                raise RpcError(Code.UNIMPLEMENTED, f"{kind or 'an empty message'} is not supported")
        except RpcError as error:
            if kind == "arbitration":
                self.close()
                self._client.on_end(error)
            else:
                self._refuse(message, error)
        return True

    def close(self) -> None:
        self._open = False
        self._arbiter.leave(self._client)

    def _refuse(self, message: p4r.StreamMessageRequest, error: RpcError) -> None:
        reply = p4r.StreamMessageResponse()
        reply.error.canonical_code, reply.error.message = error.code.value[0], error.message
        if message.HasField("packet"):
            reply.error.packet_out.packet_out.CopyFrom(message.packet)
        elif message.HasField("digest_ack"):
            reply.error.digest_list_ack.digest_list_ack.CopyFrom(message.digest_ack)
        else:
            reply.error.other.other.CopyFrom(message.other)
        self._client.on_message(reply)


class MultiDeviceStream:
    """A `Stream` to a server of many devices, whose first message chooses the device."""

    def __init__(
        self, listener: Listener, start: Callable[[Listener, int], Session | None]
    ) -> None:
        self._listener = listener
        self._start = start
        self._session: Session | None = None

    def send(self, message: p4r.StreamMessageRequest) -> bool:
        device_id = message.arbitration.device_id
        self._session = self._session or self._start(self._listener, device_id)
        if self._session is None:
            self._listener.on_end(RpcError(Code.NOT_FOUND, f"there is no device {device_id} here"))
            return False
        return self._session.send(message)

    def close(self) -> None:
        if self._session:
            self._session.close()
