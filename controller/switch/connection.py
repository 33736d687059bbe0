"""The controller's hold on one switch: connecting, taking stock, and coming back after a loss."""

import asyncio
import logging
import zlib
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from tcamlab.controller.switch.proxy_link import Attachment, ProxyLink
from tcamlab.controller.switch.writer import Writer
from tcamlab.controller.view import EditableView
from tcamlab.core import program
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.model.profile import Profile
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.device import Device

log = logging.getLogger(__name__)

_RETRY_S = 0.2


class Switch(NamedTuple):
    """A switch to control."""

    name: str
    device: Device
    device_id: int
    profile: Profile
    """What planners predict its costs by."""
    proxy: Attachment | None = None


class Connection:
    def __init__(
        self, switch: Switch, model: EditableView, tasks: Tasks, on_change: Callable[[], None]
    ) -> None:
        self.name = switch.name
        self.client = Client(switch.device, switch.device_id)
        self.writer = Writer(switch.name, self.client, model, tasks)
        self.on_synced: Callable[[], None] = lambda: None
        self.first_try: asyncio.Future[RpcError | None] = asyncio.get_running_loop().create_future()
        self._model = model
        self._on_change = on_change
        self._reported: tuple[object, ...] = ()
        self.proxy = switch.proxy and ProxyLink(switch.proxy, switch.device_id, self._route_misses)

    def packet_out(self, port: int, frame: bytes) -> bool:
        way = self.proxy.client if self.proxy and self.proxy.is_up else self.client
        return self.client.is_primary and way.packet_out(port, frame)

    async def run(self) -> None:
        """Keep control of the switch for as long as the controller runs."""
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
                    self.writer.abandon(error)
                    if error.code is Code.ALREADY_EXISTS:
                        continue  # it still forwards, and is ours again when the other leaves
                    self.client.close()
                    if self._model.is_connected(self.name):
                        self._model.change(self._model.set_connected, self.name, False)
                        self._on_change()
                    await asyncio.sleep(_RETRY_S)
        finally:
            self.client.close()

    async def _control(self) -> None:
        """Take the switch over, and raise the error with which that ends."""
        client, model = self.client, self._model
        lost: asyncio.Future[RpcError] = asyncio.get_running_loop().create_future()
        client.on_lost = lambda error: None if lost.done() else lost.set_result(error)
        await client.become_primary(wait_turn=self.first_try.done())
        rules = []
        # A switch that already runs our program keeps its rules, and its flows are not disturbed.
        if await client.load_schema() == _cookie():
            rules = [entry.rule for entry in await client.read(defaults=True)]
        else:
            await client.set_pipeline(program.pipeline(), _cookie())
        model.change(model.replace_rules, self.name, rules)
        self.on_synced()
        if self.proxy:
            await self.proxy.tried.wait()
        self._route_misses()
        try:
            stop_watching = await client.device.watch_ports(self._port_changed)
        except RpcError as error:
            if error.code is not Code.UNIMPLEMENTED:
                raise
            log.warning("%s serves no gNMI, so its port failures go unseen", self.name)
            stop_watching = None
        try:
            model.change(model.set_connected, self.name, True)
            self._on_change()
            self._reported = ()
            if self.first_try.done():
                log.warning("%s is back, with %d rules", self.name, len(model.tables[self.name]))
            else:
                self.first_try.set_result(None)
            raise await lost
        finally:
            if stop_watching:
                stop_watching()

    def _route_misses(self) -> None:
        """Send them to the proxy if there is one. An earlier controller may have done so too."""
        table = self._model.tables[self.name]
        if self.client.is_primary and (
            self.proxy or table.default(program.TABLE).name == "to_proxy"
        ):
            versions = table.default(program.SETTINGS).args[0]
            port = self.proxy.port if self.proxy else program.CPU_PORT
            miss = self.proxy.miss_action if self.proxy else program.PUNT
            for rule in (program.settings(versions, port), program.default(miss)):
                self.writer.install(rule, lambda error: None)
            self._on_change()

    def _port_changed(self, port: int, up: bool) -> None:
        if self.proxy and port == self.proxy.port:
            return
        version = self._model.topology_version
        self._model.change(self._model.set_port, self.name, port, up)
        if self._model.topology_version != version:
            self._on_change()


@cache
def _cookie() -> int:
    return zlib.crc32(program.pipeline().device_config)
