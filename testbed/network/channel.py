"""A control channel between a client and a switch, with a stated delay each way.

On the virtual clock it adds the whole delay. Live, it adds what is left after gRPC's own.
"""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, TypeVar

from finsy.proto import p4r
from google.protobuf.message import Message

from tcamlab.core.clock.delay import sleep_until
from tcamlab.core.clock.lag import LagMeter
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime import stamps
from tcamlab.core.p4runtime.device import Cancel, Device, Listener, PortCallback, Stream
from tcamlab.core.p4runtime.grpc_device import GrpcDevice

T = TypeVar("T")


class DelayedChannel:
    """A `Device` that passes calls and messages to another, with a delay each way.

    It answers UNAVAILABLE while no device is plugged in. With `is_stamped`, the device is a live
    one that adds and heeds the timestamps of `stamps`.
    """

    def __init__(self, delay_s: float, *, is_stamped: bool = False) -> None:
        self.lag = LagMeter()
        """How much longer than the stated delay the stamped messages took."""
        self._stated_s = self._delay_s = delay_s
        self._is_stamped = is_stamped
        self._loop = asyncio.get_running_loop()
        self._device: Device | None = None
        self._streams: dict[_DelayedStream, None] = {}

    def subtract_transport(self, transport_s: float) -> None:
        """Shorten the delay of unstamped messages by the real transport's one-way time."""
        self._delay_s = max(0, self._stated_s - transport_s)

    def arrival(self, message: Message) -> float:
        """Return when a message from the device is due at the client, and record its lag."""
        now = self._loop.time()
        if self._is_stamped and (sent := stamps.time_of(message)) is not None:
            self.lag.record(now - sent - self._stated_s)
            return sent + self._stated_s
        return now + self._delay_s

    def send_down(self, stream: Stream, message: p4r.StreamMessageRequest) -> None:
        """Send a stream message to the device, to take effect after the delay."""
        if self._is_stamped and self._stated_s:
            stamps.stamp(message, self._loop.time() + self._stated_s)
            stream.send(message)
        else:
            self.later(stream.send, message)

    def plug(self, device: Device | None) -> None:
        """Connect a device, or with None disconnect it. All open streams end."""
        self._device = device
        for stream in list(self._streams):
            stream.on_end(_unavailable())

    def later(self, callback: Callable[..., object], *args: Any) -> None:
        """Call `callback` after the one-way delay."""
        self.at(self._loop.time() + self._delay_s, callback, *args)

    def at(self, when: float, callback: Callable[..., object], *args: Any) -> None:
        """Call `callback` at loop time `when`, or as soon as possible if no delay is stated."""
        if self._stated_s:
            self._loop.call_at(when, callback, *args)
        else:
            self._loop.call_soon(callback, *args)

    async def write(self, request: p4r.WriteRequest) -> None:
        if not (self._is_stamped and self._stated_s and isinstance(self._device, GrpcDevice)):
            await self._call(lambda device: device.write(request))
            return
        stamps.stamp(request, self._loop.time() + self._stated_s)
        await sleep_until(self.arrival(await self._device.exchange(request)))

    async def read(self, request: p4r.ReadRequest) -> list[p4r.Entity]:
        return await self._call(lambda device: device.read(request))

    async def set_pipeline(self, request: p4r.SetForwardingPipelineConfigRequest) -> None:
        await self._call(lambda device: device.set_pipeline(request))

    async def get_pipeline(
        self, request: p4r.GetForwardingPipelineConfigRequest
    ) -> p4r.GetForwardingPipelineConfigResponse:
        return await self._call(lambda device: device.get_pipeline(request))

    def open_stream(self, listener: Listener) -> Stream:
        return _DelayedStream(self, self._device, listener, self._streams)

    async def watch_ports(self, callback: PortCallback) -> Cancel:
        def delayed(port: int, up: bool) -> None:
            self.later(callback, port, up)

        cancel = await self._call(lambda device: device.watch_ports(delayed))
        await asyncio.sleep(0)
        return cancel

    async def stats(self) -> Mapping[str, Any]:
        if self._device is None:
            raise _unavailable()
        return await self._device.stats()

    async def _call(self, method: Callable[[Device], Awaitable[T]]) -> T:
        if self._delay_s:
            await asyncio.sleep(self._delay_s)
        device = self._device
        if device is None:
            raise _unavailable()
        try:
            result = await method(device)
        except RpcError:
            await self._return(device)
            raise
        await self._return(device)
        return result

    async def _return(self, device: Device) -> None:
        """Wait out an answer's delay, and fail if the device was unplugged meanwhile."""
        if self._delay_s:
            await asyncio.sleep(self._delay_s)
        if self._device is not device:
            raise _unavailable()


class _DelayedStream:
    """A stream through a `DelayedChannel`: the client's `Stream` and the device's `Listener`."""

    def __init__(
        self,
        channel: DelayedChannel,
        device: Device | None,
        listener: Listener,
        registry: dict["_DelayedStream", None],
    ) -> None:
        self._channel = channel
        self._later = channel.later
        self._listener: Listener | None = listener
        self._registry = registry
        self._far_end = device.open_stream(self) if device else None
        registry[self] = None
        if device is None:
            self.on_end(_unavailable())

    def send(self, message: p4r.StreamMessageRequest) -> bool:
        if self._far_end is not None:
            self._channel.send_down(self._far_end, message)
        return self._far_end is not None

    def close(self) -> None:
        self._listener = None
        self._disconnect()

    def on_message(self, message: p4r.StreamMessageResponse) -> bool:
        self._channel.at(self._channel.arrival(message), self._deliver, message)
        return True

    def on_end(self, error: RpcError) -> None:
        self._disconnect()
        self._later(self._end, error)

    def _disconnect(self) -> None:
        self._registry.pop(self, None)
        if self._far_end is not None:
            self._later(self._far_end.close)
            self._far_end = None

    def _deliver(self, message: p4r.StreamMessageResponse) -> None:
        if self._listener is not None:
            self._listener.on_message(message)

    def _end(self, error: RpcError) -> None:
        listener, self._listener = self._listener, None
        if listener is not None:
            listener.on_end(error)


def _unavailable() -> RpcError:
    return RpcError(Code.UNAVAILABLE, "the switch does not answer")


async def delayed(remote: GrpcDevice, delay_s: float) -> DelayedChannel:
    """Wrap a gRPC device in a channel whose one-way delay, with gRPC's own, is `delay_s`."""
    channel = DelayedChannel(delay_s)
    channel.plug(remote)
    channel.subtract_transport(await remote.one_way_delay())
    return channel
