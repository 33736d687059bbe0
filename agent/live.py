"""A whole switch on the live clock: a target on real interfaces, its agent, and the gRPC server."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from random import Random
from typing import NamedTuple

from tcamlab.agent import bmv2
from tcamlab.agent.agent import Agent
from tcamlab.agent.capture import Capture
from tcamlab.agent.embedded import EmbeddedTarget
from tcamlab.agent.netlink import LinkMonitor
from tcamlab.agent.server import check_address, serving
from tcamlab.agent.target import Target
from tcamlab.agent.upstream import UpstreamTarget
from tcamlab.agent.wire import Wires
from tcamlab.core.errors import RpcError, TcamlabError
from tcamlab.core.grpc_device import GrpcDevice
from tcamlab.core.profile import Profile
from tcamlab.core.program import CPU_PORT


@dataclass(frozen=True, kw_only=True)
class SwitchOptions:
    profile: Profile
    listen: str = "127.0.0.1:0"
    device_id: int = 1
    target: str = "auto"
    interfaces: Mapping[int, str] = field(default_factory=dict)
    cpu_port: int = CPU_PORT
    namespace: int | None = None
    """A process whose network namespace holds the interfaces."""
    pcap: Path | None = None
    seed: int = 1


class RunningSwitch(NamedTuple):
    address: str
    target: str
    failure: asyncio.Future[TcamlabError]
    """Resolves if the target dies."""


@asynccontextmanager
async def running_switch(options: SwitchOptions) -> AsyncIterator[RunningSwitch]:
    check_address(options.listen)
    if options.cpu_port in options.interfaces:
        raise TcamlabError(f"port {options.cpu_port} is the CPU port, and cannot be an interface")
    failure: asyncio.Future[TcamlabError] = asyncio.get_running_loop().create_future()

    def lost(error: RpcError) -> None:
        if not failure.done():
            failure.set_result(TcamlabError(f"lost the data plane: {error.message}"))

    rng = Random(f"{options.seed}/{options.device_id}")
    async with AsyncExitStack() as stack:
        # Opened for BMv2 too, which fails obscurely on an interface that it cannot use.
        wires = Wires(options.interfaces, options.namespace)
        target: Target
        if bmv2.choose_target(options.target) == "bmv2":
            wires.close()
            target = await _start_bmv2(options, lost, stack)
            agent = Agent(options.device_id, target, options.profile, rng)
        else:
            stack.callback(wires.close)
            target = EmbeddedTarget(wires.transmit, options.cpu_port, rng)
            agent = Agent(options.device_id, target, options.profile, rng)
            agent.link_drops = wires.drops
            for port, wire in wires.by_port.items():
                wire.listen(partial(target.receive, port))
        stack.push_async_callback(agent.close)
        if options.interfaces:
            monitor = LinkMonitor(options.interfaces, agent.set_port, options.namespace)
            stack.callback(monitor.close)
        if options.pcap:
            for name in options.interfaces.values():
                stack.enter_context(closing(Capture(name, options.pcap, options.namespace)))
        address = await stack.enter_async_context(
            serving(agent, options.listen, options.interfaces)
        )
        yield RunningSwitch(address, target.name, failure)


async def _start_bmv2(
    options: SwitchOptions, on_lost: Callable[[RpcError], None], stack: AsyncExitStack
) -> UpstreamTarget:
    process = bmv2.running_bmv2(options.interfaces, options.cpu_port, options.namespace)
    device = GrpcDevice(await stack.enter_async_context(process))
    stack.push_async_callback(device.close)
    target = UpstreamTarget("bmv2", device, device_id=0)
    await target.connect(on_lost)
    return target
