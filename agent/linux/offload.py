"""Turning off the offloads that a switch in user space cannot live with, for as long as it runs.

A veth's far end leaves checksums blank and sends segments of 64 kB, which a switch passes on as
they are, so that no TCP gets through. A card's own receive offloads join frames likewise.
"""

import json
import logging
import os
import socket
import struct
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tcamlab.agent.linux import netns
from tcamlab.core.errors import TcamlabError

log = logging.getLogger(__name__)

_RTM_GETNSID, _REQUEST, _NSID, _FD = 90, 1, 1, 3
_NAMES = {"tx": "tx-checksumming", "gro": "generic-receive-offload", "lro": "large-receive-offload"}


@contextmanager
def without_offloads(interfaces: Iterable[str]) -> Iterator[None]:
    """Turn off the interfaces' receive offloads and their veth peers' checksum offload.

    They are restored when the block ends. A failure is only a warning.
    """
    with ExitStack() as stack:
        for name in interfaces:
            try:
                [link] = json.loads(_run(None, "ip", "-d", "-j", "link", "show", "dev", name))
                _turn_off(None, name, ("gro", "lro"), stack)
                if link.get("linkinfo", {}).get("info_kind") == "veth":
                    _turn_off(*_veth_peer(link, stack), ("tx",), stack)
            except (OSError, LookupError, TcamlabError, subprocess.CalledProcessError):
                remedy = "run `ethtool -K PEER tx off` at its far end"
                log.warning("warning: TCP may not pass %s unless you %s", name, remedy)
        yield


def _turn_off(namespace: Path | None, name: str, features: Iterable[str], undo: ExitStack) -> None:
    def restore(feature: str) -> None:
        with suppress(OSError, TcamlabError, subprocess.CalledProcessError):  # it may have gone
            _run(namespace, "ethtool", "-K", name, feature, "on")

    settings = _run(namespace, "ethtool", "-k", name).splitlines()
    for feature in (each for each in features if f"{_NAMES[each]}: on" in settings):
        _run(namespace, "ethtool", "-K", name, feature, "off")
        undo.callback(restore, feature)


def _veth_peer(link: dict[str, object], holding: ExitStack) -> tuple[Path | None, str]:
    """Return the namespace of a veth's peer (None if it is ours), and the peer's name."""
    if "link_netnsid" not in link:
        return None, str(link["link"])
    for path in (*Path("/run/netns").glob("*"), *Path("/proc").glob("[0-9]*/ns/net")):
        with suppress(OSError), path.open("rb") as file:
            if _netnsid(file.fileno()) == link["link_netnsid"]:
                holding.callback(os.close, descriptor := os.dup(file.fileno()))
                namespace = Path(f"/proc/self/fd/{descriptor}")
                others = json.loads(_run(namespace, "ip", "-j", "link"))
                return namespace, {x["ifindex"]: x["ifname"] for x in others}[link["link_index"]]
    raise LookupError


def _netnsid(namespace: int) -> int | None:
    """Return the netnsid of the namespace that is open at this descriptor, or None."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as kernel:
        kernel.send(struct.pack("IHHII4xHHI", 28, _RTM_GETNSID, _REQUEST, 1, 0, 8, _FD, namespace))
        _, kind, number = struct.unpack_from("20xHHi", kernel.recv(4096))
    return number if kind == _NSID else None


def _run(namespace: Path | None, *command: str) -> str:
    with netns.entered(namespace):
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout
