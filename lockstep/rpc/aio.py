"""The core that grpcio's asyncio API expects: a coroutine for each step of a call."""

from __future__ import annotations

import asyncio
import time
from contextlib import suppress
from typing import Any, Callable, Iterable

from .. import escapes
from ..patching import patch
from . import calls

_core: Any = None


def install(grpc: Any) -> None:
    global _core
    _core = grpc._cython.cygrpc
    patch(_core, AioChannel=_Channel, AioServer=lambda *_: escapes.escape("serves gRPC"))
    patch(_core, init_grpc_aio=lambda: None, shutdown_grpc_aio=lambda: None)


class _Waiters:
    """Tasks that wait for a condition, which may come true in any thread."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._futures: list[asyncio.Future[None]] = []

    async def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            self._futures.append(self._loop.create_future())
            await self._futures[-1]

    def wake(self) -> None:
        futures, self._futures = self._futures, []
        for future in futures:
            self.call_soon(_resolve, future)

    def call_soon(self, callback: Callable[..., object], *arguments: Any) -> None:
        with suppress(RuntimeError):  # the loop has been closed
            self._loop.call_soon_threadsafe(callback, *arguments)


def _resolve(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)


class _Call:
    """grpcio's `cygrpc._AioCall`."""

    _initial_metadata: calls.Metadata = ()

    def __init__(
        self, channel: _Channel, method: bytes, deadline: float | None, waits_for_ready: bool
    ) -> None:
        self._channel = channel  # by which older versions of grpcio find a channel's calls
        self._call = calls.Call(channel.connection, method, deadline, self._on_change)
        self._deadline, self._waits_for_ready = deadline, waits_for_ready
        self._waiters = _Waiters(channel.loop)
        self._status: Any = None
        self._callbacks: list[Callable[[], object]] = []
        self._is_locally_cancelled = False

    async def unary_unary(self, request: bytes, *_: object) -> bytes | None:
        await self.initiate_unary_stream(request)
        return await self._only_response()

    async def stream_unary(
        self, metadata: object, on_sent: Callable[[], None], *_: object
    ) -> bytes | None:
        await self.initiate_stream_stream(metadata, on_sent)
        return await self._only_response()

    async def initiate_unary_stream(self, request: bytes, *_: object) -> None:
        self._call.think(request)
        await asyncio.sleep(0)  # so calls that are made together leave together, as real ones do
        self._call.start(self._waits_for_ready)
        self._call.send(request)
        self._call.half_close()
        await self.initial_metadata()

    async def initiate_stream_stream(
        self, metadata: object, on_sent: Callable[[], None], *_: object
    ) -> None:
        self._call.start(self._waits_for_ready)
        await self._waiters.until(lambda: self._call.is_sent or self.done())
        on_sent()
        await self.initial_metadata()

    async def send_serialized_message(self, request: bytes) -> None:
        self._call.think(request)
        self._call.send(request)
        await asyncio.sleep(0)

    async def send_receive_close(self) -> None:
        self._call.half_close()

    async def receive_serialized_message(self) -> Any:
        await asyncio.sleep(0)  # or a reader with a backlog would shut other tasks out
        await self._waiters.until(lambda: self._call.received or self.done())
        message = self._call.take()
        self._on_change()
        return _core.EOF if message is None else message

    async def initial_metadata(self) -> calls.Metadata:
        await self._waiters.until(lambda: self._call.has_headers or self.done())
        return self._initial_metadata

    async def status(self) -> Any:
        await self._waiters.until(self.done)
        return self._status

    def cancel(self, details: str) -> None:
        self._is_locally_cancelled = True
        self._call.cancel(calls.Status(calls.CANCELLED, details))

    def set_internal_error(self, details: str) -> None:
        self._call.cancel(calls.Status(calls.INTERNAL, details))

    def done(self) -> bool:
        return self._status is not None

    def cancelled(self) -> bool:
        return self.done() and bool(self._status.code() == calls.CANCELLED)

    def is_ok(self) -> bool:
        return self.done() and bool(self._status.code() == calls.OK)

    def is_locally_cancelled(self) -> bool:
        return self._is_locally_cancelled

    def time_remaining(self) -> float | None:
        return None if self._deadline is None else max(0, self._deadline - time.time())

    def add_done_callback(self, callback: Callable[[], object]) -> None:
        if self.done():
            callback()
        else:
            self._callbacks.append(callback)

    def __repr__(self) -> str:
        return f"<_AioCall that {f'ended with {self._call.status}' if self.done() else 'runs'}>"

    async def _only_response(self) -> bytes | None:
        await self._waiters.until(lambda: self._call.received or self.done())
        response = self._call.take()
        self._on_change()
        await self.status()
        return response

    def _on_change(self) -> None:
        status = self._call.status
        if status and not self.done():
            self._status = _core.AioRpcStatus(*status, status.details)
            callbacks, self._callbacks = self._callbacks, []
            for callback in callbacks:
                self._waiters.call_soon(callback)
        self._waiters.wake()


class _Channel:
    """grpcio's `cygrpc.AioChannel`."""

    def __init__(
        self,
        target: bytes,
        options: Iterable[Any],
        credentials: object,
        loop: asyncio.AbstractEventLoop,
    ) -> None:
        self.connection = calls.Channel(target, options, credentials)
        self.loop, self._is_closed = loop, False

    def call(
        self, method: bytes, deadline: float | None, credentials: object, waits: Any, *_: object
    ) -> _Call:
        self._check_open()
        return _Call(self, method, deadline, bool(waits))

    def get_registered_call_handle(self, method: bytes) -> int:
        return 0

    def check_connectivity_state(self, try_to_connect: bool) -> int:
        return self.connection.check_state(try_to_connect)

    async def watch_connectivity_state(self, last: int, deadline: None) -> bool:
        self._check_open()
        waiters = _Waiters(self.loop)

        def has_changed() -> bool:
            if self.connection.state == last:
                self.connection.watchers.append(waiters.wake)
            return self.connection.state != last

        await waiters.until(has_changed)
        return True

    def closing(self) -> None:
        self._is_closed = True

    def close(self) -> None:
        self._is_closed = True
        self.connection.close()

    def closed(self) -> bool:
        return self._is_closed

    def _check_open(self) -> None:
        if self._is_closed:
            raise _core.UsageError("Channel is closed.")
