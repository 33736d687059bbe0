"""A client's StreamChannel, as gRPC over a connection of its own.

grpcio's asyncio layer hands each message to another thread and back, which costs more than all else
that a controller does with a packet. On `h2`, whatever waits goes in one frame and one system call.
"""

import asyncio
import struct
from collections.abc import Mapping
from contextlib import suppress
from urllib.parse import unquote

from finsy.proto import p4r
from google.protobuf.message import DecodeError
from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import H2Error
from h2.settings import SettingCodes

from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.device import Listener
from tcamlab.core.p4runtime.grpc_wire import (
    CODES,
    MAX_MESSAGE_BYTES,
    SendQueue,
    unanswered,
    unavailable,
)
from tcamlab.core.p4runtime.tls import Tls

_PREFIX = struct.Struct(">?I")  # whether the message is compressed, and its length
_WINDOW = 1 << 20
_CHUNK = 1 << 14
_STREAM = 1


class GrpcStream:
    """One StreamChannel call: it sends what is in `outbox`, and gives replies to `listener`."""

    def __init__(
        self,
        address: str,
        tls: Tls | None,
        outbox: SendQueue[p4r.StreamMessageRequest],
        listener: Listener,
    ) -> None:
        self._address = address
        self._tls = tls
        self._outbox = outbox
        self._listener = listener
        self._http = H2Connection(H2Configuration(header_encoding="utf-8"))
        self._incoming, self._outgoing = bytearray(), bytearray()
        self._unacknowledged = 0
        self._has_answered = False
        self._window_grew = asyncio.Event()
        self._writer: asyncio.StreamWriter

    async def run(self) -> RpcError:
        """Connect and carry messages until the stream ends, and return the reason why it did."""
        try:
            reader = await self._connect()
        except (OSError, ValueError, OverflowError):
            return unanswered(self._address)
        sender = asyncio.create_task(self._send_all())
        try:
            while data := await reader.read(4 * _CHUNK):
                for event in self._http.receive_data(data):
                    self._handle(event)
                self._flush()
        except RpcError as error:
            return error
        except DecodeError:
            return RpcError(Code.INTERNAL, f"{self._address} sent a malformed message")
        except (OSError, H2Error) as error:
            return self._connection_error(str(error))
        finally:
            sender.cancel()
            self._writer.transport.abort()
        return self._connection_error("it closed the connection")

    async def _connect(self) -> asyncio.StreamReader:
        context = self._tls.for_http2() if self._tls else None
        if self._address.startswith("unix:"):
            authority, path = "localhost", self._address.removeprefix("unix:")
            reader, self._writer = await asyncio.open_unix_connection(
                path, ssl=context, server_hostname=authority if context else None
            )
        else:
            host, _, port = (authority := self._address).rpartition(":")
            reader, self._writer = await asyncio.open_connection(
                host.strip("[]"), int(port), ssl=context
            )
        headers = {
            ":method": "POST",
            ":scheme": "https" if context else "http",
            ":path": "/p4.v1.P4Runtime/StreamChannel",
            ":authority": authority,
            "te": "trailers",
            "content-type": "application/grpc",
        }
        self._http.initiate_connection()
        self._http.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: _WINDOW})
        self._http.increment_flow_control_window(_WINDOW)
        self._http.send_headers(_STREAM, list(headers.items()))
        self._flush()
        return reader

    def _handle(self, event: events.Event) -> None:
        match event:
            case events.DataReceived():
                self._receive(event.data, event.flow_controlled_length)
            case events.WindowUpdated() | events.RemoteSettingsChanged():
                self._has_answered = True
                self._window_grew.set()
            case events.ResponseReceived() | events.TrailersReceived():
                self._check_status({str(name): str(value) for name, value in event.headers})
            case events.StreamEnded() | events.StreamReset():
                raise self._connection_error("it closed the stream")
            case events.ConnectionTerminated():
                reason = (event.additional_data or b"").decode(errors="replace")
                raise self._connection_error(reason or "it closed the connection")

    def _receive(self, data: bytes, charged: int) -> None:
        incoming = self._incoming
        incoming += data
        while len(incoming) >= _PREFIX.size:
            is_compressed, size = _PREFIX.unpack_from(incoming)
            if is_compressed or size > MAX_MESSAGE_BYTES:
                raise DecodeError
            if len(incoming) < (end := _PREFIX.size + size):
                break
            message = p4r.StreamMessageResponse.FromString(bytes(incoming[_PREFIX.size : end]))
            del incoming[:end]
            self._listener.on_message(message)
        self._unacknowledged += charged
        if self._unacknowledged > _WINDOW // 4:
            self._http.acknowledge_received_data(self._unacknowledged, _STREAM)
            self._unacknowledged = 0

    def _check_status(self, headers: Mapping[str, str]) -> None:
        if (status := headers.get("grpc-status")) == "0":
            raise self._connection_error("it closed the stream")
        if status is not None:
            code = CODES.get(int(status) if status.isdecimal() else -1, Code.UNKNOWN)
            message = unquote(headers.get("grpc-message", ""))
            raise (
                self._connection_error(message)
                if code is Code.UNAVAILABLE
                else RpcError(code, message)
            )
        if headers.get(":status", "200") != "200":
            raise unanswered(self._address)

    async def _send_all(self) -> None:
        with suppress(OSError, H2Error):  # the reader has the cause, and reports it
            await self._outbox.drain(self._send)

    async def _send(self, message: p4r.StreamMessageRequest) -> None:
        data, outgoing, http = message.SerializeToString(), self._outgoing, self._http
        outgoing += _PREFIX.pack(False, len(data)) + data
        while len(outgoing) >= (_CHUNK if self._outbox else 1):
            if (size := min(_CHUNK, http.local_flow_control_window(_STREAM))) > 0:
                http.send_data(_STREAM, bytes(outgoing[:size]))
                del outgoing[:size]
                self._flush()
                await self._writer.drain()
            else:
                self._window_grew.clear()
                await self._window_grew.wait()

    def _flush(self) -> None:
        if (data := self._http.data_to_send()) and not self._writer.is_closing():
            self._writer.write(data)

    def _connection_error(self, reason: str) -> RpcError:
        """Return the error for a lost connection.

        A peer that accepted the connection and never spoke HTTP/2 is reported as no server at all.
        """
        address = self._address
        return unavailable(address, reason) if self._has_answered else unanswered(address)
