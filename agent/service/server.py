"""Serving a `Device` over gRPC."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from ipaddress import ip_address
from typing import Any, TypeVar

import grpc
from finsy.proto import gnmi_grpc, p4r, p4r_grpc

from tcamlab.agent.service.gnmi import Counters, GnmiService
from tcamlab.core.clock.delay import sleep_until
from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.errors import ReadError, RpcError, TcamlabError, WriteError
from tcamlab.core.p4runtime import stamps
from tcamlab.core.p4runtime.device import Device, Stream
from tcamlab.core.p4runtime.grpc_wire import DETAILS_KEY, OPTIONS, SendQueue, pack_details
from tcamlab.core.p4runtime.tls import Tls

T = TypeVar("T")
_Get = p4r.GetForwardingPipelineConfigRequest

API_VERSION = "1.5.0"
_REPLY_BYTES = 1 << 19  # well inside the 4 MiB that clients accept by default
_SPARE_S = 0.002
_PING_EVERY_S, _PING_PATIENCE_S = 4, 8
_SERVER_OPTIONS = (
    *OPTIONS,
    # gRPC shares a busy port by default, and would hand half the clients to the other server.
    ("grpc.so_reuseport", 0),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.max_ping_strikes", 0),  # and a client may ping as often as it likes
)


@asynccontextmanager
async def serving(
    device: Device,
    address: str,
    interfaces: Mapping[int, str],
    *,
    remote: bool = False,
    tls: Tls | None = None,
    stamped: bool = False,
    counters: Counters = dict,
    delay_s: float | None = None,
) -> AsyncIterator[str]:
    """Serve P4Runtime and gNMI, and yield the address, with the port filled in if it was 0."""
    check_address(address, remote=remote)
    server = grpc.aio.server(options=(*_SERVER_OPTIONS, *_keepalive()))
    add_services(server, device, interfaces, stamped=stamped, counters=counters, delay_s=delay_s)
    try:
        port = (
            server.add_secure_port(address, tls.for_server())
            if tls
            else server.add_insecure_port(address)
        )
    except RuntimeError:
        raise TcamlabError(f"cannot listen on {address}") from None
    await server.start()
    try:
        yield address if address.startswith("unix:") else f"{address.rpartition(':')[0]}:{port}"
    finally:
        await server.stop(None)


def add_services(
    server: Any,
    device: Device,
    interfaces: Mapping[int, str],
    *,
    stamped: bool = False,
    counters: Counters = dict,
    delay_s: float | None = None,
    date_ns: Callable[[], int] = time.time_ns,
) -> None:
    """Add a switch's P4Runtime and gNMI services to a gRPC server, or to anything like one.

    `delay_s` is the one-way delay of a device that is behind a channel, and so answers later.
    `date_ns` gives the nanoseconds since 1970, for the timestamps in messages.
    """
    p4runtime: Any = _P4RuntimeService(device, stamped, delay_s, date_ns)
    gnmi: Any = GnmiService(device, interfaces, counters, date_ns)
    p4r_grpc.add_P4RuntimeServicer_to_server(p4runtime, server)
    gnmi_grpc.add_gNMIServicer_to_server(gnmi, server)


def _keepalive() -> list[tuple[str, int]]:
    """Return the gRPC options that drop a frozen client, so that another can become primary.

    This is a switch's timer like any other, so it is dilated. Otherwise a stall of the machine
    could cut a Write that takes minutes.
    """
    every_ms, patience_ms = (int(1000 * dilation() * s) for s in (_PING_EVERY_S, _PING_PATIENCE_S))
    return [
        ("grpc.keepalive_time_ms", every_ms),
        ("grpc.keepalive_timeout_ms", patience_ms),
        ("grpc.http2.ping_timeout_ms", patience_ms),
    ]


def check_address(address: str, *, remote: bool = False) -> None:
    """Raise with the reason if an address cannot be served on. gRPC would give no reason."""
    if address.startswith("unix:"):
        return
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise TcamlabError(f"{address!r} is not an address such as 127.0.0.1:9559 or unix:PATH")
    if not (remote or _is_loopback(host.strip("[]"))):
        raise TcamlabError(
            f"{address} is not on loopback; to let other machines program the switch, add "
            "--allow-remote, and --tls-cert, --tls-key and --tls-ca to say which may"
        )
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        socket.create_server((host.strip("[]"), int(port)), family=family).close()
    except OSError as error:
        reason = (error.strerror or "").partition(" (")[0].lower()
        raise TcamlabError(f"cannot listen on {address}: {reason}") from None


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ip_address(host).is_loopback
    except ValueError:
        return False


class _P4RuntimeService:
    def __init__(
        self,
        device: Device,
        stamped: bool,
        delay_s: float | None = None,
        date_ns: Callable[[], int] = time.time_ns,
    ) -> None:
        self._device = device
        self._linger_s = 0 if delay_s is None else 2 * delay_s + _SPARE_S
        self._date_ns = date_ns
        self._stamped = stamped

    async def Write(self, request: p4r.WriteRequest, context: Any) -> p4r.WriteResponse:
        response, now = p4r.WriteResponse(), asyncio.get_running_loop().time
        if not self._stamped or (due := stamps.time_of(request)) is None:
            await _answer(self._device.write(request), context)
            return response
        await sleep_until(due)
        late_s = now() - due
        await _answer(self._device.write(request), context)
        stamps.stamp(response, now() - late_s)  # so the way back makes up for it, or shows it
        return response

    async def Read(self, request: p4r.ReadRequest, context: Any) -> None:
        await _answer(self._read(request, context), context)

    async def _read(self, request: p4r.ReadRequest, context: Any) -> None:
        failure = None
        try:
            entities: Sequence[p4r.Entity] = await self._device.read(request)
        except ReadError as error:
            entities, failure = error.entities, error
        reply, size = p4r.ReadResponse(), 0
        for entity in entities:
            if (size := size + entity.ByteSize()) > _REPLY_BYTES and reply.entities:
                await context.write(reply)
                reply, size = p4r.ReadResponse(), entity.ByteSize()
            reply.entities.append(entity)
        await context.write(reply)
        if failure:
            raise failure

    async def SetForwardingPipelineConfig(
        self, request: p4r.SetForwardingPipelineConfigRequest, context: Any
    ) -> p4r.SetForwardingPipelineConfigResponse:
        await _answer(self._device.set_pipeline(request), context)
        return p4r.SetForwardingPipelineConfigResponse()

    async def GetForwardingPipelineConfig(
        self, request: p4r.GetForwardingPipelineConfigRequest, context: Any
    ) -> p4r.GetForwardingPipelineConfigResponse:
        return await _answer(self._device.get_pipeline(request), context)

    async def Capabilities(
        self, request: p4r.CapabilitiesRequest, context: Any
    ) -> p4r.CapabilitiesResponse:
        if request.device_id:
            asked = _Get(device_id=request.device_id, response_type=_Get.COOKIE_ONLY)
            await _answer(self._device.get_pipeline(asked), context)
        return p4r.CapabilitiesResponse(p4runtime_api_version=API_VERSION)

    async def StreamChannel(self, requests: object, context: Any) -> None:
        client = _RemoteClient(self._stamped, self._date_ns)
        stream = self._device.open_stream(client)
        reader = asyncio.create_task(client.read(context, stream, self._linger_s))
        try:
            await client.outbox.drain(context.write)
        except grpc.aio.BaseError:  # the client hung up during a write
            return
        finally:
            reader.cancel()
            stream.close()
        if client.error:
            await context.abort(client.error.code, client.error.message)


class _RemoteClient:
    """A `Listener` that queues the switch's messages for a client's gRPC stream."""

    def __init__(self, stamped: bool, date_ns: Callable[[], int]) -> None:
        self._date_ns = date_ns
        self._time = asyncio.get_running_loop().time if stamped else None
        self.outbox: SendQueue[p4r.StreamMessageResponse] = SendQueue()
        self.error: RpcError | None = None

    def on_message(self, message: p4r.StreamMessageResponse) -> bool:
        if (kind := message.WhichOneof("update")) in ("idle_timeout_notification", "digest"):
            getattr(message, kind).timestamp = self._date_ns()  # the loop's time has no epoch
        if self._time:
            stamps.stamp(message, self._time())
        return self.outbox.put(message, is_packet=message.HasField("packet"))

    def on_end(self, error: RpcError) -> None:
        self.error = error
        self.outbox.close()

    async def read(self, context: Any, stream: Stream, linger_s: float) -> None:
        """Pass on the client's messages. After its last, wait for any answer that is under way."""
        try:
            while (message := await context.read()) is not grpc.aio.EOF:
                if self._time and (due := stamps.time_of(message)):
                    await sleep_until(due)
                    message.DiscardUnknownFields()
                stream.send(message)
            if linger_s:
                await asyncio.sleep(linger_s)
        finally:
            stream.close()
            self.outbox.close()


async def _answer(call: Awaitable[T], context: Any) -> T:
    """Await a call to the device, and turn its `RpcError` into the gRPC call's status."""
    try:
        return await call
    except RpcError as error:
        details = [(DETAILS_KEY, pack_details(error))] if isinstance(error, WriteError) else []
        await context.abort(error.code, error.message, tuple(details))
        raise
