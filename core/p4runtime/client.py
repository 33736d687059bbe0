"""A P4Runtime client that speaks in rules and frames, over any `Device`."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from typing import NamedTuple

from finsy.proto import U128, p4r

from tcamlab.core.errors import Code, RpcError, TcamlabError
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.device import Device, Stream
from tcamlab.core.p4runtime.grpc_wire import CODES
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.p4runtime.schema import Param, Schema, TableSchema
from tcamlab.core.rules import Change, Counts, Rule

log = logging.getLogger(__name__)

_Set = p4r.SetForwardingPipelineConfigRequest
_Get = p4r.GetForwardingPipelineConfigRequest


class ReportedRule(NamedTuple):
    """A rule as a switch reports it. Its counts and idle time are zero unless asked for."""

    rule: Rule
    counts: Counts
    idle_s: float


def _ignore(*_: object) -> None:
    pass


class Client:
    """One P4Runtime session with one switch. Assign the `on_` callbacks to get its messages."""

    def __init__(self, device: Device, device_id: int) -> None:
        self.device = device
        self.device_id = device_id
        self.election_id = 0
        self.is_primary = False
        self.on_packet: Callable[[p4r.PacketIn], None] = _ignore
        self.on_idle: Callable[[list[ReportedRule]], None] = _ignore
        self.on_digest: Callable[[p4r.StreamMessageResponse], None] = _ignore
        self.on_lost: Callable[[RpcError], None] = _ignore
        """Called when the stream ends, or another client becomes the primary."""
        self._schema: Schema | None = None
        self._stream: Stream | None = None
        self._elected: asyncio.Future[None] | None = None
        self._first_reply: asyncio.Future[p4r.MasterArbitrationUpdate] | None = None
        self._wait_turn = self._has_asked = False
        self._election = U128.encode(0)

    @property
    def schema(self) -> Schema:
        if self._schema is None:
            raise RpcError(Code.FAILED_PRECONDITION, "the switch has no pipeline")
        return self._schema

    async def become_primary(self, *, wait_turn: bool = False) -> None:
        """Win the arbitration. If another client is primary, fail, or wait for it to leave."""
        self._wait_turn, self._has_asked = wait_turn, False
        self._elected = asyncio.get_running_loop().create_future()
        if self._stream is None:
            self._stream = self.device.open_stream(self)
        self._bid(self.election_id or 1)
        await self._elected

    async def join(self, *, take_over: bool) -> None:
        """Get the right to write, taking over from the primary only if `take_over` is set.

        Otherwise it leaves no higher election id behind, and if another client is primary, it
        writes under that client's election id.
        """
        self._first_reply = asyncio.get_running_loop().create_future()
        self._stream = self.device.open_stream(self)
        self._bid(None)
        advice, self._first_reply = await self._first_reply, None
        self.election_id = U128.decode(advice.election_id) + (1 if take_over else 0)
        if take_over or CODES.get(advice.status.code) is not Code.ALREADY_EXISTS:
            await self.become_primary()
        else:
            self._election = advice.election_id

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
        self._stream, self.is_primary = None, False

    async def verify_pipeline(self, pipeline: Pipeline) -> None:
        """Ask the switch to check a program without loading it."""
        await self.device.set_pipeline(self._pipeline_request(pipeline, _Set.VERIFY))

    async def set_pipeline(self, pipeline: Pipeline, cookie: int = 0) -> None:
        """Load a program, which empties the tables."""
        request = self._pipeline_request(pipeline, _Set.VERIFY_AND_COMMIT)
        request.config.cookie.cookie = cookie
        await self.device.set_pipeline(request)
        self._schema = pipeline.schema

    async def load_schema(self) -> int | None:
        """Fetch the switch's P4Info, and return its pipeline's cookie, or None if it has none."""
        request = _Get(device_id=self.device_id, response_type=_Get.P4INFO_AND_COOKIE)
        try:
            config = (await self.device.get_pipeline(request)).config
        except RpcError as error:
            if error.code is Code.FAILED_PRECONDITION:
                return None
            raise
        if not config.HasField("p4info"):
            return None
        self._schema = Schema(config.p4info)
        return config.cookie.cookie

    def write_request(self, changes: Iterable[Change] = ()) -> p4r.WriteRequest:
        """Build a WriteRequest of these changes, under our election id."""
        request = p4r.WriteRequest(device_id=self.device_id, election_id=self._election)
        for change in changes:
            self.add_change(request, change)
        return request

    def add_change(self, request: p4r.WriteRequest, change: Change) -> None:
        """Append an update, or raise and leave the request as it was."""
        update = request.updates.add()
        try:
            codec.encode_change(self.schema, change, update)
        except (TcamlabError, TypeError, ValueError, OverflowError, AttributeError) as error:
            del request.updates[-1]
            raise TcamlabError(f"cannot encode a rule: {error}") from None

    async def write(self, changes: Iterable[Change]) -> None:
        """Send one Write. `WriteError` tells which of the changes failed."""
        await self.device.write(self.write_request(changes))

    async def read(
        self, rules: Iterable[Rule] | None = None, *, usage: bool = False, defaults: bool = False
    ) -> list[ReportedRule]:
        """Read these rules, or all. With `usage`, ask for counters and idle times too."""
        request = p4r.ReadRequest(device_id=self.device_id)
        schema = self.schema
        for wanted in schema.tables.values() if rules is None else rules:
            self.ask_for(wanted, request.entities.add().table_entry, usage=usage)
        for table in schema.tables.values() if defaults else ():
            entry = request.entities.add().table_entry
            entry.table_id, entry.is_default_action = table.id, True
        if not request.entities:
            return []
        return [self._entry(entity.table_entry) for entity in await self.device.read(request)]

    def ask_for(self, wanted: Rule | TableSchema, entry: p4r.TableEntry, *, usage: bool) -> None:
        """Fill in `entry` to read one rule or a table; with `usage`, counters and idle times."""
        if isinstance(wanted, Rule):
            codec.encode_key(self.schema, wanted, entry)
        else:
            entry.table_id = wanted.id
        table = self.schema.tables_by_id[entry.table_id]
        if usage and table.has_counter:
            entry.counter_data.SetInParent()
        if usage and table.has_idle_timeout and not entry.is_default_action:
            entry.time_since_last_hit.SetInParent()

    def send(self, message: p4r.StreamMessageRequest) -> bool:
        """Send a message on the stream. False if the channel was down or full."""
        return self._stream is not None and self._stream.send(message)

    def packet_out(self, port: int, frame: bytes) -> bool:
        """Send a frame out of a port. False if the channel was down or full."""
        message = p4r.StreamMessageRequest.FromString(
            codec.packet_out_form(self.schema.packet_out, port)
        )
        message.packet.payload = frame
        return self.send(message)

    def ingress_port(self, packet: p4r.PacketIn) -> int:
        """Return the `ingress_port` in a packet-in's metadata, or 0 if it is left out."""
        wanted = _find(self.schema.packet_in, "ingress_port")
        for item in packet.metadata:
            if item.metadata_id == wanted.id:
                return int.from_bytes(item.value)
        return 0

    def on_message(self, message: p4r.StreamMessageResponse) -> bool:
        kind = message.WhichOneof("update")
        if kind == "packet":
            self.on_packet(message.packet)
        elif kind == "idle_timeout_notification" and self._schema is not None:
            self.on_idle([self._entry(e) for e in message.idle_timeout_notification.table_entry])
        elif kind == "digest":
            self.on_digest(message)
        elif kind == "arbitration":
            self._on_arbitration(message.arbitration)
        elif kind == "error":
            log.warning("device %d refused a message: %s", self.device_id, message.error.message)
        return True

    def on_end(self, error: RpcError) -> None:
        self._stream = None
        is_bidding = self._elected is not None and not self._elected.done()
        if self._first_reply and not self._first_reply.done():
            self._first_reply.set_exception(error)
        elif is_bidding and error.code is Code.INVALID_ARGUMENT and not self._has_asked:
            # Another client has our election id. A bid with none is told who leads.
            self._stream, self._has_asked = self.device.open_stream(self), True
            self._bid(None)
        else:
            self._lose_election(error)

    def _pipeline_request(self, pipeline: Pipeline, action: _Set.Action.ValueType) -> _Set:
        return _Set(
            device_id=self.device_id,
            election_id=self._election,
            action=action,
            config=pipeline.config(),
        )

    def _entry(self, entry: p4r.TableEntry) -> ReportedRule:
        return ReportedRule(
            codec.decode_rule(self.schema, entry),
            codec.decode_counts(entry.counter_data),
            entry.time_since_last_hit.elapsed_ns / 1e9,
        )

    def _bid(self, election_id: int | None) -> None:
        """Send an arbitration update. One with no election id only asks who is primary."""
        bid = p4r.MasterArbitrationUpdate(device_id=self.device_id)
        if election_id is not None:
            self.election_id, self._election = election_id, U128.encode(election_id)
            bid.election_id.CopyFrom(self._election)
        self.send(p4r.StreamMessageRequest(arbitration=bid))

    def _on_arbitration(self, advice: p4r.MasterArbitrationUpdate) -> None:
        code = CODES.get(advice.status.code)
        is_bidding = self._elected is not None and not self._elected.done()
        if self._first_reply and not self._first_reply.done():
            self._first_reply.set_result(advice)
        elif code is Code.OK:
            self.is_primary = True
            if self._elected is not None and is_bidding:
                self._elected.set_result(None)
        elif code is Code.NOT_FOUND:
            # Nobody is primary, but only an id above every earlier one can win.
            if is_bidding:
                self._bid(U128.decode(advice.election_id) + 1)
        elif not (is_bidding and self._wait_turn):
            why = advice.status.message.partition(": ")[2]
            message = (
                f"another client is the primary of device {self.device_id}{why and f': {why}'}"
            )
            self._lose_election(RpcError(Code.ALREADY_EXISTS, message))

    def _lose_election(self, error: RpcError) -> None:
        """Fail the election that is under way, or else report that we are no longer primary."""
        was_primary, self.is_primary = self.is_primary, False
        if self._elected is not None and not self._elected.done():
            self._elected.set_exception(error)
        elif was_primary:
            self.on_lost(error)


async def find_device(device: Device, likely: Iterable[int]) -> int | None:
    """Return the first of these device ids that the server recognises, or None.

    BMv2 says of any id that it has no program yet, so a wrong id looks like a blank switch. A
    server that says so of several ids, 0 among them, is taken for a BMv2 with its usual id, 0.
    """

    async def answer(device_id: int) -> Code:
        try:
            await device.get_pipeline(_Get(device_id=device_id, response_type=_Get.COOKIE_ONLY))
        except RpcError as error:
            return error.code
        return Code.OK

    blank = []
    for device_id in likely:
        if (code := await answer(device_id)) is Code.FAILED_PRECONDITION:
            blank.append(device_id)
        elif code is not Code.NOT_FOUND:
            return device_id
    return 0 if len(set(blank)) > 1 and 0 in blank else next(iter(blank), None)


def _find(header: Iterable[Param], name: str) -> Param:
    for param in header:
        if param.name == name:
            return param
    raise TcamlabError(f"the program's controller header has no field {name}")
