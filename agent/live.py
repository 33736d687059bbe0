"""A whole switch on the live clock: a target on real interfaces, its agent, and the gRPC server."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tcamlab.agent.agent import ProgramListener
from tcamlab.agent.linux.capture import Capture
from tcamlab.agent.linux.counters import read_counters
from tcamlab.agent.linux.netlink import LinkMonitor
from tcamlab.agent.linux.offload import without_offloads
from tcamlab.agent.linux.wire import Wires
from tcamlab.agent.service import objects
from tcamlab.agent.service.server import check_address, serving
from tcamlab.agent.spec import SwitchSpec
from tcamlab.agent.targets import bmv2
from tcamlab.agent.targets.bmv2_target import Bmv2Target
from tcamlab.agent.targets.embedded import EmbeddedTarget
from tcamlab.agent.targets.target import DataPlaneLostError
from tcamlab.agent.targets.upstream import UpstreamTarget
from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.errors import RpcError, TcamlabError
from tcamlab.core.p4runtime.client import find_device
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.core.p4runtime.tls import Tls
from tcamlab.core.record import Recorder, check_unused


@dataclass(frozen=True, kw_only=True)
class SwitchOptions:
    """A switch, and how it is attached to this machine."""

    spec: SwitchSpec
    listen: str = "127.0.0.1:0"
    target: str = "auto"
    interfaces: Mapping[int, str] = field(default_factory=dict)
    """The interface of each port, by port number."""
    namespace: int | None = None
    """A process whose network namespace holds the interfaces."""
    pcap: Path | None = None
    """A folder for a capture of each port."""
    trace: Path | None = None
    """A folder for the record of events."""
    upstream: str | None = None
    """The address of a running P4Runtime switch to use as the target."""
    stamped: bool = False
    """Whether each stream message says when it was sent, so that a testbed can measure lag."""
    allow_remote: bool = False
    tls: Tls | None = None


class RunningSwitch(NamedTuple):
    """Where a switch serves, and which data plane it has."""

    address: str
    target: str
    failure: asyncio.Future[TcamlabError]
    """Resolves if the target dies."""


@asynccontextmanager
async def running_switch(
    options: SwitchOptions, on_program: ProgramListener | None = None
) -> AsyncIterator[RunningSwitch]:
    """Start a switch's data plane, agent and server, and stop them on the way out."""
    spec = options.spec
    check_address(options.listen, remote=options.allow_remote)
    if spec.cpu_port in options.interfaces:
        raise TcamlabError(f"port {spec.cpu_port} is the CPU port, and cannot be an interface")
    failure: asyncio.Future[TcamlabError] = asyncio.get_running_loop().create_future()

    def lost(error: RpcError) -> None:
        if not failure.done():
            failure.set_result(DataPlaneLostError(error.message))

    rng = spec.new_rng()
    async with AsyncExitStack() as stack:
        # Opened for BMv2 too, which fails obscurely on an interface that it cannot use.
        wires = Wires(options.interfaces, options.namespace)
        if options.namespace is None:  # a testbed has seen to its own
            stack.enter_context(without_offloads(options.interfaces.values()))
        target: EmbeddedTarget | UpstreamTarget
        hops: list[GrpcDevice] = []
        if options.upstream or bmv2.choose_target(options.target) == "bmv2":
            wires.close()
            hops.append(await _reach_upstream(options, stack))
            target = await _take_over(hops[0], options, lost)
        else:
            stack.callback(wires.close)
            target = EmbeddedTarget(wires.transmit, spec.cpu_port, rng, queues=spec.queues)
        agent = spec.new_agent(
            target,
            rng,
            stack.enter_context(closing(_recorder(spec, options.trace))) if options.trace else None,
            on_program=on_program,
            link_drops=wires.drops if isinstance(target, EmbeddedTarget) else dict,
        )
        stack.push_async_callback(agent.close)
        if isinstance(target, EmbeddedTarget):
            for port, wire in wires.by_port.items():
                wire.listen(partial(target.receive_from_wire, port))
        elif contents := await target.contents():
            agent.adopt(*contents, await target.objects(objects.KINDS))
        if isinstance(target, UpstreamTarget) and options.stamped:
            stack.callback(asyncio.create_task(target.probe_lag()).cancel)
        if options.interfaces:
            monitor = LinkMonitor(options.interfaces, agent.set_port, options.namespace)
            stack.callback(monitor.close)
        if options.pcap:
            for name in options.interfaces.values():
                stack.enter_context(closing(Capture(name, options.pcap, options.namespace)))
        server = serving(
            agent,
            options.listen,
            options.interfaces,
            remote=options.allow_remote,
            tls=options.tls,
            stamped=options.stamped,
            counters=partial(read_counters, options.namespace),
        )
        address = await stack.enter_async_context(server)
        if spec.profile.punt.latency_ms and not (options.tls or options.allow_remote):
            # In dilated time, our own hop is the testbed's to allow for.
            ours = [GrpcDevice(address)] if dilation() == 1 else []
            agent.set_transport_delay(sum([await hop.one_way_delay() for hop in (*hops, *ours)]))
            for hop in ours:
                await hop.close()
        yield RunningSwitch(address, target.name, failure)


def _recorder(spec: SwitchSpec, folder: Path) -> Recorder:
    source = f"switch-{spec.name}"
    if not spec.in_network:  # a network's switch may be restarted, and carries on its record
        check_unused(folder, source)
    return Recorder(folder, source, may_be_killed=True)


async def _reach_upstream(options: SwitchOptions, stack: AsyncExitStack) -> GrpcDevice:
    """Open a channel to the upstream switch, or else to a BMv2 that this starts."""
    address = options.upstream or await stack.enter_async_context(
        bmv2.running_bmv2(
            options.interfaces,
            options.spec.cpu_port,
            options.namespace,
            options.spec.queues.priorities,
        )
    )
    device = GrpcDevice(address)
    stack.push_async_callback(device.close)
    return device


async def _take_over(
    device: GrpcDevice, options: SwitchOptions, on_lost: Callable[[RpcError], None]
) -> UpstreamTarget:
    """Become the primary of the switch behind `device`, and return it as a target."""
    spec = options.spec
    device_id = await find_device(device, (spec.device_id, 0, 1)) if options.upstream else 0
    if device_id is None:
        raise TcamlabError(f"{device.address} has no device {spec.device_id}: set --device-id")
    target = (
        UpstreamTarget("upstream", device, device_id, spec.cpu_port)
        if options.upstream
        else Bmv2Target(device, spec.cpu_port, spec.queues)
    )
    try:
        await target.connect(on_lost)
    except RpcError as error:
        raise TcamlabError(f"cannot take over {device.address}: {error.message}") from None
    return target
