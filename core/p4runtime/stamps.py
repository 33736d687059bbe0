"""Timestamps on messages, to hold a live channel to its stated delay and to measure its lag.

A message to a switch says when it is due there, and one from a switch when it left. The time is in
a field that P4Runtime does not define, so any other peer ignores it. Only the switches of a
testbed's own run add or heed it.
"""

import struct

from google.protobuf.message import Message

_TAG = bytes([0xC1, 0xBB, 0x01])  # field 3000, of 64 bits
_FIELD = struct.Struct("<3sd")


def stamp(message: Message, time: float) -> None:
    """Append a timestamp to a message."""
    message.MergeFromString(_FIELD.pack(_TAG, time))


def time_of(message: Message) -> float | None:
    """Return the timestamp that `stamp` put on a message, or None."""
    data = message.SerializeToString()[-_FIELD.size :]  # unknown fields come last
    return float(_FIELD.unpack(data)[1]) if len(data) == _FIELD.size and data[:3] == _TAG else None
