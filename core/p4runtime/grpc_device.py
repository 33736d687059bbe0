"""A switch at the far end of a gRPC channel."""

import asyncio
import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, cast

import grpc
from finsy.proto import gnmi, gnmi_grpc, p4r, p4r_grpc

from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.device import (
    PLACES_PATH,
    STATS_PATH,
    Cancel,
    Listener,
    PortCallback,
    Stream,
)
from tcamlab.core.p4runtime.grpc_wire import (
    DETAILS_KEY,
    OPTIONS,
    Outbox,
    interface_path,
    unpack_details,
)
from tcamlab.core.p4runtime.tls import Tls

_CLIENT_OPTIONS = (
    *OPTIONS,
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
)


class GrpcDevice:
    """Implements `Device` over P4Runtime and gNMI."""

    def __init__(self, address: str, tls: Tls | None = None) -> None:
        self.address = address
        self._channel = (
            grpc.aio.secure_channel(address, tls.for_client(), _CLIENT_OPTIONS)
            if tls
            else grpc.aio.insecure_channel(address, _CLIENT_OPTIONS)
        )
        self._p4: Any = p4r_grpc.P4RuntimeStub(self._channel)
        self._gnmi: Any = gnmi_grpc.gNMIStub(self._channel)
        self._tasks = Tasks()

    async def close(self) -> None:
        await self._tasks.close()
        await self._channel.close()

    async def ready(self) -> None:
        """Wait out the pause before reconnecting, once the server is known to be back."""
        await self._channel.channel_ready()

    async def write(self, request: p4r.WriteRequest) -> None:
        await self.exchange(request)

    async def exchange(self, request: p4r.WriteRequest) -> p4r.WriteResponse:
        return cast(p4r.WriteResponse, await self._call(self._p4.Write(request)))

    async def read(self, request: p4r.ReadRequest) -> list[p4r.Entity]:
        try:
            return [entity async for reply in self._p4.Read(request) for entity in reply.entities]
        except grpc.aio.AioRpcError as error:
            raise self._translate(error) from None

    async def set_pipeline(self, request: p4r.SetForwardingPipelineConfigRequest) -> None:
        await self._call(self._p4.SetForwardingPipelineConfig(request))

    async def get_pipeline(
        self, request: p4r.GetForwardingPipelineConfigRequest
    ) -> p4r.GetForwardingPipelineConfigResponse:
        reply = await self._call(self._p4.GetForwardingPipelineConfig(request))
        return cast(p4r.GetForwardingPipelineConfigResponse, reply)

    def open_stream(self, listener: Listener) -> Stream:
        outbox: Outbox[p4r.StreamMessageRequest] = Outbox()
        return _Stream(outbox, self._tasks.spawn(self._run_stream(outbox, listener)))

    async def watch_ports(self, callback: PortCallback) -> Cancel:
        synced = asyncio.get_running_loop().create_future()
        task = self._tasks.spawn(self._subscribe(callback, synced))
        await synced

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
        """What the TCAM of a switch with a software layer holds."""
        return await self._get_json(STATS_PATH, PLACES_PATH)

    async def one_way_delay(self) -> float:
        """Half the round trip of a call that does nothing. A low quartile, to leave out noise."""
        time, trips = asyncio.get_running_loop().time, []
        for _ in range(8):
            await asyncio.sleep(0.002 / dilation())  # a busy channel is quicker than an idle one
            start = time()
            with suppress(RpcError):
                await self._call(self._p4.Capabilities(p4r.CapabilitiesRequest()))
            trips.append(time() - start)
        return sorted(trips)[len(trips) // 4] / 2

    async def _call(self, call: Any) -> Any:
        try:
            return await call
        except grpc.aio.AioRpcError as error:
            raise self._translate(error) from None

    def _translate(self, error: grpc.aio.AioRpcError) -> RpcError:
        metadata: Any = error.trailing_metadata() or ()
        for key, value in metadata:
            if key == DETAILS_KEY and (detailed := unpack_details(value)).results:
                return detailed
        if error.code() is Code.UNAVAILABLE:
            return RpcError(Code.UNAVAILABLE, f"no P4Runtime server answers at {self.address}")
        return RpcError(error.code(), error.details() or "")

    async def _run_stream(
        self, outbox: Outbox[p4r.StreamMessageRequest], listener: Listener
    ) -> None:
        call = self._p4.StreamChannel()
        writer = self._tasks.spawn(_write_stream(outbox, call))
        try:
            while (message := await call.read()) is not grpc.aio.EOF:
                listener.on_message(message)
            ended = RpcError(Code.UNAVAILABLE, f"{self.address} closed the stream")
        except grpc.aio.AioRpcError as error:
            ended = self._translate(error)
        finally:
            outbox.close()
            writer.cancel()
            call.cancel()
        listener.on_end(ended)

    async def _subscribe(self, callback: PortCallback, synced: asyncio.Future[None]) -> None:
        try:
            request = gnmi.GetRequest(path=[interface_path("*", "id")], encoding=gnmi.PROTO)
            ports = {
                update.path.elem[1].key["name"]: update.val.uint_val
                for notification in (await self._gnmi.Get(request)).notification
                for update in notification.update
            }
            wanted = gnmi.Subscription(path=interface_path("*", "oper-status"), mode=gnmi.ON_CHANGE)
            subscription = gnmi.SubscriptionList(subscription=[wanted], encoding=gnmi.PROTO)
            call = self._gnmi.Subscribe()
            await call.write(gnmi.SubscribeRequest(subscribe=subscription))
            async for reply in call:
                for update in reply.update.update:
                    port = ports.get(update.path.elem[1].key["name"])
                    if port is not None:
                        callback(port, update.val.string_val == "UP")
                if reply.sync_response and not synced.done():
                    synced.set_result(None)
            ended = RpcError(Code.UNAVAILABLE, f"{self.address} ended the port subscription")
        except grpc.aio.AioRpcError as error:
            ended = self._translate(error)
        if not synced.done():
            synced.set_exception(ended)


class _Stream:
    def __init__(self, outbox: Outbox[p4r.StreamMessageRequest], task: asyncio.Task[None]) -> None:
        self._outbox = outbox
        self._task = task

    def send(self, message: p4r.StreamMessageRequest) -> bool:
        return self._outbox.put(message, is_packet=message.HasField("packet"))

    def close(self) -> None:
        self._task.cancel()


async def _write_stream(outbox: Outbox[p4r.StreamMessageRequest], call: Any) -> None:
    try:
        await outbox.drain(call.write)
    except (grpc.aio.AioRpcError, asyncio.InvalidStateError):
        outbox.close()  # the reader has the cause, and reports it
