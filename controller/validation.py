"""Checking an app's commands, so that a mistake is refused where it was made."""

import pickle
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import Any

from tcamlab.controller import priorities
from tcamlab.controller.commands import (
    Command,
    Count,
    InOrder,
    Install,
    Remember,
    Remove,
    Send,
)
from tcamlab.core import program
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.rules import Action, Match, Rule


def checked(command: Any, switches: Collection[str], *, must_pickle: bool) -> Command:
    """The command, with lists in place of any generators. Raises `TcamlabError` if it is bad."""

    def each_of(commands: Iterable[Any]) -> list[Command]:
        _need(
            isinstance(commands, Iterable) and not isinstance(commands, Command),
            "a list of commands",
            commands,
        )
        return [checked(each, switches, must_pickle=must_pickle) for each in commands]

    _need(isinstance(command, Command), "a command, such as Install or Send", command)
    try:
        if isinstance(command, Install | Remove | Send) and not (
            isinstance(command.switch, str) and command.switch in switches
        ):
            raise TcamlabError(f"there is no switch {command.switch!r:.60}")
        if isinstance(command, Remember | Count):
            _check_shared(command.key, getattr(command, "value", None), must_pickle)
        match command:
            case Send(switch, port, frame):
                _need_number("a port", port, 0, program.LAST_PORT + 1)
                _need(isinstance(frame, bytes | bytearray | memoryview), "a frame's bytes", frame)
                return Send(switch, port, bytes(frame))
            case Install(_, rule):
                _check_key(rule)
                _check_body(rule)
            case Remove(_, rule):
                _check_key(rule)
            case InOrder(stages, otherwise):
                _need(isinstance(stages, Iterable), "a list of stages", stages)
                return InOrder([each_of(stage) for stage in stages], each_of(otherwise))
            case Count(key, up_to, then):
                if up_to is not None:
                    _need_number("a count to stop at", up_to, 1, 2**63)
                return Count(key, up_to, each_of(then))
    except TcamlabError as error:
        raise TcamlabError(f"{type(command).__name__}: {error}") from None
    valid: Command = command
    return valid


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
    _need(isinstance(rule, Rule), "a rule", rule)
    tables = program.pipeline().schema.tables
    if not isinstance(rule.table, str) or rule.table not in tables:
        raise TcamlabError(unknown("table", str(rule.table), tables))
    match, width = rule.match, _key_width(rule.table)
    _need(
        isinstance(match, Match)
        and isinstance(match.value, int)
        and isinstance(match.mask, int)
        and not (match.mask >> width or match.value & ~match.mask)
        and match.ranges == (),
        "a match made by rule()",
        match,
    )
    lowest, highest = (0, 0) if rule.is_default else (1, priorities.TOP)
    _need_number("a priority", rule.priority, lowest, highest)


def _check_body(rule: Rule) -> None:
    actions, action = program.pipeline().schema.actions, rule.action
    _need(
        isinstance(action, Action)
        and isinstance(action.name, str)
        and action.name in actions
        and isinstance(action.args, tuple)
        and len(action.args) == len(actions[action.name].params),
        "an action, such as forward(2) or DROP",
        action,
    )
    for param, value in zip(actions[action.name].params, action.args, strict=True):
        _need_number(f"a {param.name}", value, 0, (1 << param.width) - 1)
    _need_number("an idle timeout in nanoseconds", rule.idle_timeout_ns, 0, 2**63 - 1)
    _need(isinstance(rule.metadata, bytes), "bytes of metadata", rule.metadata)
    _need_number("controller_metadata", rule.controller_metadata, 0, 2**64 - 1)


@lru_cache
def _key_width(table: str) -> int:
    return sum(field.width for field in program.pipeline().schema.tables[table].fields.values())


def _need_number(what: str, value: object, lowest: int, highest: int) -> None:
    if not (isinstance(value, int) and lowest <= value <= highest):
        raise TcamlabError(f"expected {what} from {lowest} to {highest}, not {value!r:.60}")


def _need(holds: bool, what: str, value: object) -> None:
    if not holds:
        raise TcamlabError(f"expected {what}, not {value!r:.60}")
