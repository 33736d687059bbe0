"""Watching a switch's port states over gNMI, in any variant that the specification allows."""

import asyncio
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import grpc
from finsy.proto import gnmi

from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.errors import Code
from tcamlab.core.p4runtime.device import PortCallback
from tcamlab.core.p4runtime.grpc_wire import interface_path

_ENCODINGS = (gnmi.PROTO, gnmi.JSON_IETF, gnmi.JSON)
_PORT_NUMBER_LEAVES = ("id", "ifindex")
"""The leaves that may hold a port's P4Runtime number. Failing both, the end of its name does."""
_STATUS = "oper-status"
_RESUBSCRIBE_S = 0.2
_NOT_SERVED = (Code.UNIMPLEMENTED, Code.NOT_FOUND, Code.INVALID_ARGUMENT)


class PortWatch:
    """A gNMI subscription that reports each port's `oper-status` to a callback."""

    def __init__(self, stub: Any, callback: PortCallback) -> None:
        self.synced: asyncio.Future[grpc.aio.AioRpcError | None] = asyncio.Future()
        """Resolves to None once every port has been reported, or to the error that stops it."""
        self._stub = stub
        self._callback = callback
        self._numbers: dict[str, int] = {}

    async def run(self) -> None:
        """Subscribe, trying each encoding in turn, and subscribe again whenever that ends.

        A server may end a subscription when it likes. The next one catches up on what was missed.
        """
        encodings = list(_ENCODINGS)
        while True:
            try:
                await self._subscribe(encodings[0])
            except grpc.aio.AioRpcError as error:
                if not self.synced.done():
                    if error.code() not in _NOT_SERVED or len(encodings) == 1:
                        self.synced.set_result(error)
                        return
                    del encodings[0]
                    continue
            if not self.synced.done():
                self.synced.set_result(None)
            await asyncio.sleep(_RESUBSCRIBE_S / dilation())

    async def _subscribe(self, encoding: Any) -> None:
        self._numbers = await self._ask_numbers(encoding)
        wanted = gnmi.Subscription(path=interface_path("*", _STATUS), mode=gnmi.ON_CHANGE)
        listed = gnmi.SubscriptionList(subscription=[wanted], encoding=encoding)
        call = self._stub.Subscribe()
        try:
            with suppress(asyncio.InvalidStateError):  # it has ended, and reading will say why
                await call.write(gnmi.SubscribeRequest(subscribe=listed))
            async for reply in call:
                for name, value in _leaves([reply.update], _STATUS):
                    ending = re.search(r"\d{1,9}$", name)
                    if (port := self._numbers.get(name, ending and int(ending[0]))) is not None:
                        self._callback(port, str(value).rpartition(":")[2] == "UP")
                if reply.sync_response and not self.synced.done():
                    self.synced.set_result(None)
        finally:
            call.cancel()

    async def _ask_numbers(self, encoding: Any) -> dict[str, int]:
        for leaf in _PORT_NUMBER_LEAVES:
            request = gnmi.GetRequest(path=[interface_path("*", leaf)], encoding=encoding)
            try:
                found = _leaves((await self._stub.Get(request)).notification, leaf)
            except grpc.aio.AioRpcError as error:
                if error.code() not in _NOT_SERVED:
                    raise
                continue
            if numbers := {
                name: int(str(value)) for name, value in found if str(value).isdecimal()
            }:
                return numbers
        return {}


def _leaves(notifications: Iterable[gnmi.Notification], leaf: str) -> Iterator[tuple[str, object]]:
    """Yield each interface's name and its value of `leaf`, which is None if it was deleted."""
    for each in notifications:
        changes = [(path, None) for path in each.delete] + [(u.path, u.val) for u in each.update]
        for path, typed in changes:
            elems = [*each.prefix.elem, *path.elem]
            name = next((elem.key["name"] for elem in elems if "name" in elem.key), None)
            last, value = elems[-1].name.rpartition(":")[2] if elems else "", _python_value(typed)
            while isinstance(value, dict):  # a container, of which the leaf is a part
                inner = {key.rpartition(":")[2]: item for key, item in value.items()}
                last = leaf if leaf in inner else "state"
                value = inner.get(last, "")
            if name and (last == leaf or (typed is None and last in ("interface", "state"))):
                yield name, value


def _python_value(typed: gnmi.TypedValue | None) -> object:
    """Return a gNMI typed value as a Python value, or None if it is empty or malformed."""
    if typed is None or not (kind := typed.WhichOneof("value")):
        return None
    with suppress(ValueError):
        return json.loads(getattr(typed, kind)) if kind.startswith("json") else getattr(typed, kind)
    return None
