"""Which members and groups of action profiles exist, and what uses each."""

from collections import Counter
from typing import Literal, NamedTuple

from finsy.proto import p4r

from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.codec import invalid
from tcamlab.core.p4runtime.schema import Schema
from tcamlab.core.rules import INDIRECT, Rule


class Reference(NamedTuple):
    """What an indirect action points to: a member, a group, or a one-shot action set."""

    profile_id: int
    kind: Literal["member", "group", "set"]
    number: int = 0


class References:
    """The existing members and groups of action profiles, and the use count of each."""

    def __init__(self, schema: Schema) -> None:
        self.existing: set[Reference] = set()
        self.users: Counter[Reference] = Counter()
        self._schema = schema

    def need(self, reference: Reference) -> None:
        """Refuse a missing member or group, or a one-shot set where the profile has members."""
        profile_id, kind, number = reference
        if kind != "set" and reference not in self.existing:
            raise RpcError(Code.NOT_FOUND, f"there is no {kind} {number}")
        if kind == "set" and any(each.profile_id == profile_id for each in self.existing):
            raise invalid("this selector has members, so it takes no one-shot entries")

    def check(self, rule: Rule) -> None:
        """Refuse a rule whose indirect action points to something that it cannot use."""
        if rule.action.name == INDIRECT:
            self.need(self._of(rule))

    def replace(self, before: Rule | None, after: Rule | None) -> None:
        """Update the use counts when entry `before` becomes `after`. Either may be None."""
        for rule, step in ((before, -1), (after, 1)):
            if rule and rule.action.name == INDIRECT:
                self.users[self._of(rule)] += step

    def _of(self, rule: Rule) -> Reference:
        action = p4r.TableAction.FromString(bytes(rule.action.args))
        profile_id = self._schema.tables[rule.table].implementation
        if action.HasField("action_profile_member_id"):
            return Reference(profile_id, "member", action.action_profile_member_id)
        if action.HasField("action_profile_group_id"):
            return Reference(profile_id, "group", action.action_profile_group_id)
        return Reference(profile_id, "set")
