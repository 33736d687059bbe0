"""What a program's JSON says that its P4Info does not: initial entries, and real widths."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from finsy.proto import p4i

from tcamlab.core.p4runtime.codec import unimplemented
from tcamlab.core.rules import Action, Match, Range, Rule

Json = Any


def declared_action(entry: Json, names: Mapping[int, str]) -> Action:
    """Return the action of an entry in the BMv2 JSON. Its arguments may be negative."""
    args = tuple(int(value, 16) for value in entry.get("action_data", ()))
    return Action(names[entry["action_id"]], args)


def declared_rules(table: Json, widths: Sequence[int], names: Mapping[int, str]) -> list[Rule]:
    """Return the initial entries of a table in the BMv2 JSON, as rules.

    In the JSON the lower priority wins, so they are renumbered to count down to 1, as P4Runtime's
    do (section 9.1.4).
    """
    entries, rules = table.get("entries", ()), dict[tuple[Match, int], Rule]()
    is_ranked = table["match_type"] in ("ternary", "range", "optional")
    ranks = sorted({int(each["priority"]) for each in entries if is_ranked}, reverse=True)
    priorities = {rank: place for place, rank in enumerate(ranks, 1)}
    for entry in entries:
        match = _match(entry["match_key"], widths)
        priority = priorities[int(entry["priority"])] if is_ranked else 0
        action = declared_action(entry["action_entry"], names)
        rules.setdefault((match, priority), Rule(table["name"], match, priority, action))
    return list(rules.values())


def with_real_widths(p4info: p4i.P4Info, program: Json) -> p4i.P4Info:
    """Return the P4Info with each translated type at the width that the program uses.

    A P4Info gives such a type the controller's width. Each number translates to itself.
    """
    translated = {n for n, t in p4info.type_info.new_types.items() if t.HasField("translated_type")}
    if not translated:
        return p4info
    real = p4i.P4Info.FromString(p4info.SerializeToString())
    for declared, width in _json_widths(real, program):
        if declared.type_name.name in translated:
            if not declared.bitwidth:
                raise unimplemented(f"{declared.name}'s translation to a string")
            declared.bitwidth = width
            declared.ClearField("type_name")
    return real


def _json_widths(p4info: p4i.P4Info, program: Json) -> Iterator[tuple[Any, int]]:
    """Yield each match field, parameter and controller header field, with its JSON width."""
    kinds = {each["name"]: {f[0]: f[1] for f in each["fields"]} for each in program["header_types"]}
    fields = {each["name"]: kinds[each["header_type"]] for each in program["headers"]}
    keys = {t["name"]: t["key"] for control in program["pipelines"] for t in control["tables"]}
    for table in p4info.tables:
        for field, part in zip(table.match_fields, keys[table.preamble.name], strict=True):
            yield field, fields[part["target"][0]].get(part["target"][1], 1)
    data = {each["name"]: each["runtime_data"] for each in program["actions"]}
    for action in p4info.actions:
        for param, part in zip(action.params, data.get(action.preamble.name, ()), strict=False):
            yield param, part["bitwidth"]
    headers = [fields[each["name"]] for each in program["headers"] if not each["metadata"]]
    for header in p4info.controller_packet_metadata:
        names = [each.name for each in header.metadata]
        for widths in [each for each in headers if list(each) == names][:1]:
            yield from zip(header.metadata, widths.values(), strict=True)


def _match(parts: list[Json], widths: Sequence[int]) -> Match:
    value = mask = 0
    ranges = []
    shift = sum(widths)
    for part, width in zip(parts, widths, strict=True):
        shift -= width
        bits = ones = (1 << width) - 1
        if part["match_type"] == "range":
            if (ends := (int(part["start"], 16), int(part["end"], 16))) != (0, ones):
                ranges.append(Range(shift, ones, *ends))
            continue
        if "prefix_length" in part:
            bits ^= ones >> int(part["prefix_length"])
        elif "mask" in part:
            bits &= int(part["mask"], 16)
        key = part["key"]
        value |= (bits & (int(key, 16) if isinstance(key, str) else key)) << shift
        mask |= bits << shift
    return Match(value, mask, tuple(sorted(ranges)))
