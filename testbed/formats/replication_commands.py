"""BMv2's commands for multicast and mirroring, and the handles that all commands create."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from finsy.proto import p4r

from tcamlab.core.errors import TcamlabError
from tcamlab.core.rules import Rule, RuleKey
from tcamlab.testbed.formats import command_words as words

_INSERT, _MODIFY, _DELETE = p4r.Update.INSERT, p4r.Update.MODIFY, p4r.Update.DELETE
Updates = Iterator[p4r.Update]


@dataclass
class Handles:
    """The entries, nodes, groups and sessions that commands have created, by handle or id.

    No value in these dictionaries is ever changed in place, so a copy can be shallow.
    """

    counts: dict[object, int] = field(default_factory=dict)
    """The next handle, for each table and each other kind of object."""
    entries: dict[tuple[str, int], Rule] = field(default_factory=dict)
    keys: dict[RuleKey, int] = field(default_factory=dict)
    nodes: dict[int, tuple[tuple[int, int], ...]] = field(default_factory=dict)
    groups: dict[int, tuple[int, ...]] = field(default_factory=dict)
    mirrors: dict[int, int | None] = field(default_factory=dict)
    """Each mirroring session's multicast group, if it has one."""
    selections: dict[tuple[int, int], tuple[int, ...]] = field(default_factory=dict)
    """The members of each action profile group, by the profile's id and the group's handle."""
    value_sets: dict[int, tuple[int, ...]] = field(default_factory=dict)

    def copy(self) -> "Handles":
        return Handles(**{name: copy.copy(value) for name, value in vars(self).items()})


class ReplicationCommands:
    """Translates BMv2's multicast and mirroring commands into P4Runtime updates.

    P4Runtime has no multicast nodes, so a group is written again whenever one of its nodes changes.
    """

    def __init__(self, handles: Handles) -> None:
        self.handles = handles
        self._handle: int | None = None

    def do_mc_mgrp_create(self, group: str) -> Updates:
        if (number := _id(group)) in self.handles.groups:
            raise TcamlabError(f"multicast group {group} exists")
        yield from self._regroup(number, (), _INSERT)

    def do_mc_mgrp_destroy(self, group: str) -> Updates:
        yield from self._regroup(self._group(group), (), _DELETE)
        del self.handles.groups[_id(group)]

    def do_mc_node_create(self, instance: str, *ports: str) -> Updates:
        replicas = words.replicas(words.number(instance, 16), ports)
        self.handles.nodes[self._new_handle("node")] = replicas
        yield from ()

    def do_mc_node_update(self, node: str, *ports: str) -> Updates:
        handle = self._node(node)
        instance = next((instance for _, instance in self.handles.nodes[handle]), 0)
        self.handles.nodes[handle] = words.replicas(instance, ports)
        for group, nodes in list(self.handles.groups.items()):
            yield from self._regroup(group, nodes) if handle in nodes else ()

    def do_mc_node_destroy(self, node: str) -> Updates:
        yield from self.do_mc_node_update(node)

    def do_mc_node_associate(self, group: str, node: str) -> Updates:
        number = self._group(group)
        yield from self._regroup(number, (*self.handles.groups[number], self._node(node)))

    def do_mc_node_dissociate(self, group: str, node: str) -> Updates:
        number, handle = self._group(group), self._node(node)
        yield from self._regroup(
            number, tuple(n for n in self.handles.groups[number] if n != handle)
        )

    def do_mirroring_add(self, session: str, port: str) -> Updates:
        yield self._mirror(_id(session), None, words.replicas(0, [port]))

    def do_mirroring_add_mc(self, session: str, group: str) -> Updates:
        yield self._mirror(_id(session), _id(group), self._replicas(_id(group)))

    def do_mirroring_delete(self, session: str) -> Updates:
        look_up(self.handles.mirrors, _id(session), f"mirroring session {session}")
        update = self._mirror(_id(session), None, ())
        update.type = _DELETE
        del self.handles.mirrors[_id(session)]
        yield update

    def _new_handle(self, kind: object) -> int:
        self._handle = self.handles.counts.get(kind, 0)
        self.handles.counts[kind] = self._handle + 1
        return self._handle

    def _group(self, text: str) -> int:
        look_up(self.handles.groups, _id(text), f"multicast group {text}")
        return _id(text)

    def _node(self, text: str) -> int:
        look_up(self.handles.nodes, words.number(text, 32), f"node with handle {text}")
        return words.number(text, 32)

    def _replicas(self, group: int) -> list[tuple[int, int]]:
        nodes = self.handles.groups.get(group, ())
        return list(dict.fromkeys(each for node in nodes for each in self.handles.nodes[node]))

    def _regroup(self, group: int, nodes: tuple[int, ...], op: Any = _MODIFY) -> Updates:
        """Set a group's nodes, and yield the updates of it and of the sessions that use it."""
        self.handles.groups[group], update = nodes, p4r.Update(type=op)
        entry = update.entity.packet_replication_engine_entry.multicast_group_entry
        entry.multicast_group_id, replicas = group, self._replicas(group)
        entry.replicas.extend(p4r.Replica(egress_port=port, instance=n) for port, n in replicas)
        yield update
        for session in [each for each, used in self.handles.mirrors.items() if used == group]:
            yield self._mirror(session, group, replicas)

    def _mirror(
        self, session: int, group: int | None, replicas: Sequence[tuple[int, int]]
    ) -> p4r.Update:
        update = p4r.Update(type=_MODIFY if session in self.handles.mirrors else _INSERT)
        entry = update.entity.packet_replication_engine_entry.clone_session_entry
        entry.session_id, self.handles.mirrors[session] = session, group
        entry.replicas.extend(p4r.Replica(egress_port=port, instance=n) for port, n in replicas)
        return update


def _id(text: str) -> int:
    if not (number := words.number(text, 15)):
        raise TcamlabError("P4Runtime's groups and sessions count from 1")
    return number


def look_up(created: dict[Any, Any], key: object, what: str) -> Any:
    """Return `created[key]`, or raise an error that says no command has made `what`."""
    if key not in created:
        raise TcamlabError(f"no command has made a {what}")
    return created[key]
