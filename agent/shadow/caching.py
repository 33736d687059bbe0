"""Choosing the tables that the TCAM caches, and the path by which their misses reach software."""

from collections.abc import Sequence
from enum import Enum, auto
from random import Random
from typing import NamedTuple

from tcamlab.agent.engine import Engine
from tcamlab.agent.shadow import contract
from tcamlab.agent.targets.bmv2_target import Bmv2Target
from tcamlab.agent.targets.embedded import EmbeddedTarget
from tcamlab.agent.targets.target import Target
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.rules import DIVERT, Action

_UNSAFE_TO_RERUN = {
    **contract.STATEFUL,
    "register_read": "reads a register",
    "count": "has an indirect counter",
    "modify_field_rng_uniform": "draws random numbers",
    "clone_ingress_pkt_to_egress": "clones packets in its ingress",
    "resubmit": "resubmits packets",
    "recirculate": "recirculates packets",
    **dict.fromkeys(("enq_qdepth", "deq_qdepth", "deq_timedelta", "priority"), "uses queues"),
    **dict.fromkeys(
        ("ingress_global_timestamp", "egress_global_timestamp", "enq_timestamp"), "reads the time"
    ),
}
"""The features that break if BMv2 begins on a packet and the software layer starts it over."""


class MissPath(Enum):
    """How a packet that misses in the TCAM reaches the software layer."""

    PUNTED = auto()
    """The program itself sends the packet to the CPU port."""
    PATCHED = auto()
    """BMv2 runs the program with a `Bmv2Patch`, which sends the packet to the CPU port."""
    IN_PLACE = auto()
    """The engine looks in the software layer's table, and goes on with the packet."""


class CachedTables(NamedTuple):
    """The tables that the TCAM caches, and how their misses reach the software layer."""

    tables: tuple[str, ...]
    cover: Action | None
    """An action that an entry can take to act just like a miss, if there is one."""
    miss_path: MissPath


def choose(pipeline: Pipeline, tcam_tables: Sequence[str], target: Target) -> CachedTables | None:
    """Decide how to cache a program's tables on this target. None if no table can be cached.

    If no table that can be cached is in the TCAM, the LPM and exact tables go there.
    """
    schema = pipeline.schema
    able = [
        name
        for name, table in schema.tables.items()
        if table.fields and not (table.is_const or table.is_indirect or table.has_initial_entries)
    ]
    tables = tuple(name for name in able if name in tcam_tables) or tuple(able)
    if not tables:
        return None
    try:
        table, cover = contract.check(pipeline, tables, target.cpu_port)
        return CachedTables((table,), cover, MissPath.PUNTED)
    except contract.UnmetContract as broken:
        if isinstance(target, EmbeddedTarget):
            return CachedTables(tables, DIVERT, MissPath.IN_PLACE)
        reason = _why_not_patched(pipeline, tables) if isinstance(target, Bmv2Target) else broken
    if reason:
        message = f"this program cannot run with --shadow on {target.name}: {reason}"
        raise RpcError(Code.INVALID_ARGUMENT, f"{message}; --target embedded can run it")
    return CachedTables(tables, DIVERT, MissPath.PATCHED)


def _why_not_patched(pipeline: Pipeline, tables: Sequence[str]) -> str | None:
    """Return why a `Bmv2Patch` cannot divert these tables' misses, or None if it can."""
    Engine(pipeline.json_text, Random(0))  # the software layer has to run it
    schema, [ingress] = pipeline.schema, pipeline.controls("ingress")
    for name in sorted(_UNSAFE_TO_RERUN.keys() & pipeline.uses):
        return f"it {_UNSAFE_TO_RERUN[name]}"
    if schema.p4info.direct_meters:
        return "it uses a direct meter"
    counted = [name for name, table in schema.tables.items() if table.has_counter]
    if counted and (len(tables) > 1 or counted != list(tables)):
        return f"a packet could be counted twice by {counted[0]}, or not at all"
    if outside := set(tables) - {table["name"] for table in ingress["tables"]}:
        return f"{min(outside)} is in its egress"
    return None
