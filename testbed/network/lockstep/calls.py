"""Carrying a lockstep controller's gRPC calls to the same services that real gRPC would reach."""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NoReturn

import grpc
from google.protobuf.message import DecodeError

from tcamlab.agent.service.server import add_services
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.device import Device
from tcamlab.core.record import Origin, origin
from tcamlab.lockstep.wire import EPOCH_S

log = logging.getLogger(__name__)

_JUST_AFTER_S = 1e-6

Tell = Callable[..., None]
"""Sends the controller a message, given as its kind and its arguments."""


class SwitchServer:
    """A switch's P4Runtime and gNMI methods, which register here as they do with a gRPC server."""

    def __init__(self, device: Device, interfaces: Mapping[int, str], delay_s: float) -> None:
        self._services: list[Any] = []
        now = asyncio.get_running_loop().time

        def date_ns() -> int:
            return EPOCH_S * 10**9 + round(now() * 1e9)

        add_services(self, device, interfaces, delay_s=delay_s, date_ns=date_ns)

    def add_generic_rpc_handlers(self, services: Sequence[Any]) -> None:
        self._services += services

    def add_registered_method_handlers(self, *_: object) -> None:
        """Ignore the second form in which generated code offers the same methods."""

    def handler(self, method: str) -> Any:
        """Return gRPC's handler for a method, or None."""
        found = (each.service(SimpleNamespace(method=method)) for each in self._services)
        return next(filter(None, found), None)


class Calls:
    """The calls that one run of a controller has open."""

    def __init__(self, servers: Mapping[int, SwitchServer], tell: Tell, delay_s: float) -> None:
        """`servers` are by their TCP ports, and `delay_s` is that of the control channel."""
        self._servers, self._tell, self._delay_s = servers, tell, delay_s
        self._open: dict[int, tuple[_Context, asyncio.Task[None]]] = {}
        self._tasks = Tasks()

    def __len__(self) -> int:
        return len(self._open)

    def begin(self, call_id: int, port: int, method: str, line: Origin | None) -> None:
        context = _Context(self._servers[port].handler(method), call_id, self._tell)
        task = self._tasks.spawn(context.serve(line))
        task.add_done_callback(lambda _: self._open.pop(call_id))
        self._open[call_id] = context, task

    def put(self, call_id: int, request: bytes | None = None) -> None:
        """Give a call its next request, or with None, tell it that there are no more."""
        if call_id in self._open:
            self._open[call_id][0].requests.put_nowait(request)

    def cancel(self, call_id: int) -> None:
        """End a call when the news would reach the switch, which is after its request does."""
        if call_id in self._open:
            loop, task = asyncio.get_running_loop(), self._open[call_id][1]
            loop.call_later(self._delay_s + _JUST_AFTER_S, task.cancel)

    def cancel_all(self) -> None:
        """End every call, as the loss of the controller's connections would."""
        for call_id in self._open:
            self.cancel(call_id)

    async def close(self) -> None:
        """End every call, and wait until the switches have seen that."""
        await asyncio.sleep(self._delay_s + _JUST_AFTER_S)
        await self._tasks.close()


class _Aborted(Exception):
    """A service has ended its call. The arguments are the code, the details and the trailers."""


class _Context:
    """One call, with the methods of grpcio's `ServicerContext` that the services use."""

    def __init__(self, handler: Any, call_id: int, tell: Tell) -> None:
        self.requests: asyncio.Queue[bytes | None] = asyncio.Queue()
        self._handler, self._id, self._tell = handler, call_id, tell

    async def serve(self, line: Origin | None) -> None:
        origin.set(line)
        code, details, trailers = Code.OK, "", ()
        try:
            await self._answer()
        except _Aborted as aborted:
            code, details, trailers = aborted.args
        except Exception as error:  # which grpcio would report in this way
            if not isinstance(error, RpcError | DecodeError):
                log.exception("a switch failed to answer a call")
            code, details = Code.UNKNOWN, f"Unexpected {type(error)}: {error}"
        self._tell("status", self._id, code.value[0], details, trailers)

    async def read(self) -> Any:
        request = await self.requests.get()
        return grpc.aio.EOF if request is None else self._handler.request_deserializer(request)

    async def write(self, response: object) -> None:
        self._tell("data", self._id, self._handler.response_serializer(response))

    async def abort(self, code: Code, details: str, trailers: tuple[Any, ...] = ()) -> NoReturn:
        raise _Aborted(code, details, trailers)

    async def _answer(self) -> None:
        if (handler := self._handler) is None:
            await self.abort(Code.UNIMPLEMENTED, "Method not found!")
        method = handler.unary_unary or handler.unary_stream or handler.stream_stream
        response = await method(None if handler.request_streaming else await self.read(), self)
        if not handler.response_streaming:
            await self.write(response)
