"""A switch at the far end of a gRPC channel."""

import asyncio
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, cast

import grpc
from finsy.proto import gnmi, gnmi_grpc, p4r, p4r_grpc

from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import Code, ReadError, RpcError, WriteError
from tcamlab.core.p4runtime.device import (
    PLACES_PATH,
    STATS_PATH,
    Cancel,
    Listener,
    PortCallback,
    Stream,
)
from tcamlab.core.p4runtime.gnmi_ports import PortWatch
from tcamlab.core.p4runtime.grpc_stream import GrpcStream
from tcamlab.core.p4runtime.grpc_wire import (
    DETAILS_KEY,
    OPTIONS,
    SendQueue,
    unanswered,
    unavailable,
    unpack_details,
)
from tcamlab.core.p4runtime.tls import Tls

_ASK_EVERY_S, _PATIENCE_S, _WAIT_STEPS = 3, 10, 10
_CLIENT_OPTIONS = (
    *OPTIONS,
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
)


class GrpcDevice:
    """A `Device` that reaches a remote switch over P4Runtime and gNMI."""

    def __init__(self, address: str, tls: Tls | None = None) -> None:
        self.address = address
        self._tls = tls
        self._channel = (
            grpc.aio.secure_channel(address, tls.for_client(), _CLIENT_OPTIONS)
            if tls
            else grpc.aio.insecure_channel(address, _CLIENT_OPTIONS)
        )
        self._p4: Any = p4r_grpc.P4RuntimeStub(self._channel)
        self._gnmi: Any = gnmi_grpc.gNMIStub(self._channel)
        self._tasks = Tasks()
        self._calls: set[Any] = set()
        self._watchdog: asyncio.Task[None] | None = None

    async def close(self) -> None:
        await self._tasks.close()
        await self._channel.close()

    async def ready(self) -> None:
        """Wait until the channel has connected.

        Once the server is known to be back, this waits out gRPC's pause before reconnecting.
        """
        await self._channel.channel_ready()

    async def write(self, request: p4r.WriteRequest) -> None:
        await self.exchange(request)

    async def exchange(self, request: p4r.WriteRequest) -> p4r.WriteResponse:
        """Send a Write, and return the response that `write` discards."""
        return cast(p4r.WriteResponse, await self._call(self._p4.Write(request)))

    async def read(self, request: p4r.ReadRequest) -> list[p4r.Entity]:
        call, found = self._p4.Read(request), []
        try:
            with self._watched(call):
                async for reply in call:
                    found += reply.entities
        except WriteError as error:
            raise ReadError(error.results, found) from None
        return found

    async def set_pipeline(self, request: p4r.SetForwardingPipelineConfigRequest) -> None:
        await self._call(self._p4.SetForwardingPipelineConfig(request))

    async def get_pipeline(
        self, request: p4r.GetForwardingPipelineConfigRequest
    ) -> p4r.GetForwardingPipelineConfigResponse:
        reply = await self._call(self._p4.GetForwardingPipelineConfig(request))
        return cast(p4r.GetForwardingPipelineConfigResponse, reply)

    def open_stream(self, listener: Listener) -> Stream:
        outbox: SendQueue[p4r.StreamMessageRequest] = SendQueue()
        stream = GrpcStream(self.address, self._tls, outbox, listener)
        return _Stream(outbox, self._tasks.spawn(self._run_stream(outbox, stream, listener)))

    async def watch_ports(self, callback: PortCallback) -> Cancel:
        watch = PortWatch(self._gnmi, callback)
        task = self._tasks.spawn(watch.run())
        try:
            with self._watched(watch.synced):
                if error := await watch.synced:
                    raise error
        except BaseException:
            task.cancel()
            raise

        def cancel() -> None:
            task.cancel()

        return cancel

    async def stats(self) -> Mapping[str, Any]:
        return await self._get_json(STATS_PATH)

    async def _get_json(self, *names: str) -> Mapping[str, Any]:
        path = gnmi.Path(elem=[gnmi.PathElem(name=name) for name in names])
        reply = await self._call(self._gnmi.Get(gnmi.GetRequest(path=[path])))
        return dict(json.loads(reply.notification[0].update[0].val.json_val))

    async def places(self) -> Mapping[str, Any]:
        """Return the entries in the TCAM of a switch that has a software layer."""
        return await self._get_json(STATS_PATH, PLACES_PATH)

    async def one_way_delay(self) -> float:
        """Measure the channel's delay in seconds, as half the round trip of a trivial call.

        It takes the lower quartile of several trips, to leave out noise.
        """
        time, trips = asyncio.get_running_loop().time, []
        for _ in range(8):
            await asyncio.sleep(0.002 / dilation())  # a busy channel is quicker than an idle one
            start = time()
            with suppress(RpcError):
                await self._call(self._p4.Capabilities(p4r.CapabilitiesRequest()))
            trips.append(time() - start)
        return sorted(trips)[len(trips) // 4] / 2

    async def _call(self, call: Any) -> Any:
        with self._watched(call):
            return await call

    def _translate(self, error: grpc.aio.AioRpcError) -> RpcError:
        metadata: Any = error.trailing_metadata() or ()
        for key, value in metadata:
            if key == DETAILS_KEY and (detailed := unpack_details(value)).results:
                return detailed
        details = error.details() or ""
        if error.code() is not Code.UNAVAILABLE:
            return RpcError(error.code(), details)
        if self._channel.get_state() is grpc.ChannelConnectivity.TRANSIENT_FAILURE:
            return unanswered(self.address)  # gRPC's own account is too long to be of use
        return unavailable(self.address, details)

    async def _run_stream(
        self, outbox: SendQueue[p4r.StreamMessageRequest], stream: GrpcStream, listener: Listener
    ) -> None:
        call = self._tasks.spawn(stream.run())
        try:
            with self._watched(call):
                ended = await call
        except RpcError as error:
            ended = error
        finally:
            outbox.close()
            call.cancel()
        listener.on_end(ended)

    @contextmanager
    def _watched(self, call: Any) -> Iterator[None]:
        """Translate a call's gRPC errors, and fail the call if the server freezes meanwhile."""
        self._calls.add(call)
        self._watchdog = self._watchdog or self._tasks.spawn(self._watch())
        try:
            yield
        except grpc.aio.AioRpcError as error:
            raise self._translate(error) from None
        except asyncio.CancelledError:
            if call in self._calls:
                raise
            raise RpcError(Code.UNAVAILABLE, f"{self.address} has stopped answering") from None
        finally:
            self._calls.discard(call)

    async def _watch(self) -> None:
        """Check now and then that the server answers, and cancel the open calls if it does not.

        The check is a cheap call, since a stock server hangs up on a client that pings this often.
        """
        while True:
            await asyncio.sleep(_ASK_EVERY_S / dilation())
            if self._calls and await self._is_frozen():
                while self._calls:
                    self._calls.pop().cancel()

    async def _is_frozen(self) -> bool:
        """True if the server does not answer a cheap call in time.

        The wait is in steps, so that a stall of the client's own machine uses up only one.
        """
        answer = self._tasks.spawn(self._call_capabilities())
        for _ in range(_WAIT_STEPS):
            await asyncio.wait([answer], timeout=_PATIENCE_S / _WAIT_STEPS / dilation())
            if answer.done():
                return False
        answer.cancel()
        return True

    async def _call_capabilities(self) -> None:
        with suppress(grpc.aio.AioRpcError):  # a refusal is an answer too
            await self._p4.Capabilities(p4r.CapabilitiesRequest())


class _Stream:
    def __init__(
        self, outbox: SendQueue[p4r.StreamMessageRequest], task: asyncio.Task[None]
    ) -> None:
        self._outbox = outbox
        self._task = task

    def send(self, message: p4r.StreamMessageRequest) -> bool:
        return self._outbox.put(message, is_packet=message.HasField("packet"))

    def close(self) -> None:
        self._task.cancel()
