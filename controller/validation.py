"""Checking an app's commands, so that a mistake is refused where it was made."""

import math
import pickle
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from tcamlab.controller import priorities
from tcamlab.controller.commands import (
    Command,
    Count,
    InOrder,
    Install,
    Port,
    Remember,
    Remove,
    Send,
)
from tcamlab.controller.steer import Bundle, Steer
from tcamlab.core import program
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.ports import LAST_PORT
from tcamlab.core.rules import Action, Match, Rule


def checked(command: Any, switches: Collection[str], *, must_pickle: bool) -> Command:
    """Validate a command, and return it with lists in place of any generators.

    Raises `TcamlabError` if it is bad.
    """

    def each_of(commands: Iterable[Any]) -> list[Command]:
        _expect(
            isinstance(commands, Iterable) and not isinstance(commands, Command),
            "a list of commands",
            commands,
        )
        return [checked(each, switches, must_pickle=must_pickle) for each in commands]

    _expect(isinstance(command, Command), "a command, such as Install or Send", command)
    try:
        if isinstance(command, Install | Remove | Send) and not (
            isinstance(command.switch, str) and command.switch in switches
        ):
            raise TcamlabError(f"there is no switch {command.switch!r:.60}")
        if isinstance(command, Remember | Count):
            _check_shared(command.key, getattr(command, "value", None), must_pickle)
        match command:
            case Send(switch, port, frame):
                _expect_number("a port", port, 0, LAST_PORT + 1)
                _expect(isinstance(frame, bytes | bytearray | memoryview), "a frame's bytes", frame)
                return Send(switch, port, bytes(frame))
            case Install(_, rule):
                _check_key(rule)
                _check_body(rule)
            case Remove(_, rule):
                _check_key(rule)
            case InOrder(stages, otherwise):
                _expect(isinstance(stages, Iterable), "a list of stages", stages)
                return InOrder([each_of(stage) for stage in stages], each_of(otherwise))
            case Steer(bundles, engineer, offload, consistent):
                is_list = isinstance(bundles, Iterable) and not isinstance(bundles, Bundle)
                _expect(is_list, "a list of bundles", bundles)
                bundles = [_checked_bundle(each, switches) for each in bundles]
                return Steer(bundles, bool(engineer), bool(offload), bool(consistent))
            case Count(key, up_to, then):
                if up_to is not None:
                    _expect_number("a count to stop at", up_to, 1, 2**63)
                return Count(key, up_to, each_of(then))
    except TcamlabError as error:
        raise TcamlabError(f"{type(command).__name__}: {error}") from None
    valid: Command = command
    return valid


def _checked_bundle(bundle: Any, switches: Collection[str]) -> Bundle:
    """Validate a bundle, and return it with a list of `Match`es and with paths of `Port`s."""
    _expect(isinstance(bundle, Bundle), "a Bundle", bundle)
    match, paths, size, priority, usual = bundle
    matches = [match] if isinstance(match, Mapping) else match
    _expect(
        isinstance(matches, Sequence) and all(isinstance(each, Mapping) for each in matches),
        "a match's fields in a dict",
        match,
    )
    _expect(bool(matches), "a match", match)
    for name in {"label", "versions"}.intersection(name for each in matches for name in each):
        raise TcamlabError(f"a bundle cannot match on {name}, which its tunnel needs")
    _expect(isinstance(paths, Sequence) and bool(paths), "a list of paths", paths)
    paths = [_checked_path(each, switches) for each in paths]
    _expect(len({path[0].switch for path in paths}) == 1, "paths from one switch", paths)
    _expect(isinstance(size, int | float) and 0 <= size < math.inf, "a size of 0 or more", size)
    _expect_number("a priority", priority, 2, priorities.TOP)
    _expect_number("a usual path", usual, 0, len(paths) - 1)
    table = program.pipeline().schema.tables[program.TABLE]
    return Bundle([table.match(each) for each in matches], paths, size, priority, usual)


def _checked_path(path: Any, switches: Collection[str]) -> list[Port]:
    is_path = isinstance(path, Sequence) and all(isinstance(x, tuple) and len(x) == 2 for x in path)
    _expect(is_path and bool(path), "a path: a list of Ports", path)
    for switch, port in path:
        _expect(isinstance(switch, str) and switch in switches, "one of the switches", switch)
        _expect_number("a port", port, 0, LAST_PORT)
    _expect(len(dict(path)) == len(path), "a path that crosses no switch twice", path)
    return [Port(*hop) for hop in path]


def _check_shared(key: object, value: object, must_pickle: bool) -> None:
    try:
        hash(key)
    except TypeError:
        raise TcamlabError(f"a key must be hashable, which {key!r:.60} is not") from None
    if must_pickle:
        try:
            pickle.loads(pickle.dumps((key, value)))
        except Exception as error:
            raise TcamlabError(f"worker processes share only what pickles: {error}") from None


def _check_key(rule: Any) -> None:
    """Raise unless the rule's table, match and priority are valid."""
    _expect(isinstance(rule, Rule), "a rule", rule)
    tables = program.pipeline().schema.tables
    if not isinstance(rule.table, str) or rule.table not in tables:
        raise TcamlabError(unknown("table", str(rule.table), tables))
    match, width = rule.match, _key_width(rule.table)
    _expect(
        isinstance(match, Match)
        and isinstance(match.value, int)
        and isinstance(match.mask, int)
        and not (match.mask >> width or match.value & ~match.mask)
        and match.ranges == (),
        "a match made by rule()",
        match,
    )
    lowest, highest = (0, 0) if rule.is_default else (1, priorities.TOP)
    _expect_number("a priority", rule.priority, lowest, highest)


def _check_body(rule: Rule) -> None:
    """Raise unless the rule's action, idle timeout and metadata are valid."""
    actions, action = program.pipeline().schema.actions, rule.action
    _expect(
        isinstance(action, Action)
        and isinstance(action.name, str)
        and action.name in actions
        and isinstance(action.args, tuple)
        and len(action.args) == len(actions[action.name].params),
        "an action, such as forward(2) or DROP",
        action,
    )
    for param, value in zip(actions[action.name].params, action.args, strict=True):
        _expect_number(f"a {param.name}", value, 0, (1 << param.width) - 1)
    _expect_number("an idle timeout in nanoseconds", rule.idle_timeout_ns, 0, 2**63 - 1)
    _expect(isinstance(rule.metadata, bytes), "bytes of metadata", rule.metadata)
    _expect_number("controller_metadata", rule.controller_metadata, 0, 2**64 - 1)


@lru_cache
def _key_width(table: str) -> int:
    return sum(field.width for field in program.pipeline().schema.tables[table].fields.values())


def _expect_number(what: str, value: object, lowest: int, highest: int) -> None:
    if not (isinstance(value, int) and lowest <= value <= highest):
        raise TcamlabError(f"expected {what} from {lowest} to {highest}, not {value!r:.60}")


def _expect(holds: bool, what: str, value: object) -> None:
    if not holds:
        raise TcamlabError(f"expected {what}, not {value!r:.60}")
