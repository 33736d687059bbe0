"""Rules that the switch removes by itself when they idle out, as OpenFlow's do.

P4Runtime only notifies, and the delete that follows is a TCAM write like any other. A rule whose
`metadata` begins with `tcamlab:expire` is instead removed by the agent at no cost. Its idle notice
carries its counters, and `;lifetime_ns=N` at the end of its metadata. Any other server keeps the
metadata and ignores it, so a controller can tell from the notice which happened.
"""

from tcamlab.core.rules import Rule

_MARK = b"tcamlab:expire"
_KEEP = b";keep"
_LIFETIME = b";lifetime_ns="


def expiring(rule: Rule, timeout_s: float) -> Rule:
    """Return a copy of the rule that the switch removes after `timeout_s` without a hit."""
    metadata = rule.metadata if rule.metadata.startswith(_MARK) else _MARK + rule.metadata
    return Rule(*rule[:4], max(1, round(timeout_s * 1e9)), metadata, *rule[6:])


def standing(rule: Rule, timeout_s: float) -> Rule:
    """Return an expiring copy of the rule that the controller's timeout policy leaves alone."""
    return expiring(rule._replace(metadata=_KEEP), timeout_s)


def is_cached(rule: Rule) -> bool:
    """True if the rule expires and is not `standing`, so that the timeout policy manages it."""
    return expires(rule) and not rule.metadata.endswith(_KEEP)


def expires(rule: Rule) -> bool:
    """True if the switch removes this rule by itself when it idles out."""
    return rule.idle_timeout_ns > 0 and rule.metadata.startswith(_MARK)


def with_lifetime(rule: Rule, seconds: float) -> Rule:
    """Return the rule with its time in the switch added to its metadata, for an idle notice."""
    return rule._replace(metadata=b"%s%s%d" % (rule.metadata, _LIFETIME, round(seconds * 1e9)))


def without_lifetime(noticed: Rule) -> tuple[Rule, float | None]:
    """Split an idle notice's rule into the rule as written and its seconds in the switch.

    The seconds are None if the rule is still there.
    """
    metadata, found, nanos = noticed.metadata.rpartition(_LIFETIME)
    if found and nanos.isdigit():
        return Rule(*noticed[:5], metadata, *noticed[6:]), int(nanos) / 1e9
    return noticed, None
