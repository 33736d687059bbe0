"""The setup that Maestro's experiments share: our learning switch, under the load generator."""

from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import Field

from tcamlab.agent.service.server import serving
from tcamlab.controller import ControllerOptions
from tcamlab.controller.controller import Controller
from tcamlab.controller.switch.connection import Switch
from tcamlab.core.clock.live_loop import dilation, timer_lag
from tcamlab.core.model.profile import load_profile
from tcamlab.core.p4runtime.device import Device
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.testbed.network.channel import DelayedChannel, delayed
from tcamlab.testbed.network.lag import Lags
from tcamlab.testbed.network.options import STATED_MS, Delay
from tcamlab.testbed.runner.case import Case, Seconds
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.traffic.loadgen import PORTS, LoadGenerator

_FLOWS = 16  # few, so that a long run measures dispatch and not the growth of tables


class LoadCase(Case):
    """The settings of the load and the controller that Maestro's experiments share."""

    load: Annotated[float, Field(gt=0, le=100)] = 2
    """The offered rate, as a multiple of the controller's capacity."""
    rates: Literal["uniform", "skewed"] = "skewed"
    switches: Annotated[int, Field(ge=1, le=2000)] = 79
    workers: Annotated[int, Field(ge=1, le=64)] = 1
    batch_cost_ms: Delay = STATED_MS["batch_cost_ms"]
    """A worker's service time for each batch."""
    request_cost_ms: Annotated[float, Field(ge=0.001, le=1000)] = STATED_MS["request_cost_ms"]
    """A worker's service time for each request. With `workers`, it sets the capacity."""
    delay_bound_ms: Annotated[float, Field(gt=0, le=10_000)] = 3
    duration_s: Seconds = 0.5

    @property
    def capacity(self) -> float:
        """The most requests a second that the workers serve, ignoring each batch's fixed cost."""
        return self.workers * 1000 / self.request_cost_ms


@asynccontextmanager
async def under_load(
    case: LoadCase, lab: Lab, chosen: Mapping[str, Any]
) -> AsyncIterator[tuple[LoadGenerator, Controller]]:
    """Start a load generator and a controller connected to it, and yield both.

    `chosen` overrides the controller's options.
    """
    shared = {"workers", "batch_cost_ms", "request_cost_ms", "delay_bound_ms"}
    values = {"apps": ["learning"], "timeouts": "static:1h", **case.model_dump(include=shared)}
    options = ControllerOptions.check({**values, **chosen}, "bad setting")
    generator = LoadGenerator(case.switches, _FLOWS)
    async with AsyncExitStack() as stack:
        devices: list[Device] = []
        delay_s = lab.options(case).stated_ms("control_delay_ms") / 1000
        if lab.mode.clock.is_real_time:
            address = await stack.enter_async_context(serving(generator, "127.0.0.1:0", PORTS))
            for _ in generator.device_ids:
                remote = GrpcDevice(address)
                stack.push_async_callback(remote.close)
                devices.append(await delayed(remote, delay_s) if dilation() > 1 else remote)
        else:
            channel = DelayedChannel(delay_s)
            channel.plug(generator)
            devices = [channel] * len(generator.device_ids)
        switches = [
            Switch(f"s{number}", device, number, load_profile("ideal"))
            for number, device in zip(generator.device_ids, devices, strict=True)
        ]
        controller = await stack.enter_async_context(Controller(switches, options, links=[]))
        async with lab.watching(partial(_lag_of, controller)):
            yield generator, controller


async def _lag_of(controller: Controller) -> Lags:
    return {"source": [timer_lag().summary()], "controller": [controller.stats()["lag"]]}
