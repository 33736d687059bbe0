"""The entries of every table, and the checks that need to see them."""

from collections.abc import Collection

from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.rules import Change, Match, Op, Rule, RuleKey


class Tables:
    def __init__(self, pipeline: Pipeline, *, sized: bool = True) -> None:
        """With `sized`, a table holds no more than its P4Info says."""
        self.schema = pipeline.schema
        self._sized = sized
        self._initial = pipeline.default_actions
        self._entries: dict[str, dict[RuleKey, Rule]] = {name: {} for name in self.schema.tables}
        self._defaults = {
            name: Rule(name, Match(), 0, action, is_default=True)
            for name, action in self._initial.items()
        }

    def entries(self, table: str) -> Collection[Rule]:
        return self._entries[table].values()

    def default(self, table: str) -> Rule:
        return self._defaults[table]

    def find(self, rule: Rule) -> Rule | None:
        """The entry that has this rule's key."""
        if rule.is_default:
            return self._defaults[rule.table]
        return self._entries[rule.table].get(rule.key)

    def resolve(self, change: Change) -> Change:
        """Check a change against the entries, and fill in what it leaves to them."""
        op, rule = change.op, change.rule
        present = self.find(rule)
        if op is Op.INSERT:
            if present is not None:
                raise RpcError(Code.ALREADY_EXISTS, "the entry exists")
            size = self.schema.tables[rule.table].size
            if self._sized and 0 < size <= len(self._entries[rule.table]):
                raise RpcError(Code.RESOURCE_EXHAUSTED, f"the table is full at {size} entries")
            return change
        if present is None:
            raise RpcError(Code.NOT_FOUND, "no such entry")
        if op is Op.DELETE:
            return Change(op, present)
        if rule.action.name:
            return change
        action = self._initial[rule.table] if rule.is_default else present.action
        return change._replace(rule=rule._replace(action=action))

    def apply(self, change: Change) -> Change:
        """Make a resolved change. Returns the change that would undo it."""
        op, rule = change.op, change.rule
        present = self.find(rule)
        if rule.is_default:
            self._defaults[rule.table] = rule
        elif op is Op.DELETE:
            del self._entries[rule.table][rule.key]
            return Change(Op.INSERT, rule)
        else:
            self._entries[rule.table][rule.key] = rule
        return Change(Op.DELETE, rule) if present is None else Change(Op.MODIFY, present)
