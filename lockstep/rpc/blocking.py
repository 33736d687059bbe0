"""The core that grpcio's blocking API expects: batches of operations, and events when they end."""

from __future__ import annotations

import importlib
from collections import deque
from functools import partial
from types import SimpleNamespace
from typing import Any, Iterable, NamedTuple, Sequence

from .. import escapes
from ..patching import patch
from ..scheduler import scheduler
from ..wire import EPOCH_S
from . import calls

_OPERATIONS = {
    "SendInitialMetadataOperation": "send_initial_metadata",
    "SendMessageOperation": "send_message",
    "SendCloseFromClientOperation": "send_close_from_client",
    "ReceiveInitialMetadataOperation": "receive_initial_metadata",
    "ReceiveMessageOperation": "receive_message",
    "ReceiveStatusOnClientOperation": "receive_status_on_client",
}
_WAIT_FOR_READY, _OPERATION_COMPLETE = 0x20, 2
_CLOSED = "Cannot invoke RPC on closed channel!"


def install(grpc: Any) -> None:
    core = grpc._cython.cygrpc
    for name, kind in _OPERATIONS.items():
        number = getattr(core.OperationType, kind)
        patch(core, **{name: partial(_Operation, kind, number)})
    patch(core, Channel=_Channel, Server=_no_server)
    importlib.import_module("grpc._channel")
    # grpcio wakes each waiting thread ten times a second, so that Python can handle signals.
    patch(importlib.import_module("grpc._common"), MAXIMUM_WAIT_TIMEOUT=float("inf"))


def _no_server(*_: object) -> None:
    escapes.escape("serves gRPC")


class _Operation:
    """One step of a call. Once it is done, grpcio reads its result by the methods below."""

    def __init__(self, kind: str, number: int, *arguments: Any) -> None:
        self._kind, self._number, self._arguments = kind, number, arguments
        self._message: bytes | None = None
        self._status = calls.Status(calls.OK)
        self._is_done = False

    def begin(self, call: calls.Call) -> None:
        if self._kind == "send_initial_metadata":
            call.start(bool(self._arguments[1] & _WAIT_FOR_READY))
        elif self._kind == "send_message":
            call.think(self._arguments[0])
            call.send(self._arguments[0])
        elif self._kind == "send_close_from_client":
            call.half_close()

    def try_to_finish(self, call: calls.Call) -> bool:
        if self._is_done:
            return True
        if self._kind == "receive_message":
            self._message = call.take()
            self._is_done = self._message is not None
        elif self._kind == "receive_initial_metadata":
            self._is_done = call.has_headers
        elif self._kind != "receive_status_on_client":
            self._is_done = call.is_sent
        if call.status:
            self._status, self._is_done = call.status, True
        return self._is_done

    def type(self) -> int:
        return self._number

    def initial_metadata(self) -> calls.Metadata:
        return ()

    def message(self) -> bytes | None:
        return self._message

    def code(self) -> int:
        return self._status.code

    def details(self) -> str:
        return self._status.details

    def trailing_metadata(self) -> calls.Metadata:
        return tuple(_Metadatum(*each) for each in self._status.trailers)

    def error_string(self) -> str:
        return self._status.details


class _Metadatum(NamedTuple):
    key: str
    value: Any


class _Event(NamedTuple):
    batch_operations: Sequence[_Operation]
    tag: Any
    completion_type: int = _OPERATION_COMPLETE
    success: bool = True


class _Call:
    """A call whose finished batches become events, on its own queue or on its channel's."""

    def __init__(
        self, channel: calls.Channel, method: bytes, deadline: float | None, events: deque[_Event]
    ) -> None:
        self._call = calls.Call(channel, method, deadline, self._finish_batches)
        self._events = events
        self._batches: list[_Event] = []

    def begin(self, batches: Iterable[tuple[Sequence[_Operation], Any]]) -> None:
        for operations, tag in batches:
            for operation in operations:
                operation.begin(self._call)
            self._batches.append(_Event(operations, tag))
        self._finish_batches()

    def operate(self, operations: Sequence[_Operation], tag: Any) -> bool:
        if not self._batches and self._call.status:
            return False
        self.begin([(operations, tag)])
        return True

    def cancel(self, code: int, details: str) -> None:
        self._call.cancel(calls.Status(code, details))

    def next_event(self) -> _Event:
        return _next(self._events)

    def _finish_batches(self) -> None:
        # The newest first: once it has taken the last message, the oldest can have the status.
        for batch in self._batches[::-1]:
            if all([each.try_to_finish(self._call) for each in batch.batch_operations]):  # noqa: C419
                self._batches.remove(batch)
                self._events.append(batch)


class _Channel:
    """grpcio's `cygrpc.Channel`. Later versions pass more arguments, which are not needed."""

    def __init__(self, target: bytes, options: Iterable[Any], credentials: object) -> None:
        self._channel = calls.Channel(target, options, credentials)
        self._events: deque[_Event] = deque()

    def integrated_call(self, *arguments: Any) -> _Call:
        return self._call(self._events, *arguments)

    def segregated_call(self, *arguments: Any) -> _Call:
        return self._call(deque(), *arguments)

    def next_call_event(self) -> _Event:
        return _next(self._events)

    def get_registered_call_handle(self, method: bytes) -> int:
        return 0

    def check_connectivity_state(self, try_to_connect: bool) -> int:
        return self._channel.check_state(try_to_connect)

    def watch_connectivity_state(self, last: int, deadline: float) -> SimpleNamespace:
        left_s = deadline - EPOCH_S - scheduler.now
        return SimpleNamespace(success=scheduler.wait(lambda: self._channel.state != last, left_s))

    def close(self, code: int, details: str) -> None:
        self._channel.close(details)

    def _call(self, events: deque[_Event], *arguments: Any) -> _Call:
        _, method, _, deadline, _, _, batches = arguments[:7]
        if self._channel.state == calls.SHUTDOWN:
            raise ValueError(_CLOSED)
        call = _Call(self._channel, method, deadline, events)
        call.begin(batches)
        return call


def _next(events: deque[_Event]) -> _Event:
    scheduler.wait(events.__len__)
    return events.popleft()
