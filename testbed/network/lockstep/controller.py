"""A controller of the user's own, on the virtual clock."""

import asyncio
from collections.abc import Callable, Mapping
from pathlib import Path

from tcamlab.core.p4runtime.device import Device
from tcamlab.lockstep.wire import Start
from tcamlab.testbed.network.external_controller import ControllerFailed, ExternalController
from tcamlab.testbed.network.lockstep.calls import SwitchServer
from tcamlab.testbed.network.lockstep.fork_server import ForkServer, fork_server
from tcamlab.testbed.network.lockstep.process import LockstepProcess
from tcamlab.testbed.network.network_plan import NetworkPlan
from tcamlab.testbed.network.stats import ReadStats

CONNECT_S = 900
"""The model seconds that it gets to become the primary of any switch."""
COMPUTE_LIMIT_S = 20


class LockstepController(ExternalController):
    """Runs a Python `controller_command` in turns with the network."""

    def __init__(
        self,
        plan: NetworkPlan,
        addresses: Mapping[str, str],
        devices: Mapping[str, Device],
        stats: ReadStats,
    ) -> None:
        super().__init__(plan, addresses, stats)
        self._devices = devices
        self._server: ForkServer | None = None
        self._process: LockstepProcess | None = None
        self._down: set[str] = set()
        self._starts = 0

    async def stop(self) -> None:
        await super().stop()
        process, self._process = self._process, None
        if process and process.escape:
            raise process.escape

    def check(self) -> None:
        if self._process and self._process.escape:
            raise self._process.escape
        super().check()

    def check_halted(self) -> None:
        if self._process and self._process.is_halted:
            self.check()

    async def ready(self, greet: Callable[[], None] | None = None) -> None:
        process = self._process
        await super().ready(greet)
        if process:
            process.strain.is_starting = False

    def set_switch(self, name: str, up: bool) -> None:
        (self._down.discard if up else self._down.add)(name)
        if self._process:
            self._process.set_reachable(self._port(name), up)

    def _launch(self, log: Path, variables: Mapping[str, str]) -> LockstepProcess:
        options, topology = self._plan.options, self._plan.topology
        delay_s = options.stated_ms("control_delay_ms") / 1e3
        servers = {
            self._port(name): SwitchServer(self._devices[name], topology.interfaces(name), delay_s)
            for name in topology.switches
        }
        self._starts += 1
        start = Start(
            now=asyncio.get_running_loop().time(),
            seed=f"{options.seed}/controller/{self._starts}",
            variables=dict(variables),
            input=options.typed_input,
            reachable={self._port(name): name not in self._down for name in topology.switches},
            idle_ports=options.idle_ports or (),
            costs={name: ms / 1e3 for name, ms in self._plan.thinking_ms.items()},
        )
        server = self._fork_server()
        self._process = LockstepProcess(
            servers,
            self._folder,
            log,
            delay_s=delay_s,
            limit_s=options.compute_limit_s or COMPUTE_LIMIT_S,
            warn=self._warn,
        )
        self._process.start(server, start)
        return self._process

    def _never_connects(self, waited_s: float) -> str | None:
        if self._process is None or not (self._process.is_dormant or waited_s > CONNECT_S):
            return None
        how = "waits for ever" if self._process.is_dormant else f"ran for {CONNECT_S} s"
        where = self._process.survey()
        self.check()
        return f"{how} ({where})" if where else how

    def _fork_server(self) -> ForkServer:
        if self._server is None:
            try:
                self._server = self._lasting.enter_context(
                    fork_server(self._words, self._folder, self._plan.options.seed)
                )
            except OSError as error:
                reason = error.strerror or "No such file or directory"
                raise ControllerFailed(f"{self._name} could not start: {reason}") from None
        return self._server

    def _port(self, switch: str) -> int:
        return int(self._addresses[switch].rpartition(":")[2])
