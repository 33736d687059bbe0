"""Compiling BMv2 JSON to one Python module that runs the v1model architecture.

The module defines `ingress`, `egress` and, for a program that clones at ingress, `cloned`. Finished
packets are appended to `out`. A packet that must go round again is appended to `again`, as a
function and its arguments, so that the engine can bound the rounds. One that must wait in a queue
is appended to `out` as `QueuedPacket`, with all that `egress` needs to take it up again.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from types import CodeType
from typing import NamedTuple

from tcamlab.agent.engine.control import ControlWriter, TableLayout
from tcamlab.agent.engine.expressions import Expressions
from tcamlab.agent.engine.layout import Layout, cleared
from tcamlab.agent.engine.parser import ParserWriter
from tcamlab.agent.engine.primitives import Primitives
from tcamlab.agent.engine.runtime import DROP_PORT, NO_LIMIT
from tcamlab.agent.engine.source import Json, SourceBuffer, unsupported

_MICROS = "int((now - epoch) * 1e6)"


class _Instance(IntEnum):
    """The values of `standard_metadata.instance_type`."""

    INGRESS_CLONE = 1
    EGRESS_CLONE = 2
    RECIRCULATED = 4
    REPLICA = 5
    RESUBMITTED = 6


class CompiledProgram(NamedTuple):
    """A program's generated Python, with the tables, hashes and primitives that it uses."""

    source: str
    code: CodeType
    tables: list[TableLayout]
    hashes: list[tuple[str, str]]
    primitives: frozenset[str]


def compile_program(program: Json) -> CompiledProgram:
    """Generate and compile the Python for a parsed BMv2 JSON, or refuse what is unsupported."""
    if program.get("extern_instances"):
        raise unsupported("custom externs")
    if {control["name"] for control in program["pipelines"]} != {"ingress", "egress"} or any(
        len(program[part]) != 1 for part in ("parsers", "deparsers")
    ):
        raise unsupported("architectures other than v1model")
    return _Compiler(program).compile()


class _Compiler:
    def __init__(self, program: Json) -> None:
        self._program = program
        self._layout = layout = Layout(program)
        self._expressions = Expressions(program, layout)
        primitives = Primitives(program, self._expressions)
        self._controls = ControlWriter(program, primitives)
        # The bodies come first: they decide which metadata exists, and which paths are needed.
        self._parser = ParserWriter(program, primitives).write()
        self._ingress = self._controls.write("ingress")
        self._egress = self._controls.write("egress")
        self._verify, self._update = self._checksums("verify"), self._checksums("update")
        self._used = primitives.used
        self._lists = {
            int(declared["id"]): self._field_list(declared)
            for declared in program.get("field_lists", ())
        }
        self._spec, self._group = layout.standard("egress_spec"), layout.standard("mcast_grp")
        self._learning = self._digest_code() if "generate_digest" in self._used else []
        self._priority = layout.if_used("priority")
        self._metadata = list(layout.used_metadata)
        self._headers = layout.header_variables()
        self._state = ", ".join(
            ["size", "length", "limit", "payload", *self._headers, *self._metadata]
        )
        self._clones = bool(
            self._used & {"clone_ingress_pkt_to_egress", "clone_egress_pkt_to_egress"}
        )
        self._out = SourceBuffer()

    def compile(self) -> CompiledProgram:
        self._write_ingress()
        self._write_egress()
        if self._clones:
            self._write_cloned()
        source = "\n".join(self._out.lines) + "\n"
        code = compile(source, "<generated from BMv2 JSON>", "exec")
        return CompiledProgram(
            source, code, self._controls.tables, self._expressions.hashes, frozenset(self._used)
        )

    def _field_list(self, declared: Json) -> list[str]:
        variables = []
        for element in declared["elements"]:
            if element["type"] == "field":
                if not self._layout.headers[element["value"][0]].is_metadata:
                    raise unsupported("header fields in a field list")
                variables.append(self._layout.slot(*element["value"]).variable)
        return variables

    def _digest_code(self) -> list[str]:
        """Return the code that emits digests, with their fields as they are after the ingress."""
        out, value = SourceBuffer(), self._expressions.value
        for number, declared in enumerate(self._program["learn_lists"]):
            values = [
                bits
                for item in declared["elements"]
                for bits in (
                    [value(item)]
                    if item["type"] == "hexstr"
                    else [slot.bits for slot in self._expressions.listed_slots(item)]
                )
            ]
            with out.block(f"if learn == {int(declared['id'])}"):
                out.add(f"digests.append(({number}, [{', '.join(values)}]))")
        return out.lines

    def _checksums(self, purpose: str) -> list[str]:
        """Return the code that checks or updates checksums: `purpose` is `verify` or `update`."""
        out = SourceBuffer()
        for checksum in self._program.get("checksums", ()):
            if not checksum.get(purpose, True):
                continue
            if checksum["type"] != "generic":
                raise unsupported(f"the checksum type {checksum['type']!r}")
            target = self._layout.slot(*checksum["target"])
            digest = self._expressions.calculation(checksum["calculation"])
            condition = checksum.get("if_cond")
            with out.block(condition and f"if {self._expressions.value(condition)}"):
                if purpose == "update":
                    out.add(target.assign(digest))
                else:
                    with out.block(f"if {target.valid} and {digest} != {target.bits}"):
                        out.add("bad_checksum = 1")
        return out.lines

    def _save_metadata(self, field_list: str) -> None:
        """Write the code that saves in `kept` the metadata that a field list preserves."""
        self._out.add("kept = {}")
        for number, variables in self._lists.items():
            with self._out.block(f"if {field_list} == {number}"):
                self._out.add(*(f"kept['{name}'] = {name}" for name in variables))

    def _restore_metadata(self) -> None:
        listed = {name: None for variables in self._lists.values() for name in variables}
        self._out.add(*(f"{name} = kept.get('{name}', {name})" for name in listed))

    def _set(self, field: str, value: object) -> None:
        self._out.add(*self._layout.set_if_used(field, str(value)))

    @contextmanager
    def _replicas(self, replicas: str) -> Iterator[None]:
        with self._out.block(f"for port, instance in {replicas}"):
            self._set("egress_rid", "instance")
            yield

    def _parse(self) -> None:
        self._out.add(*self._parser, "payload = data[at:]")

    def _begin(self) -> None:
        self._out.add("size = length = len(data)", "clone = None", f"limit = {NO_LIMIT}")
        self._out.add(*cleared(self._headers + self._metadata))
        self._set("ingress_port", "port")

    def _write_ingress(self) -> None:
        out = self._out
        with out.block("def ingress(out, again, now, port, data, kept=None, kind=0)"):
            self._begin()
            with out.block("if kept is not None"):
                self._restore_metadata()
                self._set("instance_type", "kind")
            self._set("packet_length", "size")
            self._set("ingress_global_timestamp", _MICROS)
            self._parse()
            out.add("bad_checksum = resubmit = learn = 0", *self._verify)
            self._set("parser_error", "error")
            self._set("checksum_error", "bad_checksum")
            out.add(*self._ingress)
            if self._clones:
                with out.block("if clone and clone[0] in sessions"):
                    self._save_metadata("clone[1]")
                    out.add("cloned(out, again, now, port, data, kept, sessions[clone[0]])")
            out.add(*self._learning)
            if "resubmit" in self._used:
                with out.block("if resubmit"):
                    self._save_metadata("resubmit")
                    out.add(f"again.append((ingress, 0, data, kept, {_Instance.RESUBMITTED}))")
                    out.add("return")
            with out.block(f"if {self._group}"):
                self._set("instance_type", _Instance.REPLICA)
                out.add(f"limit = {NO_LIMIT}")  # a copy forgets that it was truncated
                with self._replicas(f"groups.get({self._group}, ())"):
                    out.add(f"egress(out, again, now, port, {self._state})")
            with out.block(f"elif {self._spec} != {DROP_PORT}"):
                self._set("instance_type", 0)
                out.add(f"egress(out, again, now, {self._spec}, {self._state})")

    def _write_cloned(self) -> None:
        """Write `cloned`, which makes an ingress clone.

        That is the packet as it arrived, parsed again, with no metadata.
        """
        with self._out.block("def cloned(out, again, now, port, data, kept, session)"):
            self._begin()
            self._parse()
            self._out.add(*cleared(self._metadata))
            self._restore_metadata()
            self._set("instance_type", _Instance.INGRESS_CLONE)
            self._out.add("replicas, limit = session")
            with self._replicas("replicas"):
                self._out.add(f"egress(out, again, now, port, {self._state})")

    def _write_queue(self) -> None:
        """Write the start of the egress, which queues a packet and sets its queue metadata.

        A packet for a port that queues is handed out, and comes back with how it waited.
        """
        out, priority = self._out, self._priority or "0"
        with out.block("if waited is None"):
            if self._priority:
                with out.block(f"if {priority} >= priorities"):
                    out.add("lost['no_such_queue'] += 1", "return")
            with out.block("if port in queueing"):
                out.add(f"out.append((port, QueuedPacket({priority}, ({self._state}))))", "return")
            self._set("enq_timestamp", _MICROS)
            for field in ("enq_qdepth", "deq_qdepth", "deq_timedelta"):
                self._set(field, 0)
        with out.block("else"):
            self._set("enq_timestamp", "int((waited.since - epoch) * 1e6)")
            self._set("deq_timedelta", "round((now - waited.since) * 1e6)")
            self._set("enq_qdepth", "waited.found")
            self._set("deq_qdepth", "waited.left")
        self._set("qid", priority)

    def _write_egress(self) -> None:
        out = self._out
        with out.block(f"def egress(out, again, now, port, {self._state}, waited=None)"):
            self._write_queue()
            out.add(f"{self._spec} = recirculate = 0", "clone = None")
            self._set("egress_port", "port")
            self._set("packet_length", "length")
            self._set("egress_global_timestamp", _MICROS)
            out.add(*self._egress)
            if self._clones:
                with out.block("if clone and clone[0] in sessions"):
                    self._save_metadata("clone[1]")
                    out.add(f"clone_egress(again, kept, sessions[clone[0]], {self._state})")
            with out.block(f"if {self._spec} == {DROP_PORT}"):
                out.add("return")
            out.add(*self._update)
            self._deparse()
            if "recirculate" in self._used:
                with out.block("if recirculate"):
                    self._save_metadata("recirculate")
                    out.add(f"again.append((ingress, 0, data, kept, {_Instance.RECIRCULATED}))")
                    out.add("return")
            may_cut = self._clones or "truncate" in self._used
            out.add(f"out.append((port, {'data[:limit]' if may_cut else 'data'}))")
        if self._clones:
            with out.block(f"def clone_egress(again, kept, session, {self._state})"):
                out.add(*cleared(self._metadata))
                self._restore_metadata()
                self._set("instance_type", _Instance.EGRESS_CLONE)
                out.add("replicas, limit = session")
                with self._replicas("replicas"):
                    out.add(f"again.append((egress, port, {self._state}))")

    def _deparse(self) -> None:
        [deparser] = self._program["deparsers"]
        if deparser.get("primitives"):
            raise unsupported("primitives in the deparser")
        self._out.add('data = b""')
        for name in deparser["order"]:
            header = self._layout.headers[name]
            with self._out.block(f"if {header.valid}"):
                self._out.add(f"data += {header.encoded}")
        self._out.add("data += payload")
