"""The engine's action profiles: members, groups, and the sets of one-shot entries.

A packet takes the choice at its hash, modulo their number. BMv2 keeps a group's choices in the
order of their handles, and gives out the lowest free handle. We do the same, so that both targets
send a flow the same way.
"""

import heapq
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from finsy.proto import p4r

from tcamlab.agent.engine.table import Entry
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.schema import Schema
from tcamlab.core.rules import Action


@dataclass(slots=True, eq=False)
class _Member:
    action: Action
    handles: list[int] = field(default_factory=list)
    """A handle for each unit of the greatest weight that the member has had."""


class _Place(NamedTuple):
    """A member's place in a group: its weight, and the port that must be up to use it."""

    member: _Member
    weight: int
    watch_port: int | None


@dataclass(slots=True, eq=False)
class _Group:
    places: list[_Place]
    choices: list[Action] = field(default_factory=list)
    """The actions to choose from. Entries share this very list, so it is updated in place."""


class Selector:
    """The members and groups of one action profile. The agent has checked every update."""

    def __init__(self, schema: Schema, is_up: Callable[[int], bool]) -> None:
        self._schema = schema
        self._is_up = is_up
        self._members: dict[int, _Group] = {}
        """The members by id, each kept as a group of one."""
        self._groups: dict[int, _Group] = {}
        self._sets: dict[Entry, _Group] = {}
        self._free: list[int] = []
        self._handles = 0

    def write_member(self, op: int, given: p4r.ActionProfileMember) -> None:
        if op == p4r.Update.DELETE:
            self._release(self._members.pop(given.member_id))
        elif op == p4r.Update.INSERT:
            self._members[given.member_id] = self._new([_Place(self._member(given), 1, None)])
        else:
            self._members[given.member_id].places[0].member.action = self._member(given).action
            self.refresh()

    def write_group(self, op: int, given: p4r.ActionProfileGroup) -> None:
        if op == p4r.Update.DELETE:
            del self._groups[given.group_id]
            return
        group = self._groups.setdefault(given.group_id, _Group([]))
        group.places = [
            _Place(self._members[each.member_id].places[0].member, each.weight, _watched(each))
            for each in given.members
        ]
        self._choose(group)

    def bind(self, entry: Entry, given: p4r.TableAction | None) -> None:
        """Point an entry at the member, group or set that its action names. None unbinds it."""
        former = self._sets.pop(entry, None)
        match given and given.WhichOneof("type"), given:
            case "action_profile_member_id", p4r.TableAction(action_profile_member_id=number):
                entry.choices = self._members[number].choices
            case "action_profile_group_id", p4r.TableAction(action_profile_group_id=number):
                entry.choices = self._groups[number].choices
            case _, p4r.TableAction(action_profile_action_set=actions):
                self._sets[entry] = self._new(
                    _Place(self._member(each), each.weight, _watched(each))
                    for each in actions.action_profile_actions
                )
                entry.choices = self._sets[entry].choices
        if former:
            self._release(former)

    def refresh(self) -> None:
        """Recompute every group's choices, after a member or a watched port has changed."""
        for groups in (self._members, self._groups, self._sets):
            for group in groups.values():
                self._choose(group)

    def _member(self, given: p4r.ActionProfileMember | p4r.ActionProfileAction) -> _Member:
        return _Member(codec.decode_call(self._schema, given.action))

    def _new(self, places: Iterable[_Place]) -> _Group:
        self._choose(group := _Group(list(places)))
        return group

    def _choose(self, group: _Group) -> None:
        """Rebuild a group's choices from its members whose watched ports are up."""
        live = {}
        for member, weight, port in group.places:
            while len(member.handles) < weight:
                member.handles.append(self._new_handle())
            if port is None or self._is_up(port):
                live.update(dict.fromkeys(member.handles[:weight], member.action))
        group.choices[:] = [live[handle] for handle in sorted(live)]

    def _new_handle(self) -> int:
        if self._free:
            return heapq.heappop(self._free)
        self._handles += 1
        return self._handles

    def _release(self, group: _Group) -> None:
        for place in group.places:
            for handle in place.member.handles:
                heapq.heappush(self._free, handle)


def _watched(given: Any) -> int | None:
    """Return the port that a group's member watches, or None."""
    if given.WhichOneof("watch_kind") == "watch":
        return int(given.watch) or None
    return int.from_bytes(given.watch_port) if given.watch_port else None
