"""A whole switch on the live clock: a target on real interfaces, its agent, and the gRPC server."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

from tcamlab.agent.agent import Agent
from tcamlab.agent.hardware.journal import Journal
from tcamlab.agent.linux.capture import Capture
from tcamlab.agent.linux.counters import read_counters
from tcamlab.agent.linux.netlink import LinkMonitor
from tcamlab.agent.linux.offload import without_offloads
from tcamlab.agent.linux.wire import Wires
from tcamlab.agent.service import objects
from tcamlab.agent.service.server import check_address, serving
from tcamlab.agent.targets import bmv2
from tcamlab.agent.targets.bmv2_target import Bmv2Target
from tcamlab.agent.targets.embedded import EmbeddedTarget
from tcamlab.agent.targets.queues import NO_QUEUES, QueueSpec
from tcamlab.agent.targets.target import DataPlaneLostError
from tcamlab.agent.targets.upstream import UpstreamTarget
from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.errors import RpcError, TcamlabError
from tcamlab.core.model.profile import Profile
from tcamlab.core.p4runtime.client import find_device
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.core.p4runtime.tls import Tls
from tcamlab.core.program import CPU_PORT
from tcamlab.core.record import Recorder, check_unused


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
    trace: Path | None = None
    """A folder for the record of events."""
    name: str = ""
    """In that record."""
    seed: int = 1
    shadow: bool = False
    tcam_tables: Sequence[str] = ()
    queues: QueueSpec = NO_QUEUES
    upstream: str | None = None
    """The address of a running P4Runtime switch to use as the target."""
    stamped: bool = False
    """For a testbed: say when each stream message was sent."""
    in_network: bool = False
    """For a testbed: `tcam_tables` may be another switch's."""
    taken: str = ""
    """For a testbed: what to tell a client that finds another in control."""
    on_program: Callable[[Mapping[str, Any]], None] | None = None
    """Takes the statistics as each program is loaded, in place of the warnings in the log."""
    allow_remote: bool = False
    tls: Tls | None = None


class RunningSwitch(NamedTuple):
    address: str
    target: str
    failure: asyncio.Future[TcamlabError]
    """Resolves if the target dies."""


@asynccontextmanager
async def running_switch(options: SwitchOptions) -> AsyncIterator[RunningSwitch]:
    check_address(options.listen, remote=options.allow_remote)
    if options.cpu_port in options.interfaces:
        raise TcamlabError(f"port {options.cpu_port} is the CPU port, and cannot be an interface")
    failure: asyncio.Future[TcamlabError] = asyncio.get_running_loop().create_future()

    def lost(error: RpcError) -> None:
        if not failure.done():
            failure.set_result(DataPlaneLostError(error.message))

    rng = Random(f"{options.seed}/{options.device_id}")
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
            target = EmbeddedTarget(wires.transmit, options.cpu_port, rng, queues=options.queues)
        journal, name = None, options.name or f"s{options.device_id}"
        if options.trace:
            if not options.in_network:
                check_unused(options.trace, f"switch-{name}")
            recorder = Recorder(options.trace, f"switch-{name}", may_be_killed=True)
            journal = Journal(stack.enter_context(closing(recorder)), name)
        agent = Agent(
            options.device_id,
            target,
            options.profile,
            rng,
            shadow=options.shadow,
            tcam_tables=options.tcam_tables,
            may_lack_tables=options.in_network,
            taken=options.taken,
            journal=journal,
        )
        stack.push_async_callback(agent.close)
        if tell := options.on_program:
            agent.on_program = lambda: tell(agent.stats_now())
        if isinstance(target, EmbeddedTarget):
            agent.link_drops = wires.drops
            for port, wire in wires.by_port.items():
                wire.listen(partial(target.receive_from_wire, port))
        elif contents := await target.contents():
            agent.adopt(*contents, await target.objects(objects.KINDS))
        if isinstance(target, UpstreamTarget) and options.stamped:
            stack.callback(asyncio.create_task(target.sound()).cancel)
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
        if options.profile.punt.latency_ms and not (options.tls or options.allow_remote):
            # In dilated time, our own hop is the testbed's to allow for.
            ours = [GrpcDevice(address)] if dilation() == 1 else []
            agent.set_transport_delay(sum([await hop.one_way_delay() for hop in (*hops, *ours)]))
            for hop in ours:
                await hop.close()
        yield RunningSwitch(address, target.name, failure)


async def _reach_upstream(options: SwitchOptions, stack: AsyncExitStack) -> GrpcDevice:
    address = options.upstream or await stack.enter_async_context(
        bmv2.running_bmv2(
            options.interfaces, options.cpu_port, options.namespace, options.queues.priorities
        )
    )
    device = GrpcDevice(address)
    stack.push_async_callback(device.close)
    return device


async def _take_over(
    device: GrpcDevice, options: SwitchOptions, on_lost: Callable[[RpcError], None]
) -> UpstreamTarget:
    device_id = await find_device(device, (options.device_id, 0, 1)) if options.upstream else 0
    if device_id is None:
        raise TcamlabError(f"{device.address} has no device {options.device_id}: set --device-id")
    target = (
        UpstreamTarget("upstream", device, device_id, options.cpu_port)
        if options.upstream
        else Bmv2Target(device, options.cpu_port, options.queues)
    )
    try:
        await target.connect(on_lost)
    except RpcError as error:
        raise TcamlabError(f"cannot take over {device.address}: {error.message}") from None
    return target
