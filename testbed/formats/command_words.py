"""Parsing the arguments of BMv2's commands: numbers, keys, actions and rates."""

import math
import re
from collections.abc import Sequence

from tcamlab.core.errors import TcamlabError
from tcamlab.core.p4runtime import extras, schema
from tcamlab.core.p4runtime.schema import (
    Field,
    FieldValue,
    MatchKind,
    Schema,
    TableSchema,
    full_name,
)
from tcamlab.core.rules import Action, Rule

TOP_PRIORITY = 2**31 - 1
"""The P4Runtime priority of a command's priority 0.

In a command the lower priority wins, and in P4Runtime the higher.
"""
_FORMS = {
    MatchKind.LPM: "VALUE/LENGTH",
    MatchKind.TERNARY: "VALUE&&&MASK",
    MatchKind.RANGE: "LOW->HIGH",
}
_MAC = re.compile(r"[\da-f]{1,2}(:[\da-f]{1,2}){5}", re.IGNORECASE)


def split(line: str) -> list[str]:
    """Split a command into words, dropping any comment. `=>` is always a word of its own."""
    return re.split(r"(?:^|\s)(?:#|//)", line)[0].replace("=>", " => ").split()


def number(text: str, width: int) -> int:
    """Parse a number or an address that must fit in `width` bits."""
    if _MAC.fullmatch(text):
        value = int("".join(part.zfill(2) for part in text.split(":")), 16)
    else:
        value = (
            int(text)
            if text.isascii() and text.isdigit() and len(text) < 999
            else schema.number(text)
        )
    if value < 0 or value >> width:
        raise TcamlabError(f"{text:.60} does not fit in {width} bits")
    return value


def split_at_arrow(given: Sequence[str]) -> tuple[Sequence[str], Sequence[str]]:
    """Return the words before `=>` and those after it."""
    cut = given.index("=>") if "=>" in given else len(given)
    return given[:cut], given[cut + 1 :]


def call(
    program: Schema, table: TableSchema, name: str, given: Sequence[str]
) -> tuple[Action, Sequence[str]]:
    """Parse one of a table's actions with its arguments. Return it, and the words left over."""
    names = [program.actions_by_id[each].name for each in table.scopes]
    declared = program.actions[full_name(f"action of {table.name}", name, names)]
    if len(given) < len(declared.params):
        wanted = ", ".join(param.name for param in declared.params)
        raise TcamlabError(f"{declared.name} takes {len(declared.params)} arguments: {wanted}")
    args = (number(text, param.width) for text, param in zip(given, declared.params, strict=False))
    return Action(declared.name, tuple(args)), given[len(declared.params) :]


def whole_call(program: Schema, table: TableSchema, name: str, given: Sequence[str]) -> Action:
    """Parse an action with its arguments, and refuse any words left over."""
    action, rest = call(program, table, name, [word for word in given if word != "=>"])
    if rest:
        raise TcamlabError(f"{action.name} takes {len(action.args)} arguments, and no more")
    return action


def rule(table: TableSchema, keys: Sequence[str], action: Action, rest: Sequence[str]) -> Rule:
    """Build a rule from its keys, its action, and the priority in `rest` if the table takes one.

    Keys come in the table's order, or as NAME=KEY, where those left out match anything.
    """
    if keys and all("=" in key for key in keys):
        pairs = (key.rpartition("=") for key in keys)
        given = {
            full_name(f"key of {table.name}", name, table.named): key for name, _, key in pairs
        }
    elif len(keys) == len(table.named):
        given = dict(zip(table.named, keys, strict=True))
    else:
        raise TcamlabError(f"{table.name} takes {len(table.named)} keys: {', '.join(table.named)}")
    if len(rest) != (1 if table.prioritised else 0):
        then = "then a priority" if table.prioritised else "and this table no priority"
        raise TcamlabError(
            f"{action.name or 'the entry'} takes {len(action.args)} arguments, {then}"
        )
    priority = max(1, TOP_PRIORITY - number(rest[0], 31)) if rest else 0
    match = table.match({name: _key(text, table.named[name]) for name, text in given.items()})
    return Rule(table.name, match, priority, action)


def _key(text: str, field: Field) -> FieldValue:
    """Parse one key: VALUE, VALUE/LENGTH, VALUE&&&MASK or LOW->HIGH.

    A plain value is matched whole, whatever the field's kind.
    """
    if not (found := re.fullmatch(r"(.+?)(/|&&&|->)(.+)", text)):
        return number(text, field.width)
    first, sign, second = found.groups()
    allowed = {
        "/": (MatchKind.LPM, MatchKind.TERNARY),
        "&&&": (MatchKind.TERNARY, MatchKind.OPTIONAL),
        "->": (MatchKind.RANGE,),
    }
    if field.kind not in allowed[sign]:
        raise TcamlabError(f"{field.name} takes {_FORMS.get(field.kind, 'one value')}, not {text}")
    if sign != "/":
        value, other = number(first, field.width), number(second, field.width)
        if field.kind is MatchKind.OPTIONAL and other not in (0, field.ones):
            raise TcamlabError(f"{field.name} is optional, so its mask is all ones or 0")
        return value, other
    if (length := number(second, 16)) > field.width:
        raise TcamlabError(f"{field.name} has {field.width} bits, so no prefix of {length}")
    return number(first, field.width), field.ones ^ field.ones >> length


def replicas(instance: int, ports: Sequence[str]) -> tuple[tuple[int, int], ...]:
    """Parse a multicast node's ports into pairs of a port and `instance`."""
    if "|" in ports[:-1]:
        raise TcamlabError("link aggregation groups are not supported")
    return tuple((number(port, 9), instance) for port in ports if port != "|")


def rate(text: str) -> tuple[float, int]:
    """Parse a meter's RATE:BURST, converting the rate from per microsecond to per second."""
    per_microsecond, _, burst = text.partition(":")
    try:
        per_s = float(per_microsecond) * 1e6
    except ValueError:
        per_s = math.nan
    if not (0 <= per_s < 1e15 and burst):
        raise TcamlabError(f"a meter's rate is like 0.001:100, not {text!r}")
    return round(per_s, 9), number(burst, 63)


def crc(calculation: str, width: int, given: Sequence[str]) -> extras.CrcParameters:
    """Parse the five parameters of a custom CRC."""
    if len(given) != 5:
        raise TcamlabError(
            "a CRC takes POLYNOMIAL INITIAL FINAL_XOR REFLECT_DATA REFLECT_REMAINDER"
        )
    numbers = dict(
        zip(("polynomial", "initial", "final"), (number(w, width) for w in given[:3]), strict=True)
    )
    values = {"calculation": calculation, "width": width, **numbers}
    return extras.CrcParameters.check(
        {**values, "reflect_in": given[3], "reflect_out": given[4]}, "bad argument"
    )
