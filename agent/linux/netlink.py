"""Link state, from the kernel's routing netlink."""

import asyncio
import errno
import socket
import struct
from collections.abc import Mapping

from tcamlab.agent.linux import netns
from tcamlab.core.errors import TcamlabError
from tcamlab.core.p4runtime.device import PortCallback

_RTMGRP_LINK = 1
_NLMSG_ERROR, _NLMSG_DONE, _RTM_NEWLINK, _RTM_DELLINK, _RTM_GETLINK = 2, 3, 16, 17, 18
_REQUEST_DUMP = 0x301
_UP = 0x10001  # IFF_UP and IFF_LOWER_UP: enabled, and with a carrier

_HEADER = struct.Struct("IHHII")  # struct nlmsghdr
_LINK = struct.Struct("4xiII")  # struct ifinfomsg: index, flags, changed


class LinkMonitor:
    """A watcher of link state. It reports every port when it is made, and then each change."""

    def __init__(
        self, interfaces: Mapping[int, str], callback: PortCallback, namespace: int | None = None
    ) -> None:
        self._callback = callback
        self._loop = asyncio.get_running_loop()
        self._ports = {}
        with netns.entered(namespace):
            for port, name in interfaces.items():
                try:
                    self._ports[socket.if_nametoindex(name)] = port
                except OSError:
                    raise TcamlabError(f"there is no interface {name!r}") from None
            self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.bind((0, _RTMGRP_LINK))
        self._ask_for_all()
        while not self._read():
            pass
        self._socket.setblocking(False)
        self._loop.add_reader(self._socket.fileno(), self._read)

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def _ask_for_all(self) -> None:
        header = _HEADER.pack(_HEADER.size + _LINK.size, _RTM_GETLINK, _REQUEST_DUMP, 0, 0)
        self._socket.send(header + bytes(_LINK.size))

    def _read(self) -> bool:
        """Handle one datagram. True if it ended a dump."""
        try:
            data = self._socket.recv(1 << 16)
        except OSError as error:
            if error.errno == errno.ENOBUFS:  # events were lost, and uvloop has stopped watching
                self._loop.remove_reader(self._socket.fileno())
                self._loop.add_reader(self._socket.fileno(), self._read)
                self._ask_for_all()
            return False
        at = 0
        while at < len(data):
            length, kind, *_ = _HEADER.unpack_from(data, at)
            if kind in (_NLMSG_DONE, _NLMSG_ERROR):
                return True
            if kind in (_RTM_NEWLINK, _RTM_DELLINK):
                index, flags, _ = _LINK.unpack_from(data, at + _HEADER.size)
                if index in self._ports:
                    self._callback(self._ports[index], kind == _RTM_NEWLINK and flags & _UP == _UP)
            at += (length + 3) & ~3
        return False
