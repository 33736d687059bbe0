"""A running network for plain, blocking code such as a test."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping
from contextlib import ExitStack
from typing import Any, Self, TypeVar, cast

from tcamlab.controller import ControllerOptions, Rule
from tcamlab.controller.view.owners import split_owner
from tcamlab.core.clock.virtual_loop import VirtualLoop
from tcamlab.core.p4runtime.client import Client
from tcamlab.testbed.backends.background import BackgroundNetwork
from tcamlab.testbed.backends.factory import new_network
from tcamlab.testbed.backends.mode import DEFAULT_CLOCK, ClockName, RunMode
from tcamlab.testbed.network.network import Network
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.traffic.pings import Pinger

T = TypeVar("T")


class Testbed:
    """A network that runs inside a `with` block, for tests and scripts.

    Write `with Testbed(topo="ring:4", routing="fabric") as net:`. Settings are named as the flags
    of `tcamlab run`, with `controller=None` for switches alone. Virtual time passes only in calls.
    """

    __test__ = False

    def __init__(self, clock: ClockName = DEFAULT_CLOCK, **settings: Any) -> None:
        ours = {
            k: settings.pop(k)
            for k in list(settings)
            if k in ControllerOptions.model_fields.keys() - {"seed"}
        }
        settings.setdefault("controller", ControllerOptions.check(ours, "Testbed"))
        target, dilate = settings.pop("target", "auto"), settings.pop("dilate", None)
        self._options = NetworkOptions.check(settings, "Testbed")
        self._mode = RunMode.resolve(
            clock,
            target,
            dilate,
            runs_a_command=self._options.controller_command is not None,
            captures=self._options.pcap is not None,
        )
        self._stack = ExitStack()
        self._pinger: Pinger | None = None
        self._network: Network
        self._call: Callable[[Coroutine[Any, Any, Any]], Any]
        self.addresses: Mapping[str, str] = {}
        """Where each switch serves P4Runtime, on the wall or the live clock."""

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._network = new_network(self._mode, self._options)
            if self._mode.clock.is_real_time:
                self._call = stack.enter_context(BackgroundNetwork(self._network, self._mode)).call
                self.addresses = self._network.addresses
            else:
                self._call = stack.enter_context(asyncio.Runner(loop_factory=VirtualLoop)).run
                self._call(self._network.__aenter__())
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
        """Return the round trip of a datagram in milliseconds, or None if it was lost."""

        async def ping() -> float | None:
            self._pinger = self._pinger or Pinger(self._network)
            return await self._pinger.ping(source, target, timeout_s)

        for name in (source, target):
            self._network.topology.host(name)
        return self._do(ping())

    def sleep(self, seconds: float) -> None:
        """Let the network run for this long, in model time."""
        self._do(asyncio.sleep(seconds))

    def settle(self) -> None:
        """Wait until the controller has nothing left to do."""
        self._do(self._network.settle(0.3))

    def set_link(self, a: str, b: str, *, up: bool) -> None:
        """Fail or restore every link between two switches."""
        self._do(self._network.set_link(a, b, up))

    def set_switch(self, name: str, *, up: bool) -> None:
        """Kill a switch, or bring it back with empty tables."""
        self._do(self._network.set_switch(name, up))

    def move_host(self, host: str, switch: str) -> None:
        """Plug a host into a spare port of another edge switch."""
        self._do(self._network.move_host(host, switch))

    def restart_controller(self, downtime_s: float = 0) -> None:
        """Replace the controller by one that remembers nothing."""
        self._do(self._network.restart_controller(downtime_s))

    def rules(self, switch: str) -> list[Rule]:
        """Return a switch's rules, as the switch itself reports them."""

        async def read() -> list[Rule]:
            device_id = self.switches[self._network.topology.switch(switch)]
            client = Client(self._network.devices[switch], device_id)
            if await client.load_schema() is None:
                return []
            return [split_owner(entry.rule).rule for entry in await client.read()]

        return self._do(read())

    def stats(self) -> Mapping[str, Mapping[str, Any]]:
        """Return the statistics of each switch that answers."""
        return self._do(self._network.stats())

    def _do(self, work: Coroutine[Any, Any, T]) -> T:
        result = cast(T, self._call(work))
        if external := self._network.control.external:
            external.check_halted()
        return result
