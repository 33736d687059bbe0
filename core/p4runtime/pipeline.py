"""A compiled P4 program: the BMv2 JSON that a target runs, and the P4Info that describes it."""

import json
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from finsy.proto import p4i, p4r
from google.protobuf import empty_pb2, message, unknown_fields

from tcamlab.core.p4runtime.codec import invalid
from tcamlab.core.p4runtime.schema import Schema
from tcamlab.core.rules import NO_ACTION, Action

_LEGACY_DEVICE_DATA = 3  # the field of p4.tmp.P4DeviceConfig in which older clients wrap the JSON


@dataclass(frozen=True, eq=False)
class Pipeline:
    p4info: p4i.P4Info
    device_config: bytes

    @classmethod
    def from_config(cls, config: p4r.ForwardingPipelineConfig) -> "Pipeline":
        if not config.HasField("p4info"):
            raise invalid("the pipeline has no P4Info")
        return _shared(config.p4info.SerializeToString(), config.p4_device_config)

    def config(self) -> p4r.ForwardingPipelineConfig:
        return p4r.ForwardingPipelineConfig(p4info=self.p4info, p4_device_config=self.device_config)

    @cached_property
    def schema(self) -> Schema:
        return Schema(self.p4info)

    @cached_property
    def json_text(self) -> bytes:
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
        return self.json_text.lstrip().startswith(b"{")

    @cached_property
    def program(self) -> dict[str, Any]:
        try:
            program = json.loads(self.json_text)
        except (ValueError, RecursionError) as error:
            raise invalid(f"the device config is not BMv2 JSON: {error}") from None
        if not isinstance(program, dict) or "pipelines" not in program:
            raise invalid("the device config is JSON, but not a BMv2 program")
        return program

    @cached_property
    def default_actions(self) -> dict[str, Action]:
        """The default action that the program gives each table of the P4Info."""
        if not self.is_json:  # some other switch's format, which only that switch can read
            return dict.fromkeys(self.schema.tables, NO_ACTION)
        found = {}
        try:
            names = {action["id"]: action["name"] for action in self.program["actions"]}
            for control in self.program["pipelines"]:
                for table in control["tables"]:
                    found[table["name"]] = NO_ACTION
                    if (entry := table.get("default_entry")) and "action_id" in entry:
                        args = tuple(int(value, 16) for value in entry["action_data"])
                        found[table["name"]] = Action(names[entry["action_id"]], args)
        except (KeyError, TypeError, ValueError) as error:
            raise invalid(f"the BMv2 JSON is malformed near {error}") from None
        if missing := self.schema.tables.keys() - found.keys():
            raise invalid(f"table {min(missing)} is in the P4Info but not in the BMv2 JSON")
        return {name: found[name] for name in self.schema.tables}


@lru_cache(maxsize=4)
def _shared(p4info: bytes, device_config: bytes) -> Pipeline:
    """Every switch of a virtual network loads the same program, and need not parse it again."""
    return Pipeline(p4i.P4Info.FromString(p4info), device_config)
