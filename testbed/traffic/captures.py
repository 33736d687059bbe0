"""Reading pcap and pcapng, plain or gzipped, as a stream.

The readers on PyPI take one link type a file, trust a record's length, or manage a few thousand
packets a second. We need none of their dissection: only times, link types and bytes.
"""

import gzip
import io
import struct
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

from tcamlab.core.errors import TcamlabError

MAX_RECORD_BYTES = 16 << 20
MAX_EXPANSION, _ALWAYS_ALLOWED_BYTES = 200, 20 << 20
CapturedPacket = tuple[int, int, bytes]
"""A packet's time in nanoseconds since the epoch, its link type, and its captured bytes."""

_PCAP = {  # byte order, and nanoseconds a tick
    b"\xd4\xc3\xb2\xa1": ("<", 1000),
    b"\xa1\xb2\xc3\xd4": (">", 1000),
    b"\x4d\x3c\xb2\xa1": ("<", 1),
    b"\xa1\xb2\x3c\x4d": (">", 1),
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_RESOLUTION, _OFFSET = 9, 14


class _Interface(NamedTuple):
    link_type: int
    ticks_per_s: int
    offset_ns: int


class _Damaged(Exception):
    """Raised when a capture's structure is invalid."""


class _Unzipped(io.BufferedIOBase):
    """A gzip reader that refuses a file that expands implausibly, before that fills the disk."""

    def __init__(self, file: io.BufferedReader, name: str) -> None:
        self._name = name
        self._zipped = self._plain = 0

        def read(size: int) -> bytes:
            self._zipped += len(data := file.read(size))
            return data

        source: Any = SimpleNamespace(read=read)
        self._file = gzip.GzipFile(fileobj=source, mode="rb")

    def read(self, size: int | None = -1) -> bytes:
        return self._counted(self._file.read(size))

    def read1(self, size: int = -1) -> bytes:
        return self._counted(self._file.read1(size))

    def _counted(self, data: bytes) -> bytes:
        self._plain += len(data)
        if self._plain > max(_ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * self._zipped):
            raise TcamlabError(
                f"{self._name} expands past the limit of {MAX_EXPANSION} times its size; "
                "if it really is a capture, pipe it through gunzip"
            )
        return data


def read_capture(name: str, warn: Callable[[str], None]) -> Iterator[CapturedPacket]:
    """Yield the packets of a capture file, or of standard input if `name` is `-`.

    If the capture is cut off, `warn` is called, and its whole packets are used.
    """
    shown, count = "standard input" if name == "-" else name, 0
    try:
        with ExitStack() as stack:
            file: Any
            file = sys.stdin.buffer if name == "-" else stack.enter_context(Path(name).open("rb"))
            if file.peek(1)[:1] == b"\x1f":
                file = stack.enter_context(_Unzipped(file, shown))
            magic = file.read(4)
            if magic not in _PCAP and magic != _SECTION:
                cause = f"it begins with {magic!r}" if magic else "it is empty"
                raise TcamlabError(f"{shown} is not a pcap or pcapng capture: {cause}")
            for record in _pcap(file, magic) if magic in _PCAP else _pcapng(file.read):
                count += 1
                yield record
    except EOFError:
        if not count:
            raise TcamlabError(f"{shown} is cut off before its first whole packet") from None
        warn(f"{shown} is cut off; using its first {count:,} packets")
    except (_Damaged, struct.error, zlib.error, gzip.BadGzipFile) as error:
        raise TcamlabError(f"{shown} is damaged after packet {count:,}: {error}") from None
    except OSError as error:
        raise TcamlabError(f"cannot read {shown}: {error.strerror}") from None


def _check_size(size: int) -> None:
    if not 0 <= size <= MAX_RECORD_BYTES:
        raise _Damaged(f"a record claims {size:,} bytes, and the limit is {MAX_RECORD_BYTES:,}")


def _read_exactly(read: Callable[[int], bytes], size: int) -> bytes:
    _check_size(size)
    data = read(size)
    if len(data) < size:
        raise EOFError
    return data


def _pcap(file: io.BufferedIOBase, magic: bytes) -> Iterator[CapturedPacket]:
    """Yield the packets of a pcap file.

    It reads in chunks, since two reads for each packet would be most of the cost.
    """
    order, tick_ns = _PCAP[magic]
    link_type = struct.unpack(f"{order}16xI", _read_exactly(file.read, 20))[0] & 0xFFFF
    unpack, data, at = struct.Struct(f"{order}III4x").unpack_from, b"", 0
    while chunk := file.read1(1 << 18):
        data, at = data[at:] + chunk, 0
        filled = len(data)
        while at + 16 <= filled:
            seconds, ticks, size = unpack(data, at)
            if (end := at + 16 + size) > filled:
                _check_size(size)
                break
            yield seconds * 1_000_000_000 + ticks * tick_ns, link_type, data[at + 16 : end]
            at = end
    if at < len(data):
        raise EOFError


def _pcapng(read: Callable[[int], bytes]) -> Iterator[CapturedPacket]:
    order, at = "<", 0
    interfaces: list[_Interface] = []
    header = _SECTION + read(8)
    while header:
        if len(header) < 12:
            raise EOFError
        if header[:4] == _SECTION:
            if header[8:] not in _ORDERS:
                raise _Damaged("a section has no byte-order mark")
            order, interfaces = _ORDERS[header[8:]], []
        kind, size = struct.unpack_from(f"{order}II", header)
        block = header + _read_exactly(read, size - 12)
        if block[-4:] != header[4:8]:
            raise _Damaged("a block's two lengths differ")
        body = block[8:-4]
        if kind == _INTERFACE:
            interfaces.append(_interface(body, order))
        elif kind in (_PACKET, _OLD_PACKET):
            form = "IIII" if kind == _PACKET else "H2xIII"
            number, high, low, captured = struct.unpack_from(order + form, body)
            if number >= len(interfaces) or captured > len(body) - 20:
                raise _Damaged("a packet names no interface, or overruns its block")
            link_type, ticks_per_s, offset_ns = interfaces[number]
            at = (high << 32 | low) * 1_000_000_000 // ticks_per_s + offset_ns
            yield at, link_type, body[20 : 20 + captured]
        elif kind == _SIMPLE_PACKET and interfaces:  # it has no time of its own
            yield at, interfaces[0].link_type, body[4:]
        header = read(12)


def _interface(body: bytes, order: str) -> _Interface:
    [link_type] = struct.unpack_from(f"{order}H", body)
    ticks_per_s, offset_s, at = 1_000_000, 0, 8
    while at + 4 < len(body):
        code, size = struct.unpack_from(f"{order}HH", body, at)
        if code == _RESOLUTION:
            ticks_per_s = (2 if body[at + 4] & 0x80 else 10) ** (body[at + 4] & 0x7F)
        elif code == _OFFSET:
            [offset_s] = struct.unpack_from(f"{order}q", body, at + 4)
        at += 4 + (size + 3 & ~3)
    return _Interface(link_type, ticks_per_s, offset_s * 1_000_000_000)
