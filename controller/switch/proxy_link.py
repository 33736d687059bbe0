"""The controller's link to Mazu's proxy (section 5), which relays one switch's packets."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from tcamlab.core import program
from tcamlab.core.errors import RpcError
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.device import Device
from tcamlab.core.rules import Action

log = logging.getLogger(__name__)
_RETRY_S = 0.2


class Attachment(NamedTuple):
    """A switch's proxy: the device to connect to, and the port that it is attached to."""

    device: Device
    port: int
    """The switch's port that leads to the proxy."""


class ProxyLink:
    """Keeps a P4Runtime session with one switch's proxy.

    While the proxy is out of reach, the switch's own punt channel serves.
    """

    def __init__(
        self, attachment: Attachment, device_id: int, on_change: Callable[[], None]
    ) -> None:
        self.client = Client(attachment.device, device_id)
        self.port = attachment.port
        self.is_up = False
        self.tried = asyncio.Event()
        """Set once the first attempt to connect has succeeded or failed."""
        self._on_change = on_change

    @property
    def miss_action(self) -> Action:
        """The action for a table miss: send to the proxy if it is up, or else punt."""
        return program.to_proxy(self.port) if self.is_up else program.PUNT

    async def run(self) -> None:
        """Connect to the proxy, and reconnect whenever it is lost, until cancelled."""
        try:
            while True:
                lost = asyncio.Event()
                self.client.on_lost = lambda error, lost=lost: lost.set()  # type: ignore[misc]
                with suppress(RpcError):
                    await self.client.load_schema()
                    await self.client.become_primary()
                    self._record_state(True)
                    await lost.wait()
                    log.warning("lost the proxy of device %d", self.client.device_id)
                self.client.close()
                self._record_state(False)
                await asyncio.sleep(_RETRY_S)
        finally:
            self.client.close()

    def _record_state(self, up: bool) -> None:
        changed, self.is_up = up != self.is_up, up
        self.tried.set()
        if changed:
            self._on_change()
