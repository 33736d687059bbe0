"""gRPC channels and calls as messages to the network, with gRPC's deadlines and size limits."""

from __future__ import annotations

import errno
import re
import socket
from collections import deque
from itertools import count
from typing import Any, Callable, Iterable, NamedTuple, Tuple

from .. import escapes
from ..origins import user_line
from ..scheduler import Timer, scheduler
from ..wire import EPOCH_S

Metadata = Tuple[Tuple[str, Any], ...]

OK, CANCELLED, DEADLINE_EXCEEDED, RESOURCE_EXHAUSTED, INTERNAL, UNAVAILABLE = 0, 1, 4, 8, 13, 14
IDLE, CONNECTING, READY, TRANSIENT_FAILURE, SHUTDOWN = range(5)

_LOOPBACK = re.compile(
    r"(?:dns:(?://[^/]*/)?|ipv[46]:/*)?(?:localhost|127(?:\.\d+){3}|0\.0\.0\.0|\[::1?\]):(\d{1,5})"
)
_WRITE, _UPDATES_FIELD = "/p4.v1.P4Runtime/Write", 4
_USUAL_MESSAGE_BYTES, _USUAL_METADATA_BYTES = 4 << 20, 16 << 10

reachable: dict[int, bool] = {}
"""The TCP port of each switch, and whether the switch is up."""
_channels: list[Channel] = []
_calls: dict[int, Call] = {}
_next_id = count()


class Status(NamedTuple):
    """How a call ended."""

    code: int
    details: str = ""
    trailers: Metadata = ()


def install() -> None:
    scheduler.handlers.update(data=_on_data, status=_on_status, reachable=_on_reachable)


class Channel:
    """A connection to one switch. It is lost with the switch, and is back as soon as that is."""

    def __init__(self, target: bytes, options: Iterable[Any], credentials: object) -> None:
        scheduler.begin()
        self.target = target.decode()
        self.port = _port_of(self.target, has_tls=credentials is not None)
        self.options = {k.decode() if isinstance(k, bytes) else k: v for k, v in options or ()}
        self.state = IDLE
        self.watchers: list[Callable[[], object]] = []
        """Callbacks for the next change of `state`."""
        self.calls: list[Call] = []
        _channels.append(self)

    def connect(self) -> None:
        """Start to connect, unless that has been done."""
        if self.state == IDLE:
            self._set(CONNECTING)
            scheduler.call_later(0, self._finish_connecting)

    def check_state(self, try_to_connect: bool) -> int:
        """Return the state that it had before any attempt to connect."""
        state = self.state
        if try_to_connect:
            self.connect()
        return state

    def close(self, details: str = "Channel closed!") -> None:
        if self.state != SHUTDOWN:
            _channels.remove(self)
            self._set(SHUTDOWN)
            for call in list(self.calls):
                call.cancel(Status(CANCELLED, details))

    def limit(self, name: str, usual: float) -> float:
        """Return the size that the option `grpc.NAME` allows."""
        limit = self.options.get(f"grpc.{name}", usual)
        return float("inf") if limit == -1 else float(limit)

    def on_reachable(self, is_up: bool) -> None:
        if not is_up and self.state == READY:
            self._set(IDLE)
            for call in list(self.calls):
                call.cancel(Status(UNAVAILABLE, "Socket closed"))
        elif is_up and self.state == TRANSIENT_FAILURE:
            self._set(READY)

    def _finish_connecting(self) -> None:
        if self.state == CONNECTING:
            self._set(READY if reachable.get(self.port) else TRANSIENT_FAILURE)

    def _set(self, state: int) -> None:
        self.state, watchers, self.watchers = state, self.watchers, []
        scheduler.activity += 1
        for watcher in watchers:
            watcher()
        for call in list(self.calls):
            call.on_channel_change()


class Call:
    """One call, of any of gRPC's four kinds. `on_change` is told whenever it may have news."""

    def __init__(
        self, channel: Channel, method: bytes, deadline: float | None, on_change: Callable[[], None]
    ) -> None:
        self.is_sent = self.has_headers = False
        self.received: deque[bytes] = deque()
        self._channel, self._method, self._on_change = channel, method.decode(), on_change
        self._id, self._line = next(_next_id), user_line()
        self._unsent: list[tuple[Any, ...]] = []
        self._waits_for_ready = False
        self._end: Status | None = None
        self._timer: Timer | None = None
        self._deadline = None if deadline is None else deadline - EPOCH_S

    @property
    def status(self) -> Status | None:
        """How it ended, once every message before that has been taken."""
        return None if self.received else self._end

    def start(self, waits_for_ready: bool) -> None:
        """Send the call once the channel is ready. Unless it waits, it fails with the channel."""
        if self._end:
            return
        self._waits_for_ready = waits_for_ready
        self._channel.calls.append(self)
        if self._deadline is not None:
            late = Status(DEADLINE_EXCEEDED, "Deadline Exceeded")
            if self._deadline <= scheduler.now:
                self.cancel(late)
                return
            left_s = self._deadline - scheduler.now
            self._timer = scheduler.call_later(left_s, lambda: self.cancel(late))
        self._channel.connect()
        self.on_channel_change()

    def think(self, request: bytes) -> None:
        """Take the stated time to make a request."""
        if self._method == _WRITE:
            scheduler.think("write")
            scheduler.think("update", _count_field(request, _UPDATES_FIELD))
        else:
            scheduler.think("request")

    def send(self, request: bytes) -> None:
        limit = self._channel.limit("max_send_message_length", float("inf"))
        if len(request) > limit:
            sizes = f"({len(request)} vs. {limit:.0f})"
            self.cancel(Status(RESOURCE_EXHAUSTED, f"Sent message larger than max {sizes}"))
        self._tell("data", request)

    def half_close(self) -> None:
        self._tell("half-close")

    def take(self) -> bytes | None:
        """Return the next message that has arrived, or None."""
        return self.received.popleft() if self.received else None

    def cancel(self, status: Status) -> None:
        """End the call from this side. Messages that have not been taken are lost."""
        if self.status is None:
            if self.is_sent:
                self._tell("cancel")
            self.received.clear()
            self._finish(status)

    def on_channel_change(self) -> None:
        state = self._channel.state
        if self.is_sent or self._end:
            return
        if state == READY:
            self.is_sent, _calls[self._id] = True, self
            self._tell("call", self._channel.port, self._method, self._line)
            for message in self._unsent:
                self._tell(*message)
            self._unsent.clear()
            self._on_change()
        elif state == TRANSIENT_FAILURE and not self._waits_for_ready:
            why = f"failed to connect to all addresses; {self._channel.target}: Connection refused"
            self.cancel(Status(UNAVAILABLE, why))

    def on_data(self, message: bytes) -> None:
        limit = self._channel.limit("max_receive_message_length", _USUAL_MESSAGE_BYTES)
        if len(message) > limit:
            sizes = f"({len(message)} vs. {limit:.0f})"
            self.cancel(Status(RESOURCE_EXHAUSTED, f"Received message larger than max {sizes}"))
            return
        scheduler.think("request")
        self.has_headers = True
        self.received.append(message)
        self._on_change()

    def on_status(self, status: Status) -> None:
        soft = self._channel.limit("max_metadata_size", 0)
        limit = self._channel.limit(
            "absolute_max_metadata_size", max(_USUAL_METADATA_BYTES, 1.25 * soft)
        )
        size = len(status.details) + sum(len(value) for _, value in status.trailers)
        if size > limit:
            why = f"received metadata size exceeds hard limit ({size} vs. {limit:.0f})"
            status = Status(RESOURCE_EXHAUSTED, why)
        self._finish(status)

    def _finish(self, status: Status) -> None:
        self._end = status
        _calls.pop(self._id, None)
        if self in self._channel.calls:
            self._channel.calls.remove(self)
        if self._timer:
            self._timer.cancel()
        self._on_change()

    def _tell(self, kind: str, *arguments: Any) -> None:
        if self._end:
            return
        if self.is_sent:
            scheduler.send(kind, self._id, *arguments)
        else:
            self._unsent.append((kind, *arguments))


def _on_data(call_id: int, message: bytes) -> None:
    if call_id in _calls:
        _calls[call_id].on_data(message)


def _on_status(call_id: int, *status: Any) -> None:
    if call_id in _calls:
        _calls[call_id].on_status(Status(*status))


def _on_reachable(port: int, is_up: bool) -> None:
    reachable[port] = is_up
    for channel in [each for each in _channels if each.port == port]:
        channel.on_reachable(is_up)


def _port_of(target: str, *, has_tls: bool) -> int:
    """Return the port that a target names on this machine. Escape if it may be a real server."""
    match = _LOOPBACK.fullmatch(target)
    port = int(match[1]) if match else 0
    if has_tls:
        escapes.escape(f"calls {target} over TLS")
    if port not in reachable:
        if not match or escapes.unwatched(lambda: _is_taken(port)):
            escapes.escape(f"calls {target}, which is none of the switches")
        scheduler.send("refused", target)
    return port


def _is_taken(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except (OSError, OverflowError) as error:
            return getattr(error, "errno", None) == errno.EADDRINUSE
    return False


def _count_field(message: bytes, field: int) -> int:
    """Count a field in a serialised protobuf message that has only numbers and nested parts."""
    found = at = 0

    def varint() -> int:
        nonlocal at
        value = shift = 0
        while at < len(message):
            byte, at = message[at], at + 1
            value, shift = value | (byte & 0x7F) << shift, shift + 7
            if byte < 0x80:
                break
        return value

    while at < len(message):
        tag, value = varint(), varint()
        found += tag >> 3 == field
        at += value if tag & 7 == 2 else 0
    return found
