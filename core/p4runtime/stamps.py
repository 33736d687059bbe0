"""When a stream message was sent, for the testbed to measure how long it then took.

The time is in a field that P4Runtime does not define, so any other client ignores it. Only the
switches of a testbed's own run add it.
"""

import struct

from finsy.proto import p4r

_TAG = bytes([0xC1, 0xBB, 0x01])  # field 3000, of 64 bits
_FIELD = struct.Struct("<3sd")


def stamp(message: p4r.StreamMessageResponse, now: float) -> None:
    message.MergeFromString(_FIELD.pack(_TAG, now))


def sent_at(message: p4r.StreamMessageResponse) -> float | None:
    data = message.SerializeToString()[-_FIELD.size :]  # unknown fields come last
    return float(_FIELD.unpack(data)[1]) if len(data) == _FIELD.size and data[:3] == _TAG else None
