"""The little gNMI that a switch needs: port state, which P4Runtime has no message for.

It serves OpenConfig's `interfaces/interface[name]/state` as Stratum does, and the agent's
statistics as JSON at `/tcamlab`.
"""

import json
import time
from collections.abc import Iterable, Mapping
from typing import Any

import grpc
from finsy.proto import gnmi

from tcamlab.core.errors import Code
from tcamlab.core.p4runtime.device import PLACES_PATH, STATS_PATH, Device
from tcamlab.core.p4runtime.grpc_wire import Outbox, interface_path

_LEAVES = ("name", "id", "ifindex", "oper-status")


class GnmiService:
    def __init__(self, device: Device, interfaces: Mapping[int, str]) -> None:
        self._device = device
        self._interfaces = interfaces

    async def Capabilities(self, request: object, context: Any) -> gnmi.CapabilityResponse:
        return gnmi.CapabilityResponse(
            supported_models=[gnmi.ModelData(name="openconfig-interfaces")],
            supported_encodings=[gnmi.JSON, gnmi.PROTO],
            gNMI_version="0.10.0",
        )

    async def Get(self, request: gnmi.GetRequest, context: Any) -> gnmi.GetResponse:
        states: dict[int, bool] = {}
        (await self._device.watch_ports(states.__setitem__))()
        response = gnmi.GetResponse()
        for path in request.path:
            names = [elem.name for elem in path.elem]
            if names in ([STATS_PATH], [STATS_PATH, PLACES_PATH]):
                ask = getattr(self._device, names[-1], self._device.stats)
                stats = json.dumps(await ask()).encode()
                update = gnmi.Update(path=path, val=gnmi.TypedValue(json_val=stats))
                response.notification.add(timestamp=time.time_ns(), update=[update])
                continue
            for port, leaf in await self._select(request.prefix, [path], context):
                response.notification.append(self._report(port, leaf, states.get(port, False)))
        return response

    async def Set(self, request: object, context: Any) -> None:
        await context.abort(Code.UNIMPLEMENTED, "everything here is read-only")

    async def Subscribe(self, requests: object, context: Any) -> None:
        request = await context.read()
        if request is grpc.aio.EOF:
            return
        wanted = request.subscribe
        if wanted.mode == wanted.POLL or any(s.mode == gnmi.SAMPLE for s in wanted.subscription):
            await context.abort(Code.UNIMPLEMENTED, "subscribe with ON_CHANGE or ONCE")
        leaves = await self._select(wanted.prefix, (s.path for s in wanted.subscription), context)
        outbox: Outbox[gnmi.SubscribeResponse] = Outbox()
        synced = False

        def report(changed: int, up: bool) -> None:
            for port, leaf in leaves:
                if port == changed and (
                    leaf == "oper-status" if synced else not wanted.updates_only
                ):
                    outbox.put(gnmi.SubscribeResponse(update=self._report(port, leaf, up)))

        cancel = await self._device.watch_ports(report)
        synced = True
        outbox.put(gnmi.SubscribeResponse(sync_response=True))
        if wanted.mode == wanted.ONCE:
            outbox.close()
        try:
            await outbox.drain(context.write)
        except grpc.aio.BaseError:  # the client hung up during a write
            pass
        finally:
            cancel()

    async def _select(
        self, prefix: gnmi.Path, paths: Iterable[gnmi.Path], context: Any
    ) -> list[tuple[int, str]]:
        """The port and leaf of everything at or under the paths."""
        selected = []
        for path in paths:
            elems = [*prefix.elem, *path.elem]
            leaves = [leaf for leaf in _LEAVES if _begins(interface_path("*", leaf), elems)]
            if not leaves:
                name = "/".join(elem.name for elem in elems)
                await context.abort(Code.NOT_FOUND, f"this switch has no /{name}")
            wanted = elems[1].key.get("name", "*") if len(elems) > 1 else "*"
            ports = [port for port, name in self._interfaces.items() if wanted in ("*", name)]
            selected += [(port, leaf) for port in ports for leaf in leaves]
        return selected

    def _report(self, port: int, leaf: str, up: bool) -> gnmi.Notification:
        name = self._interfaces[port]
        if leaf in ("id", "ifindex"):
            value = gnmi.TypedValue(uint_val=port)
        else:
            value = gnmi.TypedValue(string_val=name if leaf == "name" else "UP" if up else "DOWN")
        update = gnmi.Update(path=interface_path(name, leaf), val=value)
        return gnmi.Notification(timestamp=time.time_ns(), update=[update])


def _begins(path: gnmi.Path, elems: list[gnmi.PathElem]) -> bool:
    return len(elems) <= len(path.elem) and all(
        given.name in ("*", ours.name) for given, ours in zip(elems, path.elem, strict=False)
    )
