"""Checking that a profile suits a program: what it cannot hold, and what it does not model."""

from collections.abc import Collection

from tcamlab.core import program
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.model.cost import memories
from tcamlab.core.model.profile import Cost, Profile
from tcamlab.core.p4runtime.pipeline import Pipeline


def check(profile: Profile, pipeline: Pipeline, in_tcam: Collection[str]) -> None:
    """Refuse a program with a table whose key is too wide for even one rule to fit the TCAM."""
    tcam = profile.tcam
    for table in (pipeline.schema.tables[name] for name in in_tcam):
        if tcam.entries and (needed := tcam.entries_for(table.key_bits)) > tcam.entries:
            raise RpcError(
                Code.RESOURCE_EXHAUSTED,
                f"profile {profile.name} cannot hold {table.name}: its key of {table.key_bits} "
                f"bits takes {needed} entries, {needed - tcam.entries} more than the TCAM has",
            )


def warnings(
    profile: Profile, pipeline: Pipeline, in_tcam: Collection[str], cached: Collection[str]
) -> list[str]:
    """Return warnings of tables that cost nothing or overflow the TCAM, and of unused keys.

    A table that is declared too large still works until it is full, so it is not refused.
    """
    tables, tcam, found = pipeline.schema.tables, profile.tcam, []
    kept = memories(tables.values(), in_tcam)
    costs = {"tcam": profile.insert, "exact": profile.exact, "lpm": profile.lpm}
    free = [name for name, memory in kept.items() if costs[memory] == Cost()]
    if profile.constants() and free and len(free) == len(kept):
        keys = " or ".join(sorted({f"[{kept[name].replace('tcam', 'insert')}]" for name in free}))
        found.append(
            f"no table is modelled, so writes cost nothing: profile {profile.name} has no {keys} "
            f"for {', '.join(free)}; add that, or use --tcam-table"
        )
    elif profile.constants() and not kept:
        found.append("no table is modelled: the program has none that takes entries")
    needs = {
        name: tables[name].size * tcam.entries_for(tables[name].key_bits)
        for name, memory in kept.items()
        if memory == "tcam" and name not in cached
    }
    is_ours = pipeline.p4info.tables == program.pipeline().p4info.tables  # it fits any TCAM
    if tcam.entries and not is_ours and (short := sum(needs.values()) - tcam.entries) > 0:
        listed = ", ".join(f"{name} {count:,}" for name, count in needs.items())
        found.append(
            f"profile {profile.name} cannot hold these tables at their declared sizes: they take "
            f"{short:,} entries more than the TCAM's {tcam.entries:,} ({listed})"
        )
    if cached and profile.data_plane.trails:
        found.append("data_plane.* has no effect with --shadow: the software layer never lies")
    return found
