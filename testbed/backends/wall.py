"""The in-memory network on the wall clock, with real gRPC on loopback. It needs no root."""

from tcamlab.agent.service.server import serving
from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.testbed.backends.virtual import VirtualNetwork
from tcamlab.testbed.network.addresses import reserve


class WallNetwork(VirtualNetwork):
    """A `VirtualNetwork` in real time, whose switches also serve gRPC."""

    is_real_time = True
    _transport_s = 0.0
    """What gRPC adds to a punt, which counts as part of the profile's latency."""

    def _connect(self) -> None:
        self.models_delays = dilation() > 1
        super()._connect()

    def _choose_addresses(self) -> dict[str, str]:
        return {
            name: reserve(self.topology, self.options.base_port, index, self._stack)
            for index, name in enumerate(self.topology.switches)
        }

    async def _start(self) -> None:
        await super()._start()
        for name, address in self.addresses.items():
            ports, delay_s = self.topology.interfaces(name), self._delay_s("control_delay_ms")
            server = serving(self.devices[name], address, ports, delay_s=delay_s)
            await self._stack.enter_async_context(server)

        if not self.models_delays and self.options.controller_command:
            probe = GrpcDevice(address)
            self._transport_s = await probe.one_way_delay()
            await probe.close()
            for agent in self.agents.values():
                agent.set_transport_delay(self._transport_s)

    async def _start_switch(self, name: str) -> None:
        await super()._start_switch(name)
        self.agents[name].set_transport_delay(self._transport_s)
