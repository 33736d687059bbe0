"""Which client is the primary: P4Runtime 1.5, section 5."""

from collections.abc import Callable

from finsy.proto import U128, p4r

from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.device import Listener


class Arbiter:
    """The primary holds the highest election id ever seen. When it leaves, nobody is promoted."""

    def __init__(self, device_id: int, after_writes: Callable[[Callable[[], None]], None]) -> None:
        """`after_writes` runs a function once the Writes in flight have finished."""
        self.primary: Listener | None = None
        self._device_id = device_id
        self._after_writes = after_writes
        self._ids: dict[Listener, int | None] = {}
        self._highest: int | None = None

    def knows(self, client: Listener) -> bool:
        return client in self._ids

    def check_device(self, device_id: int) -> None:
        if device_id != self._device_id:
            raise RpcError(Code.NOT_FOUND, f"this is device {self._device_id}, not {device_id}")

    def check_primary(
        self, request: p4r.WriteRequest | p4r.SetForwardingPipelineConfigRequest
    ) -> None:
        self.check_device(request.device_id)
        if (
            self.primary is None
            or request.role
            or not request.HasField("election_id")
            or U128.decode(request.election_id) != self._highest
        ):
            raise RpcError(Code.PERMISSION_DENIED, "only the primary may write")

    def bid(self, client: Listener, update: p4r.MasterArbitrationUpdate) -> None:
        """An `RpcError` from here ends the client's stream."""
        if self.knows(client) and update.device_id != self._device_id:
            raise RpcError(Code.FAILED_PRECONDITION, "a stream cannot change its device id")
        self.check_device(update.device_id)
        if update.role.name or update.role.id or update.role.HasField("config"):
            raise RpcError(Code.UNIMPLEMENTED, "only the default role is supported")
        bid = U128.decode(update.election_id) if update.HasField("election_id") else None
        if bid is not None and any(bid == id_ and c is not client for c, id_ in self._ids.items()):
            raise RpcError(Code.INVALID_ARGUMENT, f"another client has election id {bid}")
        self._ids[client] = bid
        before = self.primary, self._highest
        if bid is not None and bid >= (self._highest or 0):
            self.primary, self._highest = client, bid
        elif client is self.primary:
            self.primary = None
        if (self.primary, self._highest) == before:
            self._advise(client)
            return
        for other in list(self._ids):
            if other is not self.primary:
                self._advise(other)
        if client is self.primary:
            self._after_writes(lambda: self._advise(client))

    def leave(self, client: Listener) -> None:
        self._ids.pop(client, None)
        if client is self.primary:
            self.primary = None
            for other in list(self._ids):
                self._advise(other)

    def _advise(self, client: Listener) -> None:
        if not self.knows(client):
            return
        if client is self.primary:
            code, text = Code.OK, "you are the primary"
        elif self.primary is None:
            code, text = Code.NOT_FOUND, "there is no primary"
        else:
            code, text = Code.ALREADY_EXISTS, "another client is the primary"
        message = p4r.StreamMessageResponse()
        advice = message.arbitration
        advice.device_id = self._device_id
        advice.status.code, advice.status.message = code.value[0], text
        advice.status.SetInParent()
        if self._highest is not None:
            advice.election_id.CopyFrom(U128.encode(self._highest))
        client.on_message(message)
