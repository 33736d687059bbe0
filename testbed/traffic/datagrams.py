"""Test traffic: UDP datagrams stamped with a flow and sequence number, sent on a schedule."""

import asyncio
import struct
from collections.abc import Callable, Iterable, Iterator
from ipaddress import IPv4Address
from itertools import count
from random import Random
from typing import TypeVar

from tcamlab.core import frames
from tcamlab.core.clock.delay import sleep_until
from tcamlab.core.clock.live_loop import timer_lag
from tcamlab.testbed.topo.model import HostSpec

T = TypeVar("T")

_STAMP = struct.Struct("!4sII6x")  # pads the frame to Ethernet's minimum
_MARK = b"tcam"
_FIRST_SYNTHETIC = int(IPv4Address("198.18.0.0"))  # RFC 2544's range for benchmarks


def synthetic_address(number: int) -> str:
    """Return the numbered address in the benchmarking range, which no host has."""
    return str(IPv4Address(_FIRST_SYNTHETIC + number))


def headers_between(source: HostSpec, target: HostSpec) -> bytes:
    """Return the Ethernet, IPv4 and UDP headers of a datagram from one host to another."""
    return frames.udp_headers(
        source.ip, target.ip, _STAMP.size, source_mac=source.mac, target_mac=target.mac
    )


def synthetic_headers(number: int) -> bytes:
    """Return the headers of a datagram to a synthetic address, for testing a lone switch."""
    return frames.udp_headers("10.0.0.1", synthetic_address(number), _STAMP.size)


def stamped(headers: bytes, flow: int, sequence: int = 0) -> bytes:
    """Return a frame of these headers, with the flow and sequence number as its payload."""
    return headers + _STAMP.pack(_MARK, flow, sequence)


def read_stamp(frame: bytes) -> tuple[int, int] | None:
    """Return the flow and sequence number of one of our datagrams, or None for another frame."""
    if len(frame) == frames.UDP_PAYLOAD_AT + _STAMP.size:
        mark, flow, sequence = _STAMP.unpack_from(frame, frames.UDP_PAYLOAD_AT)
        if mark == _MARK:
            return flow, sequence
    return None


def find_stamp(frame: bytes) -> tuple[int, int] | None:
    """Read the stamp at a frame's end, whatever headers a switch has added or removed."""
    return read_stamp(frame[-_STAMP.size :].rjust(frames.UDP_PAYLOAD_AT + _STAMP.size))


def evenly(rate: float, duration_s: float) -> Iterator[tuple[float, int]]:
    """Return a schedule of (time, number) pairs, evenly spaced at `rate` a second."""
    return ((number / rate, number) for number in range(max(1, round(rate * duration_s))))


def poisson(rate: float, duration_s: float, rng: Random) -> Iterator[tuple[float, int]]:
    """Yield a schedule of (time, number) pairs that arrive as a Poisson process."""
    at = 0.0
    for number in count():
        at += rng.expovariate(rate)
        if at >= duration_s:
            return
        yield at, number


async def play(schedule: Iterable[tuple[float, T]], act: Callable[[T], object]) -> float:
    """Call `act` on each item at its time from now. Return the most seconds that any was late."""
    loop = asyncio.get_running_loop()
    start, worst, behind = loop.time(), 0.0, 0
    for at, item in schedule:
        if start + at > loop.time():
            await sleep_until(start + at)
        elif (behind := behind + 1) % 16 == 0:
            timer_lag().record(loop.time() - start - at, 16)
            await asyncio.sleep(0)  # even when late, let the replies in
        worst = max(worst, loop.time() - start - at)
        act(item)
    return worst


async def until_quiet(progress: Callable[[], object], quiet_s: float, limit_s: float = 600) -> None:
    """Wait until `progress` has given the same answer for `quiet_s`, or `limit_s` has passed."""
    for _ in range(int(limit_s / quiet_s)):
        before = progress()
        await asyncio.sleep(quiet_s)
        if progress() == before:
            return
