"""Choosing and reserving the addresses on which a network's switches serve P4Runtime."""

import socket
from contextlib import AsyncExitStack

from tcamlab.agent.service.server import check_address
from tcamlab.testbed.topo.model import Topology

_P4RUNTIME_PORT = 9559


def reserve(topology: Topology, base_port: int | None, index: int, holding: AsyncExitStack) -> str:
    """Return an address for the switch at `index`, which it keeps even while it is down.

    It has the port that `base_port` or the project asks for. Otherwise it has a free port, which
    stays reserved until `holding` closes.
    """
    if port := _usual_port(topology, base_port, index):
        address = f"127.0.0.1:{port}"
        check_address(address)
        return address
    # Bound but not listening: the kernel gives the port to nobody else, yet lets a server
    # that asks for it by number have it.
    holder = holding.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return f"127.0.0.1:{holder.getsockname()[1]}"


def imagine(topology: Topology, base_port: int | None, index: int) -> str:
    """Return the address of a switch on the virtual clock, where nothing really listens."""
    return f"127.0.0.1:{_usual_port(topology, base_port, index) or _P4RUNTIME_PORT + index}"


def _usual_port(topology: Topology, base_port: int | None, index: int) -> int | None:
    setups = list(topology.setups.values())
    if not base_port and index < len(setups) and setups[index].grpc_port:
        return setups[index].grpc_port
    base_port = base_port or topology.base_port
    return base_port and base_port + index
