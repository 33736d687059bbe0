"""The target for a BMv2 that the agent has started, with a `Bmv2Patch` if the program needs one."""

import asyncio
import secrets
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from finsy.proto import p4r

from tcamlab.agent.targets import cpu_port
from tcamlab.agent.targets.bmv2_idle_sweep import disable_idle_sweep
from tcamlab.agent.targets.bmv2_patch import DROP_PORT, DROPPED, LIMITS, Bmv2Patch, Shim, ShimKind
from tcamlab.agent.targets.externs import cell_value, select_cells, show_cell
from tcamlab.agent.targets.queues import NO_QUEUES, EgressQueues, QueueSpec, QueueStay
from tcamlab.agent.targets.slow_meters import SlowMeters
from tcamlab.agent.targets.upstream import UpstreamTarget
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime import extras
from tcamlab.core.p4runtime.codec import invalid
from tcamlab.core.p4runtime.device import Device
from tcamlab.core.p4runtime.extras import MAX_PRIORITIES
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.rules import Rule

_WINDOW = 32
"""The most register accesses in flight: half of what BMv2's queue to the CPU port holds."""
_TRIES, _TIMEOUT_S = 3, 2.0
_COUNT_AFTER_S = 0.05
_PRIMITIVES = frozenset(
    """_jump _jump_if_zero add add_header add_header_fast add_to_field assert assign assign_VL
    assign_header assign_header_stack assign_union assign_union_stack assume bit_and bit_or bit_xor
    clone_egress_pkt_to_egress clone_ingress_pkt_to_egress copy_header count drop execute_meter exit
    generate_digest log_msg mark_to_drop modify_field modify_field_rng_uniform
    modify_field_with_hash_based_offset no_op pop push recirculate register_read register_write
    remove_header resubmit shift_left shift_right subtract subtract_from_field truncate""".split()  # noqa: SIM905
)


class Bmv2Target(UpstreamTarget):
    """A `Target` for our own BMv2, which adds registers, queues and diverted misses by a patch."""

    def __init__(self, device: Device, cpu: int, queues: QueueSpec = NO_QUEUES) -> None:
        super().__init__("bmv2", device, 0, cpu)
        self.on_miss: Callable[[int, bytes, float], None] = lambda port, frame, arrived: None
        """Called with the port, original frame and time of each miss in a diverted table."""
        self._spec = queues
        self._patch: Bmv2Patch | None = None
        self._queues: EgressQueues[bytes] | None = None
        self._meters = SlowMeters(super().write_other)
        self._pending_accesses: dict[tuple[int, int, int], asyncio.Future[int]] = {}
        self._counting: asyncio.TimerHandle | None = None
        self._full_in_bmv2 = self._full_in_agent = 0

    async def verify(self, pipeline: Pipeline) -> None:
        """Refuse a program with a primitive that BMv2 lacks, and then have BMv2 verify it.

        BMv2's own check does not look into the JSON, and some faults there kill it.
        """
        if not pipeline.program.get("extern_instances"):
            for op in sorted(pipeline.primitives - _PRIMITIVES):
                raise invalid(f"BMv2 has no primitive {op!r}")
        await super().verify(pipeline)

    async def load(self, pipeline: Pipeline, diverted: Collection[str] = ()) -> Sequence[Rule]:
        self.stop("pipeline_change")
        self._schema, self._patch = pipeline.schema, None
        self._full_in_agent, self._full_in_bmv2 = self._full_in_agent + self._full_in_bmv2, 0
        has_queues = self._spec.matter_to(pipeline)
        if not (diverted or has_queues or pipeline.p4info.registers):
            return await super().load(pipeline)
        self._patch = Bmv2Patch(
            pipeline, secrets.token_bytes(8), self.cpu_port, diverted, has_queues
        )
        rules = await super().load(self._patch.pipeline)
        if has_queues:
            self._queues = EgressQueues(self._spec, True, self._release)
            await self._set_limits(self._queues.depths())
        return rules

    def stop(self, cause: str) -> None:
        self._meters.clear()
        if self._queues:
            self._queues.clear()
        if self._counting:
            self._counting.cancel()
        self._queues = self._counting = None

    def emit(self, port: int, frame: bytes) -> bool:
        """Send a frame out of a port, bypassing the program. False if it was dropped."""
        return self._send_down(Shim(ShimKind.EMIT, port=port), frame)

    def packet_out(self, packet: p4r.PacketOut) -> bool:
        if self._patch:
            packet = p4r.PacketOut(payload=cpu_port.from_packet_out(self._schema, packet))
        return super().packet_out(packet)

    def drops(self) -> Mapping[str, int]:
        return {"queue_full": self._full_in_agent + self._full_in_bmv2}

    async def write_other(self, update: p4r.Update) -> None:
        match extras.unwrap(update.entity):
            case extras.QueueLimits() as limits:
                if self._queues is None:
                    raise _needs_engine("limit the queues of this program once it is loaded")
                self._queues.limit(limits)
                await self._set_limits(self._queues.depths(limits.port))
            case extras.CrcParameters():
                raise _needs_engine("set a CRC's parameters")
            case extras.MeterRates() as rates:
                await self._meters.write(rates)
            case None if update.entity.HasField("register_entry"):
                await self._write_register(update)
            case None if update.entity.HasField("value_set_entry"):
                raise _needs_engine("write a value set")
            case None if _cuts_clones(update.entity):
                raise _needs_engine("cut a clone")
            case None:
                self._meters.forget(update.entity)
                await super().write_other(update)

    async def read_other(self, entity: p4r.Entity) -> list[p4r.Entity]:
        if entity.HasField("value_set_entry"):
            raise _needs_engine("read a value set")
        if not entity.HasField("register_entry"):
            return await super().read_other(entity)
        found = []
        for declared, indexes in select_cells(self._schema, "register", entity.register_entry):
            values = await self._access(
                ShimKind.READ, declared.preamble.name, dict.fromkeys(indexes, 0)
            )
            for index, value in zip(indexes, values, strict=True):
                found.append(show_cell("register", declared, index, value))
        return found

    def _to_send(self, pipeline: Pipeline) -> Pipeline:
        return disable_idle_sweep(super()._to_send(pipeline))

    async def _write_register(self, update: p4r.Update) -> None:
        entry = update.entity.register_entry
        if update.type != p4r.Update.MODIFY or not entry.register_id:
            raise invalid("a register takes only MODIFY, with its id")
        [(declared, indexes)] = select_cells(self._schema, "register", entry)
        cells = dict.fromkeys(indexes, cell_value("register", entry, declared))
        await self._access(ShimKind.WRITE, declared.preamble.name, cells)

    async def _set_limits(self, depths: Iterable[tuple[int, int, int]]) -> None:
        cells = {port * MAX_PRIORITIES + priority: depth for port, priority, depth in depths}
        await self._access(ShimKind.WRITE, LIMITS, cells)

    async def _access(self, kind: ShimKind, name: str, cells: Mapping[int, int]) -> list[int]:
        """Read or write cells of a register through the patch, and return their values."""
        assert self._patch is not None
        if name not in self._patch.arrays:  # p4c has left out a register that nothing uses
            return [0] * len(cells)
        array, values = self._patch.arrays.index(name), []
        shims = [Shim(kind, array=array, cell=index, value=v) for index, v in cells.items()]
        for start in range(0, len(shims), _WINDOW):
            values += await self._ask(shims[start : start + _WINDOW])
        return values

    async def _ask(self, shims: list[Shim]) -> list[int]:
        """Send register shims, resending any that go unanswered, and return the answers."""
        loop = asyncio.get_running_loop()
        answers = [
            self._pending_accesses.setdefault(_access_key(s), loop.create_future()) for s in shims
        ]
        for _ in range(_TRIES):
            for shim, answer in zip(shims, answers, strict=True):
                if not answer.done():
                    self._send_down(shim)
            if not (await asyncio.wait(answers, timeout=_TIMEOUT_S / self._dilation))[1]:
                return [answer.result() for answer in answers]
        raise RpcError(Code.UNAVAILABLE, "BMv2 is too busy to answer for its registers")

    def _send_down(self, shim: Shim, frame: bytes = b"") -> bool:
        assert self._patch is not None
        return super().packet_out(p4r.PacketOut(payload=self._patch.pack(shim, frame)))

    def _packet_in(self, packet: p4r.PacketIn) -> None:
        if self._patch is None:
            super()._packet_in(packet)
        elif (found := self._patch.unpack(packet.payload)) is None:
            super()._packet_in(cpu_port.to_packet_in(self._schema, packet.payload))
        else:
            self._on_shim(*found)

    def _on_shim(self, shim: Shim, frame: bytes) -> None:
        assert self._patch is not None
        if shim.kind == ShimKind.MISSED:
            self.on_miss(shim.port, frame, self._time())
        elif shim.kind == ShimKind.HELD:
            if self._queues and not self._queues.put(shim.port, shim.priority, frame, self._time()):
                self._full_in_agent += 1
                index = shim.port * MAX_PRIORITIES + shim.priority
                self._send_down(Shim(ShimKind.RELEASE, port=DROP_PORT, cell=index))
        elif answer := self._pending_accesses.pop(_access_key(shim), None):
            answer.set_result(shim.value)
        elif self._patch.arrays[shim.array] == DROPPED:
            self._full_in_bmv2 = shim.value

    def _release(self, port: int, priority: int, frame: bytes, waited: QueueStay) -> int:
        micros = min(round((waited.until - waited.since) * 1e6), 2**32 - 1)
        index = port * MAX_PRIORITIES + priority
        self._send_down(Shim(ShimKind.RELEASE, port=port, cell=index, value=micros), frame)
        if self._counting is None:  # a queue that has been full is sure to release a packet after
            delay_s = _COUNT_AFTER_S / self._dilation
            self._counting = asyncio.get_running_loop().call_later(delay_s, self._count_drops)
        return len(frame)

    def _count_drops(self) -> None:
        assert self._patch is not None
        self._counting = None
        self._send_down(Shim(ShimKind.READ, array=self._patch.arrays.index(DROPPED)))


def _cuts_clones(entity: p4r.Entity) -> bool:
    return bool(entity.packet_replication_engine_entry.clone_session_entry.packet_length_bytes)


def _access_key(shim: Shim) -> tuple[int, int, int]:
    return shim.kind, shim.array, shim.cell


def _needs_engine(what: str) -> RpcError:
    message = f"BMv2 has no way to {what}; --target embedded can"
    return RpcError(Code.UNIMPLEMENTED, message)
