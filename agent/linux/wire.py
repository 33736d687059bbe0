"""Sending and receiving raw frames on Linux interfaces."""

import asyncio
import socket
import struct
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from tcamlab.agent.linux import netns
from tcamlab.core import frames
from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.errors import TcamlabError

_ETH_P_ALL = 3
_SOL_PACKET = 263
_PACKET_ADD_MEMBERSHIP, _PACKET_MR_PROMISC = 1, 1
_PACKET_STATISTICS = 6
_PACKET_AUXDATA = 8
_PACKET_IGNORE_OUTGOING = 23
_SO_RCVBUFFORCE = 33
_SO_TIMESTAMPNS = 35
_TP_STATUS_VLAN_VALID = 1 << 4

_AUXDATA = struct.Struct("I12xHH")  # status, then the VLAN's TCI and TPID
_TIMESPEC = struct.Struct("ll")

_BATCH = 32  # frames per turn of the loop, so that a flood cannot starve the agent's timers

Receiver = Callable[[bytes, float], None]
"""A callback that takes a frame, and the loop's time at which the kernel received it."""


class Wire:
    """A packet socket on one interface. It hears what arrives, and with `both_ways` what leaves."""

    def __init__(
        self, interface: str, namespace: int | None = None, *, both_ways: bool = False
    ) -> None:
        self.send_failures = 0
        self._overruns = 0
        self._loop: asyncio.AbstractEventLoop | None = None
        try:
            with netns.entered(namespace):
                index = socket.if_nametoindex(interface)
                self._socket = raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        except PermissionError:
            raise TcamlabError(f"opening interface {interface} needs root") from None
        except OSError:
            raise TcamlabError(f"there is no interface {interface!r}") from None
        raw.setblocking(False)
        raw.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
        raw.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, not both_ways)
        raw.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        with suppress(PermissionError):
            raw.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 2 << 20)
        promiscuous = struct.pack("iH10x", index, _PACKET_MR_PROMISC)
        raw.setsockopt(_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, promiscuous)
        raw.bind((interface, _ETH_P_ALL))

    def listen(self, receiver: Receiver) -> None:
        """Start passing each frame to `receiver`, in place of any earlier one."""
        self._loop = asyncio.get_running_loop()
        self._loop.remove_reader(self._socket.fileno())
        self._loop.add_reader(self._socket.fileno(), self._read, receiver)

    def send(self, frame: bytes) -> bool:
        """Send a frame. False if the kernel refused it."""
        try:
            self._socket.send(frame)
        except OSError:  # the link is down or full, or the frame is too long or too short
            self.send_failures += 1
            return False
        return True

    @property
    def overruns(self) -> int:
        """The number of frames that the kernel dropped because they were not read in time."""
        counters = self._socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8)
        self._overruns += int(struct.unpack("II", counters)[1])  # reading resets it
        return self._overruns

    def close(self) -> None:
        if self._loop is not None:
            self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def _read(self, receiver: Receiver) -> None:
        receive = self._socket.recvmsg
        offset, factor = time.monotonic() - time.time(), dilation()
        for _ in range(_BATCH):
            try:
                frame, ((_, _, stamp), (_, _, auxdata)), _, _ = receive(frames.LARGEST, 128)
            except BlockingIOError:
                return
            except OSError:  # the interface has gone down, and uvloop stops watching on an error
                self.listen(receiver)
                return
            status, tci, tpid = _AUXDATA.unpack(auxdata)
            if status & _TP_STATUS_VLAN_VALID:  # the kernel has taken the outer tag off
                frame = frame[:12] + struct.pack("!HH", tpid or 0x8100, tci) + frame[12:]
            seconds, nanos = _TIMESPEC.unpack(stamp)
            receiver(frame, (seconds + offset + nanos * 1e-9) / factor)


class Wires:
    """The ports of an embedded switch: a `Wire` for each."""

    def __init__(self, interfaces: Mapping[int, str], namespace: int | None = None) -> None:
        # As in BMv2, what a user's script sends on a switch's own interface enters the switch.
        # Outside a testbed, that would be the machine's own chatter.
        self.by_port = {
            port: Wire(name, namespace, both_ways=namespace is not None)
            for port, name in interfaces.items()
        }
        self._no_such_port = 0

    def transmit(self, port: int, frame: bytes) -> None:
        if wire := self.by_port.get(port):
            wire.send(frame)
        else:
            self._no_such_port += 1

    def drops(self) -> dict[str, int]:
        """Return the number of frames lost on all ports, by cause."""
        wires = self.by_port.values()
        return {
            "receive_overrun": sum(wire.overruns for wire in wires),
            "transmit_failed": sum(wire.send_failures for wire in wires),
            "no_such_port": self._no_such_port,
        }

    def close(self) -> None:
        for wire in self.by_port.values():
            wire.close()
