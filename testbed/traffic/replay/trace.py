"""A trace: the time and flow of each packet, in order, and nothing else.

Captures are read once, into a temporary file of 12 bytes a packet. So standard input can serve
several policies, a bad file is refused before anything runs, and memory does not grow with packets.
"""

import heapq
import os
import struct
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Literal, Self

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.traffic.captures import read_capture
from tcamlab.testbed.traffic.replay.flow_keys import LINK_NAMES, LINK_TYPES, five_tuple, ip_pair

FlowKind = Literal["pair", "5-tuple"]

_PACKET = struct.Struct("=dI")
_CHUNK = 4096
_SORT_WINDOW = 2048
_STEP_BACK_NS = 10 * 10**9
"""The largest step back in time that counts as reordering. A larger one is a clock reset."""
_LONGEST_GAP_NS = 2 * 10**15
"""The length to which longer gaps between packets are cut, to keep the clock precise.

It is longer than any timeout, so this changes no result.
"""


class Trace:
    """The time and flow number of each packet, in a temporary file that `with` closes."""

    def __init__(self) -> None:
        self.packets = self.skipped = self.flows = 0
        self.warnings: list[str] = []
        self._file = tempfile.TemporaryFile()  # noqa: SIM115

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __iter__(self) -> Iterator[tuple[float, int]]:
        """Yield each packet's seconds from the start, and its flow's number."""
        size = _CHUNK * _PACKET.size
        for offset in range(0, self.packets * _PACKET.size, size):
            yield from _PACKET.iter_unpack(os.pread(self._file.fileno(), size, offset))

    def extend(self, packets: Iterable[tuple[float, object]]) -> None:
        """Store (seconds, flow key) pairs, numbering this call's flows as they first appear."""
        numbers: dict[object, int] = {}
        pack, stream = _PACKET.pack, iter(packets)
        while chunk := [
            pack(at, numbers.setdefault(flow, len(numbers))) for at, flow in islice(stream, _CHUNK)
        ]:
            self._file.write(b"".join(chunk))
            self.packets += len(chunk)
        self._file.flush()
        self.flows = len(numbers)

    def read(self, captures: Sequence[str], kind: FlowKind) -> None:
        """Read captures into the trace, merged by time, in whatever order they are named."""
        if list(captures).count("-") > 1:
            raise TcamlabError("standard input can be read only once")
        key = ip_pair if kind == "pair" else five_tuple
        streams = [_sorted(self._keyed(name, key)) for name in captures]
        self.extend(_from_zero(heapq.merge(*streams, key=lambda packet: packet[0])))
        if self.skipped > self.packets:
            self.warnings.append(
                f"{self.skipped:,} of {self.skipped + self.packets:,} packets were skipped: "
                "no whole IP header was found in them"
            )

    def _keyed(
        self, name: str, key: Callable[[bytes, int], bytes | None]
    ) -> Iterator[tuple[int, int, bytes]]:
        """Yield each IP packet's time, index and flow key, undoing resets of the clock."""
        shift = resets = 0
        latest = None
        for index, (at, link_type, data) in enumerate(read_capture(name, self.warnings.append)):
            if link_type not in LINK_TYPES:
                raise TcamlabError(
                    f"{name} has the unsupported link type {link_type}; we read {LINK_NAMES}"
                )
            if (flow := key(data, LINK_TYPES[link_type](data))) is None:
                self.skipped += 1
                continue
            if latest is not None and at + shift < latest - _STEP_BACK_NS:
                shift, resets = latest - at, resets + 1
            latest = at + shift
            yield latest, index, flow
        if resets:
            self.warnings.append(f"{name}: time went back by over 10 s, {resets} times; ignored")


def _sorted(packets: Iterator[tuple[int, int, bytes]]) -> Iterator[tuple[int, int, bytes]]:
    """Sort a stream of packets, provided none is more than `_SORT_WINDOW` from its place."""
    waiting: list[tuple[int, int, bytes]] = []
    while chunk := list(islice(packets, _SORT_WINDOW)):
        waiting = sorted(waiting + chunk)
        yield from waiting[:-_SORT_WINDOW]
        del waiting[:-_SORT_WINDOW]
    yield from waiting


def _from_zero(packets: Iterable[tuple[int, int, bytes]]) -> Iterator[tuple[float, bytes]]:
    """Convert times to seconds from the first packet, never going back, and cut long gaps."""
    elapsed, latest = 0, None
    for at, _, flow in packets:
        if latest is None:
            latest = at
        elif at > latest:
            elapsed, latest = (
                elapsed + (at - latest if at - latest < _LONGEST_GAP_NS else _LONGEST_GAP_NS),
                at,
            )
        yield elapsed / 1e9, flow
