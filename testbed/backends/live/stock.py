"""BMv2 as it comes, with no agent, as the baseline that the hardware model is compared with."""

from collections.abc import Sequence

from tcamlab.agent.targets.bmv2 import running_bmv2
from tcamlab.controller import App
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.core.ports import CPU_PORT
from tcamlab.testbed.backends.live.network import LiveNetwork
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.topo.model import Topology


class StockNetwork(LiveNetwork):
    """A live network whose controller talks to BMv2 itself."""

    def __init__(
        self,
        options: NetworkOptions,
        topology: Topology | None = None,
        apps: Sequence[App] | None = None,
        *,
        target: str,
    ) -> None:
        super().__init__(
            options.model_copy(update={"profile": "ideal"}), topology, apps, target=target
        )
        self.topology.switches = dict.fromkeys(self.topology.switches, 0)

    async def _start_switches(self) -> None:
        for name in self.topology.ports:
            interfaces = self.topology.interfaces(name)
            process = running_bmv2(interfaces, CPU_PORT, self.cabling.pid(name))
            self.devices[name] = device = GrpcDevice(await self._stack.enter_async_context(process))
            self._stack.push_async_callback(device.close)
