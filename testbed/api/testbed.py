"""A running network for plain, blocking code such as a test."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping
from contextlib import ExitStack
from typing import Any, Self, TypeVar, cast, get_args

from tcamlab.controller import ControllerOptions, Rule
from tcamlab.controller.switch.owners import unsigned
from tcamlab.core.clock.virtual_loop import VirtualLoop
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.p4runtime.client import Client
from tcamlab.testbed.backends import dilation
from tcamlab.testbed.backends.background import BackgroundNetwork
from tcamlab.testbed.backends.factory import new_network
from tcamlab.testbed.backends.virtual import VirtualNetwork
from tcamlab.testbed.network.network import Network
from tcamlab.testbed.network.options import Clock, NetworkOptions
from tcamlab.testbed.traffic.pings import Pinger

T = TypeVar("T")


class Testbed:
    """`with Testbed(topo="ring:4", routing="fabric") as net:`. Settings are named as the flags of
    `tcamlab run`, with `controller=None` for switches alone. Virtual time passes only in calls."""

    __test__ = False

    def __init__(self, clock: Clock = "virtual", **settings: Any) -> None:
        ours = {
            k: settings.pop(k)
            for k in list(settings)
            if k in ControllerOptions.model_fields.keys() - {"seed"}
        }
        settings.setdefault("controller", ControllerOptions.check(ours, "Testbed"))
        if clock == "virtual" and settings.get("controller_command"):
            clock = "wall"
        if "dilate" in settings:
            settings["dilate"] = dilation.parse(settings["dilate"])
            if clock == "virtual":
                raise TcamlabError("dilate slows the live clock, and this is the virtual one")
        self._options = NetworkOptions.check(settings, "Testbed")
        self._clock = clock
        if clock not in get_args(Clock):
            raise TcamlabError(unknown("clock", clock, get_args(Clock)))
        self._stack = ExitStack()
        self._pinger: Pinger | None = None
        self._network: Network
        self._call: Callable[[Coroutine[Any, Any, Any]], Any]
        self.addresses: Mapping[str, str] = {}
        """On the wall or the live clock: where each switch serves P4Runtime."""

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self._clock != "virtual":
                self._network = new_network(self._clock, self._options)
                self._call = stack.enter_context(BackgroundNetwork(self._network)).call
                self.addresses = self._network.addresses
            else:
                self._call = stack.enter_context(asyncio.Runner(loop_factory=VirtualLoop)).run
                self._network = self._call(self._start_virtual())
                stack.callback(lambda: self._call(self._network.__aexit__()))
            if self._network.options.controller:
                self._call(self._network.announce_hosts())
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def hosts(self) -> Mapping[str, str]:
        """Each host's IPv4 address."""
        return {name: host.ip for name, host in self._network.topology.hosts.items()}

    @property
    def switches(self) -> Mapping[str, int]:
        """Each switch's device id."""
        return dict(self._network.topology.switches)

    def ping(self, source: str, target: str, timeout_s: float = 5) -> float | None:
        """The round trip of a datagram in milliseconds, or None if it was lost."""

        async def ping() -> float | None:
            self._pinger = self._pinger or Pinger(self._network)
            return await self._pinger.ping(source, target, timeout_s)

        for name in (source, target):
            self._network.topology.host(name)
        return self._do(ping())

    def sleep(self, seconds: float) -> None:
        self._do(asyncio.sleep(seconds))

    def settle(self) -> None:
        """Wait until the controller has nothing left to do."""
        self._do(self._network.settle(0.3))

    def set_link(self, a: str, b: str, *, up: bool) -> None:
        self._do(self._network.set_link(a, b, up))

    def set_switch(self, name: str, *, up: bool) -> None:
        self._do(self._network.set_switch(name, up))

    def move_host(self, host: str, switch: str) -> None:
        self._do(self._network.move_host(host, switch))

    def restart_controller(self, downtime_s: float = 0) -> None:
        self._do(self._network.restart_controller(downtime_s))

    def rules(self, switch: str) -> list[Rule]:
        """As the switch itself reports them."""

        async def read() -> list[Rule]:
            device_id = self.switches[self._network.topology.switch(switch)]
            client = Client(self._network.devices[switch], device_id)
            if await client.load_schema() is None:
                return []
            return [unsigned(entry.rule).rule for entry in await client.read()]

        return self._do(read())

    def stats(self) -> Mapping[str, Mapping[str, Any]]:
        """Of each switch that answers."""
        return self._do(self._network.stats())

    def _do(self, work: Coroutine[Any, Any, T]) -> T:
        return cast(T, self._call(work))

    async def _start_virtual(self) -> Network:
        return await VirtualNetwork(self._options).__aenter__()
