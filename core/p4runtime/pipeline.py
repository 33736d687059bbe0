"""A compiled P4 program: the BMv2 JSON that a target runs, and the P4Info that describes it."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from finsy.proto import p4i, p4r
from google.protobuf import empty_pb2, message, unknown_fields

from tcamlab.core.p4runtime.codec import invalid
from tcamlab.core.p4runtime.declared import declared_action, declared_rules, with_real_widths
from tcamlab.core.p4runtime.schema import Schema
from tcamlab.core.rules import NO_ACTION, Action, Rule

_LEGACY_DEVICE_DATA = 3  # the field of p4.tmp.P4DeviceConfig in which older clients wrap the JSON


@dataclass(frozen=True, eq=False)
class Pipeline:
    """A P4Info and its device config, with the facts that are parsed from them on demand."""

    p4info: p4i.P4Info
    device_config: bytes

    @classmethod
    def from_config(cls, config: p4r.ForwardingPipelineConfig) -> "Pipeline":
        """Return the pipeline in a P4Runtime config. Equal configs share one cached object."""
        if not config.HasField("p4info"):
            raise invalid("the pipeline has no P4Info")
        return _cached_pipeline(config.p4info.SerializeToString(), config.p4_device_config)

    def config(self) -> p4r.ForwardingPipelineConfig:
        return p4r.ForwardingPipelineConfig(p4info=self.p4info, p4_device_config=self.device_config)

    @cached_property
    def schema(self) -> Schema:
        if not (self.p4info.type_info.new_types and self.is_json):
            return Schema(self.p4info)
        with _refuse_malformed():
            return Schema(with_real_widths(self.p4info, self.program))

    @cached_property
    def json_text(self) -> bytes:
        """The device config, taken out of the legacy `P4DeviceConfig` wrapper if it is in one."""
        if self.device_config.lstrip().startswith(b"{"):
            return self.device_config
        try:
            wrapper = empty_pb2.Empty.FromString(self.device_config)
        except message.DecodeError:
            return self.device_config
        fields: Any = unknown_fields.UnknownFieldSet(wrapper)
        for field in fields:
            if field.field_number == _LEGACY_DEVICE_DATA and isinstance(field.data, bytes):
                return field.data
        return self.device_config

    @property
    def is_json(self) -> bool:
        """True if the device config looks like JSON, and not like another switch's format."""
        return self.json_text.lstrip().startswith(b"{")

    @cached_property
    def program(self) -> dict[str, Any]:
        """The parsed BMv2 JSON."""
        try:
            program = json.loads(self.json_text)
        except (ValueError, RecursionError) as error:
            raise invalid(f"the device config is not BMv2 JSON: {error}") from None
        if not isinstance(program, dict) or "pipelines" not in program:
            raise invalid("the device config is JSON, but not a BMv2 program")
        return program

    def controls(self, name: str | None = None) -> list[Any]:
        """Return the JSON of the ingress and egress controls, or of the one that is named."""
        return [each for each in self.program["pipelines"] if name in (None, each["name"])]

    @cached_property
    def uses(self) -> frozenset[str]:
        """The primitives and the fields of standard_metadata that the program's code names."""
        parts = "actions", "pipelines", "parsers", "calculations", "learn_lists"
        found, rest = set(), [self.program.get(part) for part in parts] if self.is_json else []
        while rest:
            match node := rest.pop():
                case [str(header), str(name)] if header.endswith("_metadata"):
                    found.add(name)
                case list():
                    rest += node
                case dict():
                    found.add(str(node.get("op")))
                    rest += node.values()
        return frozenset(found)

    @property
    def primitives(self) -> set[str]:
        """The names of the primitives that the program's actions call."""
        with _refuse_malformed():
            actions = self.program["actions"]
            return {str(call["op"]) for action in actions for call in action["primitives"]}

    @cached_property
    def default_actions(self) -> dict[str, Action]:
        """The default action that the program gives each table of the P4Info."""
        if not self.is_json:  # some other switch's format, which only that switch can read
            return dict.fromkeys(self.schema.tables, NO_ACTION)
        found = {}
        with _refuse_malformed():
            for table in self._tables():
                entry = table.get("default_entry") or {}
                has_one = "action_id" in entry and table["name"] in self.schema.tables
                action = (
                    self._unsigned(declared_action(entry, self._action_names))
                    if has_one
                    else NO_ACTION
                )
                found[table["name"]] = action
        if missing := self.schema.tables.keys() - found.keys():
            raise invalid(f"table {min(missing)} is in the P4Info but not in the BMv2 JSON")
        return {name: found[name] for name in self.schema.tables}

    @cached_property
    def initial_rules(self) -> list[Rule]:
        """The entries that the program gives the tables of the P4Info, const or not."""
        rules = []
        with _refuse_malformed():
            for table in self._tables() if self.is_json else ():
                if table.get("entries") and (known := self.schema.tables.get(table["name"])):
                    widths = [field.width for field in known.fields.values()]
                    rules += declared_rules(table, widths, self._action_names)
            return [rule._replace(action=self._unsigned(rule.action)) for rule in rules]

    def without_entries(self) -> "Pipeline":
        """Return a copy whose tables have no initial entries, so that they can be written.

        BMv2 lets no client touch a program's own entries, nor their counters.
        """
        if not self.initial_rules:
            return Pipeline(self.schema.p4info, self.json_text)
        program = json.loads(self.json_text)
        p4info = p4i.P4Info.FromString(self.schema.p4info.SerializeToString())
        declared = {table.preamble.name: table for table in p4info.tables}
        for table in (each for control in program["pipelines"] for each in control["tables"]):
            if table["name"] in declared and (count := len(table.pop("entries", ()))):
                known = declared[table["name"]]
                known.is_const_table = known.has_initial_entries = False
                known.size = table["max_size"] = max(known.size, count)
                for meter in program["meter_arrays"]:  # BMv2 dies without a cell per entry
                    if meter.get("binding") == table["name"]:
                        meter["size"] = known.size
        return Pipeline(p4info, json.dumps(program).encode())

    @cached_property
    def _action_names(self) -> dict[int, str]:
        return {action["id"]: action["name"] for action in self.program["actions"]}

    def _tables(self) -> list[Any]:
        return [table for control in self.controls() for table in control["tables"]]

    def _unsigned(self, action: Action) -> Action:
        """Return the action with any negative argument in two's complement."""
        if action.name not in self.schema.actions:
            return action
        pairs = zip(action.args, self.schema.actions[action.name].params, strict=True)
        return Action(action.name, tuple(value % (1 << param.width) for value, param in pairs))


@contextmanager
def _refuse_malformed() -> Iterator[None]:
    """Report any lookup or type error in the block as malformed BMv2 JSON."""
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise invalid(f"the BMv2 JSON is malformed near {error}") from None


@lru_cache(maxsize=4)
def _cached_pipeline(p4info: bytes, device_config: bytes) -> Pipeline:
    """Return a cached pipeline, since every switch of a virtual network loads the same one."""
    return Pipeline(p4i.P4Info.FromString(p4info), device_config)
