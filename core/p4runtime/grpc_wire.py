"""What both ends of a gRPC connection share: limits, error details, gNMI paths, back-pressure."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from finsy.proto import gnmi, p4r, rpc_status

from tcamlab.core.errors import Code, RpcError, WriteError

M = TypeVar("M")

DETAILS_KEY = "grpc-status-details-bin"

MAX_MESSAGE_BYTES = 256 << 20
OPTIONS = (
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.max_send_message_length", MAX_MESSAGE_BYTES),
    # A failed Write reports on every update in its trailing metadata.
    ("grpc.max_metadata_size", 16 << 20),
    ("grpc.absolute_max_metadata_size", 16 << 20),
)

CODES = {code.value[0]: code for code in Code}


def pack_details(error: WriteError) -> bytes:
    """Serialise the result of each update as the status details of a failed Write."""
    status = rpc_status.Status(code=error.code.value[0], message=error.message)
    # Clients allow 8 kB, and 100 bytes an update, of which the wrapping takes 41.
    longest = 55 + 4000 // max(1, len(error.results))
    for result in error.results:
        detail = p4r.Error()
        if result:
            detail.canonical_code = result.code.value[0]
            detail.message = result.message.encode()[:longest].decode(errors="ignore")
        status.details.add().Pack(detail)
    return status.SerializeToString()


def unpack_details(data: bytes) -> WriteError:
    """Parse the status details of a failed Write into the result of each update."""
    details = [
        p4r.Error.FromString(item.value) for item in rpc_status.Status.FromString(data).details
    ]
    return WriteError(
        [
            RpcError(CODES.get(detail.canonical_code, Code.UNKNOWN), detail.message)
            if detail.canonical_code
            else None
            for detail in details
        ]
    )


def unanswered(address: str) -> RpcError:
    """Return the error for an address to which no connection could be made."""
    return RpcError(Code.UNAVAILABLE, f"no P4Runtime server answers at {address}")


def unavailable(address: str, reason: str) -> RpcError:
    """Return the error for a connection or a server that failed after connecting."""
    return RpcError(Code.UNAVAILABLE, f"{address} is unavailable: {reason}")


def interface_path(name: str, leaf: str) -> gnmi.Path:
    """Return OpenConfig's path `interfaces/interface[name=NAME]/state/LEAF`."""
    return gnmi.Path(
        elem=[
            gnmi.PathElem(name="interfaces"),
            gnmi.PathElem(name="interface", key={"name": name}),
            gnmi.PathElem(name="state"),
            *(gnmi.PathElem(name=part) for part in leaf.split("/")),
        ]
    )


class SendQueue(Generic[M]):
    """A bounded send queue for a gRPC stream, so that a peer that stops reading blocks no one."""

    PACKETS = 4096
    """Packets are dropped once this many messages wait."""

    MESSAGES = 1 << 18
    """Other messages, which are few and matter more, are dropped only past this."""

    def __init__(self) -> None:
        self._waiting: deque[M] = deque()
        self._changed = asyncio.Event()
        self._closed = False

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, message: M, *, is_packet: bool = False) -> bool:
        """Queue a message. False if it was dropped because the outbox is full or closed."""
        if self._closed or len(self._waiting) >= (self.PACKETS if is_packet else self.MESSAGES):
            return False
        self._waiting.append(message)
        self._changed.set()
        return True

    def close(self) -> None:
        self._closed = True
        self._changed.set()

    async def drain(self, write: Callable[[M], Awaitable[None]]) -> None:
        """Write messages as they come, until the outbox is closed and empty."""
        while True:
            while self._waiting:
                await write(self._waiting.popleft())
            if self._closed:
                return
            self._changed.clear()
            await self._changed.wait()
