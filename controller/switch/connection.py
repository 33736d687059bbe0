"""The connection to one switch: becoming primary, reading its rules, and reconnecting."""

import asyncio
import logging
import zlib
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

from finsy.proto import p4r

from tcamlab.controller.switch.proxy_link import Attachment, ProxyLink
from tcamlab.controller.switch.write_path import WritePath, WritePathParts
from tcamlab.controller.view.network import EditableView
from tcamlab.controller.view.owners import NOBODY
from tcamlab.core import program
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import Code, RpcError, TcamlabError
from tcamlab.core.model.profile import Profile
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.device import Device
from tcamlab.core.ports import CPU_PORT

log = logging.getLogger(__name__)

_RETRY_S = 0.2
_EARLIER_COOKIES = (0x63EEACD,)  # release 0.1


class Switch(NamedTuple):
    """A switch to control."""

    name: str
    device: Device
    device_id: int
    profile: Profile
    """The profile by which planners predict the switch's costs."""
    proxy: Attachment | None = None


class Connection:
    """Keeps control of one switch, and passes on its packet-ins and port events."""

    def __init__(
        self,
        switch: Switch,
        view: EditableView,
        parts: WritePathParts,
        tables: frozenset[str],
        tasks: Tasks,
        on_packet: Callable[[str, int, bytes], None],
        on_change: Callable[[], None],
    ) -> None:
        """Create the switch's client and write path, without connecting yet.

        `tables` are the P4 tables that the apps need. `on_packet` takes a switch, port and frame.
        """
        self.name = switch.name
        self.first_try: asyncio.Future[RpcError | None] = asyncio.get_running_loop().create_future()
        """The result of the first attempt to take control: its error, or None."""
        self._client = client = Client(switch.device, switch.device_id)
        self.path = WritePath(switch.name, client, view, parts, tasks)
        self._view = view
        self._tables = tables
        self._tasks = tasks
        self._on_packet = on_packet
        self._on_change = on_change
        self._reported: tuple[object, ...] = ()
        self._proxy = switch.proxy and ProxyLink(
            switch.proxy, switch.device_id, self._route_misses_later
        )
        client.on_idle = self.path.on_idle
        for each in (client, *([self._proxy.client] if self._proxy else [])):
            each.on_packet = partial(self._packet_in, each)

    def packet_out(self, port: int, frame: bytes) -> bool:
        """Send a frame out of a port, through the proxy if it is up. False if it was not sent."""
        client = self._proxy.client if self._proxy and self._proxy.is_up else self._client
        return self.path.is_open and client.packet_out(port, frame)

    async def run(self) -> None:
        """Keep control of the switch for as long as the controller runs."""
        if self._proxy:
            self._tasks.spawn(self._proxy.run())
        try:
            while True:
                try:
                    await self._control()
                except RpcError as error:
                    if not self.first_try.done():
                        self.first_try.set_result(error)
                    elif error.args != self._reported:
                        log.warning("lost control of %s: %s", self.name, error.message)
                    self._reported = error.args
                    self.path.close(error)
                    if error.code is Code.ALREADY_EXISTS:
                        continue  # another client is primary: the switch forwards, and we wait
                    self._client.close()
                    if self._view.is_connected(self.name):
                        self._view.change(self._view.set_connected, self.name, False)
                        self._on_change()
                    await asyncio.sleep(_RETRY_S)
        finally:
            if not self.first_try.done():  # or whoever starts us would wait for ever
                self.first_try.set_result(RpcError(Code.INTERNAL, "its connection failed"))
            self.path.close(RpcError(Code.UNAVAILABLE, "the controller has stopped"))
            self._client.close()

    async def _control(self) -> None:
        """Take control of the switch, and raise the error with which that control ends."""
        client, view = self._client, self._view
        lost: asyncio.Future[RpcError] = asyncio.get_running_loop().create_future()
        client.on_lost = lambda error: None if lost.done() else lost.set_result(error)
        await client.become_primary(wait_turn=self.first_try.done())
        await self._load_program_and_rules()
        if self._proxy:
            await self._proxy.tried.wait()
        await self._route_misses()
        try:
            stop_watching = await client.device.watch_ports(self._port_changed)
        except RpcError as error:
            if error.code not in (Code.UNIMPLEMENTED, Code.NOT_FOUND, Code.INVALID_ARGUMENT):
                raise
            log.warning("%s serves no gNMI, so its port failures go unseen", self.name)
            stop_watching = None
        try:
            view.change(view.set_connected, self.name, True)
            self._on_change()
            self._reported = ()
            if self.first_try.done():
                log.warning("%s is back, with %d rules", self.name, len(view.tables[self.name]))
            else:
                self.first_try.set_result(None)
            raise await lost
        finally:
            if stop_watching:
                stop_watching()

    async def _load_program_and_rules(self) -> None:
        """Read the switch's rules, load our program if need be, and open the write path.

        A switch that already runs our program keeps its rules, and its flows go undisturbed. So
        does one with an earlier release's, if that has the tables that our apps need. If not, it
        gets ours, and its rules are written back.
        """
        client, rules = self._client, []
        if (cookie := await client.load_schema()) in (_cookie(), *_EARLIER_COOKIES):
            rules = [entry.rule for entry in await client.read(defaults=True)]
            data_plane = self._view.profiles[self.name].data_plane
            if data_plane.trails:  # some rules may not have reached the data plane yet
                await asyncio.sleep(
                    (data_plane.lag_ms + len(rules) * data_plane.per_rule_ms) / 1000
                )
        if cookie != _cookie() and not (rules and self._tables <= client.schema.tables.keys()):
            await client.set_pipeline(program.pipeline(), _cookie())
            self.path.open(())
            self.path.carry_over(rules)
        else:
            self.path.open(rules)

    async def _route_misses(self) -> None:
        """Point table misses at the proxy if it is up, or else at the CPU port.

        Even with no proxy, an earlier controller may have left them pointing at one.
        """
        table, proxy = self._view.tables[self.name], self._proxy
        if not self.path.is_open or not (proxy or table.default(program.TABLE).name == "to_proxy"):
            return
        versions = table.default(program.SETTINGS).args[0]
        port = proxy.port if proxy else CPU_PORT
        miss = proxy.miss_action if proxy else program.PUNT
        results: asyncio.Queue[TcamlabError | None] = asyncio.Queue()
        for rule in (program.settings(versions, port), program.default(miss)):
            self.path.install(rule, NOBODY, results.put_nowait)
        if any([await results.get(), await results.get()]):
            self._route_misses_later(_RETRY_S)
        self._on_change()

    def _route_misses_later(self, delay_s: float = 0) -> None:
        async def later() -> None:
            await asyncio.sleep(delay_s)
            await self._route_misses()

        self._tasks.spawn(later())

    def _packet_in(self, client: Client, packet: p4r.PacketIn) -> None:
        port = client.ingress_port(packet) if self._view.is_connected(self.name) else 0
        self._on_packet(self.name, port, packet.payload)

    def _port_changed(self, port: int, up: bool) -> None:
        if self._proxy and port == self._proxy.port:
            return
        version = self._view.topology_version
        self._view.change(self._view.set_port, self.name, port, up)
        if self._view.topology_version != version:
            self._on_change()


@cache
def _cookie() -> int:
    """Return the pipeline cookie by which a switch that runs our program is recognised."""
    return zlib.crc32(program.pipeline().device_config)
