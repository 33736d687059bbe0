"""What the network and a controller's process say to each other, and how it is framed.

The network opens with a `Start`, and from then on the two alternate: a `Turn` from the controller,
and then the time and a list of messages from the network. If the controller dies before its
last turn, the fork server answers for it with an `Ended`.

Only built-in types are sent, since the two ends may be different versions of Python. A message is a
tuple that begins with its kind.

From the controller, each with the time at which it was sent:
    call ID PORT METHOD LINE    data ID BYTES    half-close ID    cancel ID    refused TARGET
    escape WHAT LINE    deadlock THREADS    threads THREADS IS_STRANDED
From the network:
    data ID BYTES    status ID CODE DETAILS TRAILERS    reachable PORT IS_UP    survey    terminate
"""

from __future__ import annotations

import pickle
import signal
import socket
import struct
from typing import Any, NamedTuple

EPOCH_S = 1_767_225_600
"""The date at which model time is zero: the start of 2026, in UTC."""
DUMP_SIGNAL = signal.SIGVTALRM
"""This makes a controller print the stack of each thread, and die."""

_LENGTH = struct.Struct("!I")
_receive, _send = socket.socket.recv, socket.socket.sendall  # before the stand-ins replace them


class Start(NamedTuple):
    """All that one run of a controller is told before it begins."""

    now: float
    seed: str
    variables: dict[str, str]
    input: str
    reachable: dict[int, bool]
    """The TCP port of each switch, and whether the switch is up."""
    idle_ports: tuple[int, ...]
    """The ports on which it may listen, because nothing calls them."""
    costs: dict[str, float]
    """The seconds that it thinks for each `batch`, `request`, `write` and `update`."""


class Turn(NamedTuple):
    """What a controller did until all its threads waited."""

    now: float
    """Its clock, which is ahead of the network's by the time that it spent thinking."""
    wake_at: float | None
    messages: list[tuple[float, tuple[Any, ...]]]
    processor_s: float
    """The real processor time of this turn."""
    processor_total_s: float
    status: int | None
    """Its exit status, if this turn is its last."""


class Ended(NamedTuple):
    """How a controller's process ended: its exit status, or a signal's number below zero."""

    status: int
    processor_s: float


class Link:
    """One end of the socket between the network and a controller's process."""

    def __init__(self, end: socket.socket) -> None:
        self.socket = end
        self._buffer = bytearray()

    def send(self, frame: tuple[Any, ...]) -> None:
        data = pickle.dumps(tuple(frame), 4)
        _send(self.socket, _LENGTH.pack(len(data)) + data)

    def receive(self) -> tuple[Any, ...]:
        """Return the next frame. Raise `EOFError` if the other end has gone."""
        self._fill(_LENGTH.size)
        end = _LENGTH.size + _LENGTH.unpack_from(self._buffer)[0]
        self._fill(end)
        frame: tuple[Any, ...] = pickle.loads(self._buffer[_LENGTH.size : end])
        del self._buffer[:end]
        return frame

    def _fill(self, size: int) -> None:
        while len(self._buffer) < size:
            data = _receive(self.socket, 1 << 16)
            if not data:
                raise EOFError
            self._buffer += data
