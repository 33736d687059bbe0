"""The P4Runtime entities that are written whole, and read back as they were written.

These are the members and groups of action profiles, multicast groups, clone sessions and digest
configurations. They are checked here, so that both targets answer with the specification's status.
"""

from collections.abc import Awaitable, Callable, Iterator
from typing import Any, NamedTuple

from finsy.proto import p4i, p4r

from tcamlab.agent.hardware.references import Reference, References
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.codec import invalid, unimplemented
from tcamlab.core.p4runtime.schema import Schema

_REPLICATION = "packet_replication_engine_entry"
KINDS = ("action_profile_member", "action_profile_group", "digest_entry", _REPLICATION)
_IDS = {
    "action_profile_member": ("action_profile_id", "member_id"),
    "action_profile_group": ("action_profile_id", "group_id"),
    "digest_entry": ("digest_id",),
    "multicast_group_entry": ("multicast_group_id",),
    "clone_session_entry": ("session_id",),
}
_LAST_PORT, _LAST_INSTANCE, _LAST_GROUP = 511, 0xFFFF, 0x7FFF  # BMv2's


class _Identity(NamedTuple):
    kind: str
    ids: tuple[int, ...]
    entry: Any


class ObjectStore:
    """The stored members, groups, clone sessions and digest configurations of one switch."""

    def __init__(self, schema: Schema, references: References) -> None:
        self._schema = schema
        self._references = references
        self._stored: dict[str, dict[tuple[int, ...], p4r.Entity]] = {kind: {} for kind in _IDS}

    async def write(
        self, given: p4r.Update, carry_out: Callable[[p4r.Update], Awaitable[None]]
    ) -> None:
        """Validate an update, pass its canonical form to `carry_out`, and then store it."""
        update = p4r.Update.FromString(given.SerializeToString())  # ours to make canonical
        kind, ids, entry = _identify(update.entity)
        if not kind or not all(ids):
            raise invalid("the entity needs an id above 0")
        self._check_known(kind, ids)
        stored = self._stored[kind].get(ids)
        if update.type == p4r.Update.INSERT and stored is not None:
            raise RpcError(Code.ALREADY_EXISTS, "the entry exists")
        if update.type != p4r.Update.INSERT and stored is None:
            raise RpcError(Code.NOT_FOUND, "no such entry")
        if update.type != p4r.Update.DELETE:
            getattr(self, f"_check_{kind}")(entry, stored and _identify(stored).entry)
        elif (reference := _reference(kind, ids)) and self._references.users[reference]:
            raise RpcError(Code.FAILED_PRECONDITION, "an entry or a group still uses it")
        await carry_out(update)
        self.record(update)

    def record(self, update: p4r.Update) -> None:
        """Store an update without checking it, and update the counts of references."""
        kind, ids, _ = _identify(update.entity)
        references, is_delete = self._references, update.type == p4r.Update.DELETE
        if (before := self._stored[kind].get(ids)) is not None:
            references.users.subtract(_members(before.action_profile_group))
        if is_delete:
            del self._stored[kind][ids]
        else:
            self._stored[kind][ids] = update.entity
            references.users.update(_members(update.entity.action_profile_group))
        if reference := _reference(kind, ids):
            (references.existing.discard if is_delete else references.existing.add)(reference)

    def read(self, wanted: p4r.Entity) -> Iterator[p4r.Entity]:
        """Yield the stored entities that a read names. An id of 0 is a wildcard."""
        kind, ids, _ = _identify(wanted)
        if not kind:
            yield from self._stored["multicast_group_entry"].values()
            yield from self._stored["clone_session_entry"].values()
            return
        if ids[0]:
            self._check_known(kind, ids)
        elif ids[-1]:
            raise invalid("a member or a group needs its profile's id")
        if all(ids) and ids not in self._stored[kind]:
            raise RpcError(Code.NOT_FOUND, "no such entry")
        for key, entity in self._stored[kind].items():
            if all(asked in (0, has) for asked, has in zip(ids, key, strict=True)):
                yield entity

    def _check_known(self, kind: str, ids: tuple[int, ...]) -> None:
        if kind.startswith("action_profile"):
            self._profile(ids[0])
        elif kind == "digest_entry":
            if all(each.preamble.id != ids[0] for each in self._schema.p4info.digests):
                raise RpcError(Code.NOT_FOUND, "no such digest id")
        elif ids[0] > _LAST_GROUP:
            raise RpcError(Code.OUT_OF_RANGE, f"an id is at most {_LAST_GROUP}")

    def _profile(self, profile_id: int) -> p4i.ActionProfile:
        if profile_id not in self._schema.action_profiles:
            raise RpcError(Code.NOT_FOUND, "no such action profile id")
        return self._schema.action_profiles[profile_id]

    def _check_action_profile_member(self, member: p4r.ActionProfileMember, before: object) -> None:
        profile = self._profile(member.action_profile_id)
        if self._references.users[Reference(member.action_profile_id, "set")]:
            raise invalid("this selector has one-shot entries, so it takes no members")
        tables = [
            t for t in self._schema.tables.values() if t.implementation == profile.preamble.id
        ]
        for table in tables:
            codec.canonical_call(self._schema, table, member.action)
        if not tables:
            raise invalid("no table uses this action profile")
        ours = (
            ids for ids in self._stored["action_profile_member"] if ids[0] == profile.preamble.id
        )
        if not (before or profile.with_selector) and 0 < profile.size <= sum(1 for _ in ours):
            raise RpcError(Code.RESOURCE_EXHAUSTED, f"the profile is full at {profile.size}")

    def _check_action_profile_group(
        self, group: p4r.ActionProfileGroup, before: p4r.ActionProfileGroup | None
    ) -> None:
        profile = self._profile(group.action_profile_id)
        if not profile.with_selector:
            raise invalid("this action profile has no selector, and so no groups")
        if group.max_size < 0 or 0 < profile.max_group_size < group.max_size:
            raise invalid(f"max_size is from 0 to the P4Info's {profile.max_group_size or 'limit'}")
        if before and before.max_size != group.max_size:
            raise invalid("a group's max_size cannot change")
        if len({each.member_id for each in group.members}) < len(group.members):
            raise invalid("a member is listed twice: give it a weight")
        for reference in _members(group):
            self._references.need(reference)
        codec.check_weights(group.members, group.max_size or profile.max_group_size)

    def _check_digest_entry(self, entry: p4r.DigestEntry, before: object) -> None:
        config = entry.config
        if not entry.HasField("config"):
            raise invalid("the digest entry has no config")
        if min(config.max_timeout_ns, config.max_list_size, config.ack_timeout_ns) < 0:
            raise invalid("a digest's times and list size cannot be negative")

    def _check_multicast_group_entry(self, group: Any, before: object) -> None:
        replicas = codec.decode_replicas(group.replicas)
        if any(each.backup_replicas for each in group.replicas):
            raise unimplemented("backup replicas")
        if len(set(replicas)) < len(replicas):
            raise invalid("a replica is listed twice")
        if any(port > _LAST_PORT or instance > _LAST_INSTANCE for port, instance in replicas):
            raise invalid(f"a port is at most {_LAST_PORT}, and an instance {_LAST_INSTANCE}")
        for each, (port, _) in zip(group.replicas, replicas, strict=True):
            if each.port:
                each.port = codec.to_bytes(port)

    def _check_clone_session_entry(self, session: p4r.CloneSessionEntry, before: object) -> None:
        self._check_multicast_group_entry(session, before)
        if session.packet_length_bytes < 0:
            raise invalid("packet_length_bytes cannot be negative")
        if session.class_of_service:
            raise unimplemented("a clone session's class_of_service")


def _identify(entity: p4r.Entity) -> _Identity:
    """Return an entity's kind, ids and inner message.

    The kind is empty for a replication entry that is neither a multicast group nor a clone session.
    """
    kind = entity.WhichOneof("entity") or ""
    entry = getattr(entity, kind)
    if kind == _REPLICATION:
        if not (kind := entry.WhichOneof("type") or ""):
            return _Identity("", (), entry)
        entry = getattr(entry, kind)
    return _Identity(kind, tuple(getattr(entry, name) for name in _IDS[kind]), entry)


def _reference(kind: str, ids: tuple[int, ...]) -> Reference | None:
    if not kind.startswith("action_profile"):
        return None
    return Reference(ids[0], "member" if kind.endswith("member") else "group", ids[1])


def _members(group: p4r.ActionProfileGroup) -> list[Reference]:
    return [Reference(group.action_profile_id, "member", each.member_id) for each in group.members]
