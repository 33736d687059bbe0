"""What the prompt shows of a switch. It asks as any client would, over P4Runtime and gNMI."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rich.console import RenderableType

from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.core.p4runtime.schema import Schema
from tcamlab.core.rules import Match, Range, Rule, RuleKey
from tcamlab.testbed.network.network import Network
from tcamlab.testbed.network.table_models import describe_table_models
from tcamlab.testbed.results.terminal import table


async def rules(
    name: str,
    device: GrpcDevice,
    device_id: int,
    only: str | None = None,
    handles: Mapping[RuleKey, int] | None = None,
) -> RenderableType:
    """Read a switch's rules and counters, and return them as a table to print.

    `only` limits it to one P4 table. `handles` adds a column of the handles that BMv2's commands
    know the rules by.
    """
    client = Client(device, device_id)
    if await client.load_schema() is None:
        return f"{name} has no program"
    schema = client.schema
    entries = [each for each in await client.read(usage=True) if only in (None, each.rule.table)]
    entries.sort(key=lambda entry: (entry.rule.table, -entry.rule.priority, entry.rule.match))
    places = await device.places()
    place = _place_finder(places)
    rows = [
        (
            rule.table,
            rule.priority,
            schema.tables[rule.table].describe(rule.match),
            _action(schema, rule),
            *counts,
            rule.idle_timeout_ns / 1e9 or None,
            *([place(rule)] if places else []),
            *([handles.get(rule.key)] if handles else []),
        )
        for rule, counts, _ in entries
    ]
    columns = ["table", "priority", "match", "action", "packets", "bytes", "timeout_s"]
    if places:
        columns.append("where")
    if handles:
        columns.append("handle")
    return table(columns, rows, f"{name}: {len(rows)} rules")


async def statistics(network: Network, names: Sequence[str]) -> list[RenderableType]:
    """Return what `stats` prints: these switches' counters, the controller's, and lag warnings."""
    stats = await network.stats()
    ours = network.controller.stats() if network.options.controller else {}
    rows = []
    for name in names:
        switch = stats.get(name)
        if switch is None:
            rows.append((name, "down", *[None] * 8))
            continue
        drops = dict(switch["drops"])
        if overflow := ours and ours["switches"][name]["overflow"]:
            drops["controller_overflow"] = overflow
        rows.append(
            (
                name,
                f"{switch.get('entries', 0)}/{switch.get('capacity') or 'no limit'}",
                *(switch.get(f"writes_{key}") for key in ("waiting", "applied", "refused")),
                switch["punts"],
                switch["punts_waiting"],
                _named(drops),
                _lag(switch.get("write_lag")),
                _lag(switch["punt_lag"]),
            )
        )
    columns = (
        *("switch", "occupancy", "write queue", "writes", "refused", "punts", "punt queue"),
        *("drops", "write lag ms (mean/p99)", "punt lag ms (mean/p99)"),
    )
    shown: list[RenderableType] = [table(columns, rows)]
    shown += describe_table_models(
        {name: stats[name] for name in names if name in stats}, with_counts=True
    )
    shown += [
        f"{name} software layer: {_named(stats[name]['shadow'])}"
        for name in names
        if "shadow" in stats.get(name, ())
    ]
    shown += [
        f"{name}: its target has failed {errors} times"
        for name in names
        if (errors := stats.get(name, {}).get("target_errors"))
    ]
    if ours:
        shown.append(
            f"controller: {ours['handled']} packet-ins in {ours['batches']} batches, "
            f"{ours['queued']} waiting; drops: {_named(ours['drops'])}; "
            f"app errors: {_named(ours['app_errors'])}"
        )
    return shown + [f"warning: {warning}" for warning in await network.lag.warnings()]


def _place_finder(places: Mapping[str, Any]) -> Callable[[Rule], str]:
    """Return a function that says whether a rule is in the TCAM, in software or in both."""
    found = {
        (name, Match(int(value, 16), int(mask, 16), tuple(Range(*r) for r in ranges)), rank): where
        for kind, where in (("tcam", "tcam"), ("cover", "software (cover in tcam)"))
        for name, rank, value, mask, ranges in places.get(kind, ())
    }
    return lambda rule: (
        found.get(rule.key, "software") if rule.table in places["tables"] else "both"
    )


def _action(schema: Schema, rule: Rule) -> str:
    if rule.action.name not in schema.actions:
        return rule.action.name or "-"
    params = schema.actions[rule.action.name].params
    arguments = (
        f"{param.name}={value:#x}" if param.width >= 32 else f"{param.name}={value}"
        for param, value in zip(params, rule.action.args, strict=True)
    )
    return f"{rule.action.name}({', '.join(arguments)})"


def _named(counts: Mapping[str, int]) -> str:
    return " ".join(f"{cause}={count}" for cause, count in counts.items()) or "0"


def _lag(lag: Mapping[str, Any] | None) -> str | None:
    return f"{lag['mean_ms']:.2f}/{lag['p99_ms']:.2f}" if lag and lag["count"] else None
