"""The entries of every table, and the checks that need to see them."""

from collections.abc import Collection

from tcamlab.agent.hardware.references import References
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.rules import NO_ACTION, Change, Counts, Match, Op, Rule, RuleKey

_INSERT, _DELETE = Op.INSERT, Op.DELETE  # looking up an enum's member is slow


class Tables:
    """The agent's own record of every table's entries and default action."""

    def __init__(
        self, pipeline: Pipeline, unbounded: Collection[str] = (), *, is_copy: bool = False
    ) -> None:
        """Start empty. A table holds no more than its P4Info says, unless it is in `unbounded`.

        With `is_copy`, entries have been checked against the action profiles elsewhere.
        """
        self.schema = pipeline.schema
        self._pipeline = pipeline
        self.references = References(self.schema)
        self._has_references = bool(self.schema.action_profiles) and not is_copy
        self._sizes = {
            name: 0 if name in unbounded else table.size
            for name, table in self.schema.tables.items()
        }
        self._initial = pipeline.default_actions
        self._entries: dict[str, dict[RuleKey, Rule]] = {name: {} for name in self.schema.tables}
        self._defaults = {
            name: Rule(name, Match(), 0, action, is_default=True)
            for name, action in self._initial.items()
        }

    def empty_copy(self) -> "Tables":
        """Return empty tables for the same program, with no size or action profile checks."""
        return Tables(self._pipeline, self.schema.tables, is_copy=True)

    def entries(self, table: str) -> Collection[Rule]:
        return self._entries[table].values()

    def default(self, table: str) -> Rule:
        return self._defaults[table]

    def find(self, rule: Rule) -> Rule | None:
        """Return the entry that has this rule's key, or None."""
        if rule.is_default:
            return self._defaults[rule.table]
        return self._entries[rule.table].get(rule.key)

    def resolve(self, change: Change) -> Change:
        """Check a change against the entries, and return it with what it left out filled in."""
        op, rule, _, _ = change
        if self._has_references:
            self.references.check(rule)
        if op is _INSERT:
            entries = self._entries[rule.table]
            if rule.is_default or rule[:3] in entries:
                raise RpcError(Code.ALREADY_EXISTS, "the entry exists")
            if 0 < (size := self._sizes[rule.table]) <= len(entries):
                raise RpcError(Code.RESOURCE_EXHAUSTED, f"the table is full at {size} entries")
            return change
        present = self.find(rule)
        if present is None:
            raise RpcError(Code.NOT_FOUND, "no such entry")
        if op is Op.DELETE:
            return Change(op, present)
        if rule.action.name:
            return change
        action = self._initial[rule.table] if rule.is_default else present.action
        return change._replace(rule=rule._replace(action=action))

    def apply(self, change: Change) -> Rule | None:
        """Make a resolved change, and return the entry that was there before, or None."""
        op, rule, _, _ = change
        if rule.is_default:
            present, self._defaults[rule.table] = self._defaults[rule.table], rule
            return present
        entries, key = self._entries[rule.table], rule[:3]
        if self._has_references:
            self.references.replace(entries.get(key), None if op is _DELETE else rule)
        if op is _DELETE:
            return entries.pop(key)
        entries[key], replaced = rule, entries.get(key)
        return replaced


def undoing(change: Change, before: Rule | None) -> Change:
    """Return the change that undoes `change`, given the entry that `Tables.apply` returned."""
    if before is None:
        return Change(Op.DELETE, change.rule)
    return Change(Op.INSERT if change.op is Op.DELETE else Op.MODIFY, before)


def only_counts(rule: Rule, counts: Counts) -> Change:
    """Return a MODIFY that sets a rule's direct counter and nothing else."""
    return Change(Op.MODIFY, rule._replace(action=NO_ACTION), counts)
