"""The little gNMI that a switch needs: port state, which P4Runtime has no message for.

It serves OpenConfig's `interfaces/interface[name]/state` as Stratum does, and the agent's
statistics as JSON at `/tcamlab`.
"""

import asyncio
import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import grpc
from finsy.proto import gnmi

from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.device import PLACES_PATH, STATS_PATH, Device
from tcamlab.core.p4runtime.grpc_wire import SendQueue, interface_path

Counters = Callable[[], Mapping[str, Mapping[str, int]]]
"""A function that returns each interface's counters, by their names in OpenConfig."""

COUNTERS = tuple(
    f"{way}-{what}" for way in ("in", "out") for what in ("octets", "pkts", "errors", "discards")
)
_STATUS = "oper-status"
_LEAVES = ("name", "id", "ifindex", _STATUS, *(f"counters/{each}" for each in COUNTERS))
_LEAF_PATHS = {leaf: [elem.name for elem in interface_path("*", leaf).elem] for leaf in _LEAVES}
_ENCODINGS = (gnmi.JSON, gnmi.JSON_IETF, gnmi.PROTO)
_LEAST_INTERVAL_NS, _USUAL_INTERVAL_NS = 10**6, 10**9
_List = gnmi.SubscriptionList


class _Leaf(NamedTuple):
    port: int
    name: str


class GnmiService:
    """The read-only gNMI service of one switch."""

    def __init__(
        self,
        device: Device,
        interfaces: Mapping[int, str],
        counters: Counters,
        date_ns: Callable[[], int],
    ) -> None:
        self._date_ns = date_ns
        self._device = device
        self._interfaces = interfaces
        self._counters = counters

    async def Capabilities(self, request: object, context: Any) -> gnmi.CapabilityResponse:
        return gnmi.CapabilityResponse(
            supported_models=[gnmi.ModelData(name="openconfig-interfaces")],
            supported_encodings=_ENCODINGS,
            gNMI_version="0.10.0",
        )

    async def Get(self, request: gnmi.GetRequest, context: Any) -> gnmi.GetResponse:
        states: dict[int, bool] = {}
        (await self._device.watch_ports(states.__setitem__))()
        response = gnmi.GetResponse()
        try:
            _check_encoding(request.encoding)
            for path in request.path:
                response.notification.append(await self._get(request, path, states))
        except RpcError as error:
            await context.abort(error.code, error.message)
        return response

    async def Set(self, request: object, context: Any) -> None:
        await context.abort(Code.UNIMPLEMENTED, "everything here is read-only")

    async def Subscribe(self, requests: object, context: Any) -> None:
        if (request := await context.read()) is grpc.aio.EOF:
            return
        try:
            subscription = _Subscription(self, request)
            with suppress(grpc.aio.BaseError):  # the client hung up during a write
                await subscription.serve(self._device, context)
        except RpcError as error:
            await context.abort(error.code, error.message)

    def select(self, prefix: gnmi.Path, path: gnmi.Path) -> list[_Leaf]:
        """Return every leaf at or under a path, for each port that the path names."""
        elems = [*prefix.elem, *path.elem]
        names = [elem.name.rpartition(":")[2] for elem in elems]  # without any `module:` prefix
        leaves = [leaf for leaf, path in _LEAF_PATHS.items() if _starts_with(path, names)]
        if not leaves:
            name = "/".join(elem.name for elem in elems)
            raise RpcError(Code.UNIMPLEMENTED, f"this switch has no /{name:.200}")
        wanted = elems[1].key.get("name", "*") if len(elems) > 1 else "*"
        ports = [port for port, name in self._interfaces.items() if wanted in ("*", name)]
        return [_Leaf(port, leaf) for port in ports for leaf in leaves]

    def values(self, leaves: Iterable[_Leaf], states: Mapping[int, bool]) -> dict[_Leaf, int | str]:
        """Return the current value of each leaf. `states` says which ports are up."""
        leaves, found = list(leaves), {}
        counters = self._counters() if any("/" in leaf.name for leaf in leaves) else {}
        for leaf in leaves:
            interface = self._interfaces[leaf.port]
            status = "UP" if states.get(leaf.port) else "DOWN"
            plain: dict[str, int | str] = {"name": interface, _STATUS: status}
            counter = counters.get(interface, {}).get(leaf.name.removeprefix("counters/"), 0)
            found[leaf] = counter if "/" in leaf.name else plain.get(leaf.name, leaf.port)
        return found

    def notification(self, asked: Any, values: Mapping[_Leaf, int | str]) -> gnmi.Notification:
        """Build a notification of these values, in the encoding that the request asked for.

        Every leaf is a scalar, which each encoding gives as a typed value (section 2.2.3).
        """
        found = gnmi.Notification(timestamp=self._date_ns())
        if asked.prefix.target:
            found.prefix.target = asked.prefix.target
        for leaf, value in values.items():
            update = found.update.add(path=interface_path(self._interfaces[leaf.port], leaf.name))
            if asked.encoding == gnmi.JSON_IETF:
                is_wide = "/" in leaf.name  # RFC 7951 writes 64 bits as a string
                update.val.json_ietf_val = json.dumps(str(value) if is_wide else value).encode()
            elif isinstance(value, str):
                update.val.string_val = value
            else:
                update.val.uint_val = value
        return found

    async def _get(
        self, request: gnmi.GetRequest, path: gnmi.Path, states: Mapping[int, bool]
    ) -> gnmi.Notification:
        names = [elem.name for elem in (*request.prefix.elem, *path.elem)]
        if names in ([STATS_PATH], [STATS_PATH, PLACES_PATH]):
            ask, found = (
                getattr(self._device, names[-1], self._device.stats),
                self.notification(request, {}),
            )
            update = found.update.add(path=gnmi.Path(elem=[gnmi.PathElem(name=n) for n in names]))
            kind = "json_ietf_val" if request.encoding == gnmi.JSON_IETF else "json_val"
            setattr(update.val, kind, json.dumps(await ask()).encode())
            return found
        leaves = self.select(request.prefix, path)
        if not leaves and any(elem.key.get("name", "*") != "*" for elem in path.elem):
            raise RpcError(Code.NOT_FOUND, "this switch has no such interface")
        is_config = request.type == gnmi.GetRequest.CONFIG
        return self.notification(request, self.values([] if is_config else leaves, states))


class _Subscription:
    """One client's Subscribe call, in ONCE, POLL or STREAM mode (gNMI, section 3.5.1)."""

    def __init__(self, service: GnmiService, request: gnmi.SubscribeRequest) -> None:
        if not request.subscribe.subscription:
            raise RpcError(Code.INVALID_ARGUMENT, "the first message must list subscriptions")
        self._wanted = wanted = request.subscribe
        _check_encoding(wanted.encoding)
        for each in wanted.subscription:
            each.sample_interval, each.heartbeat_interval = (
                # No switch samples so quickly, and Stratum's clients mean milliseconds.
                given * 10**6 if given < _LEAST_INTERVAL_NS else given
                for given in (each.sample_interval, each.heartbeat_interval)
            )
        self._service = service
        self._parts = [
            (each, service.select(wanted.prefix, each.path)) for each in wanted.subscription
        ]
        self._states: dict[int, bool] = {}
        self._is_synced = False
        self._outbox: SendQueue[gnmi.SubscribeResponse] = SendQueue()

    async def serve(self, device: Device, context: Any) -> None:
        cancel, mode = await device.watch_ports(self._changed), self._wanted.mode
        self._send_all(with_values=not self._wanted.updates_only)
        self._is_synced = True
        if mode == _List.ONCE:
            self._outbox.close()
        reader = asyncio.create_task(self._read(context))
        timers = [
            asyncio.create_task(self._repeat(*p)) for p in self._parts if mode == _List.STREAM
        ]
        try:
            await self._outbox.drain(context.write)
            if reader.done() and (error := reader.result()):
                raise error
        finally:
            cancel()
            for task in (reader, *timers):
                task.cancel()

    async def _read(self, context: Any) -> RpcError | None:
        is_polled = self._wanted.mode == _List.POLL
        while (request := await context.read()) is not grpc.aio.EOF:
            if not (is_polled and request.HasField("poll")):
                self._outbox.close()
                return RpcError(Code.INVALID_ARGUMENT, "after its list, a client may only poll")
            self._send_all(with_values=not self._wanted.updates_only)
        if is_polled:
            self._outbox.close()
        return None

    async def _repeat(self, part: gnmi.Subscription, leaves: list[_Leaf]) -> None:
        """Send periodic samples and heartbeats, and poll counters, whose changes raise no event."""
        is_sampled = part.mode == gnmi.SAMPLE
        sample_ns = (
            part.sample_interval if is_sampled and part.sample_interval else _USUAL_INTERVAL_NS
        )
        looked_at = leaves if is_sampled else [leaf for leaf in leaves if "/" in leaf.name]
        beat_ns, last = part.heartbeat_interval, self._service.values(looked_at, self._states)
        now, next_sample, next_beat = 0, sample_ns, beat_ns or 1 << 80
        while looked_at or beat_ns:
            await asyncio.sleep((min(next_sample, next_beat) - now) / 1e9 / dilation())
            now = min(next_sample, next_beat)
            values = self._service.values(leaves if now == next_beat else looked_at, self._states)
            is_whole = now == next_beat or (is_sampled and not part.suppress_redundant)
            self._send({k: v for k, v in values.items() if is_whole or v != last.get(k)})
            last |= values
            if now == next_sample:
                next_sample += sample_ns
            if now == next_beat:
                next_beat += beat_ns

    def _changed(self, port: int, up: bool) -> None:
        self._states[port], leaf = up, _Leaf(port, _STATUS)
        is_streaming = self._is_synced and self._wanted.mode == _List.STREAM
        if is_streaming and any(p.mode != gnmi.SAMPLE and leaf in its for p, its in self._parts):
            self._send(self._service.values([leaf], self._states))

    def _send_all(self, *, with_values: bool) -> None:
        for _, leaves in self._parts if with_values else ():
            self._send(self._service.values(leaves, self._states))
        self._outbox.put(gnmi.SubscribeResponse(sync_response=True))

    def _send(self, values: Mapping[_Leaf, int | str]) -> None:
        if values:
            update = self._service.notification(self._wanted, values)
            self._outbox.put(gnmi.SubscribeResponse(update=update), is_packet=True)


def _check_encoding(encoding: int) -> None:
    if encoding not in _ENCODINGS:
        raise RpcError(Code.UNIMPLEMENTED, "the encodings are JSON, JSON_IETF and PROTO")


def _starts_with(path: list[str], names: list[str]) -> bool:
    """True if `names`, which may have wildcards, is a prefix of `path`."""
    return len(names) <= len(path) and all(
        given in ("*", ours) for given, ours in zip(names, path, strict=False)
    )
