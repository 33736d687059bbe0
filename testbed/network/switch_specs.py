"""Working out each switch's description from a topology and a network's options."""

from collections.abc import Mapping
from pathlib import Path

from tcamlab.agent.spec import SwitchSpec
from tcamlab.agent.targets.queues import QueueSpec
from tcamlab.core import program
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.p4runtime.schema import Schema
from tcamlab.core.ports import CPU_PORT
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.network.provision import Provision
from tcamlab.testbed.topo.model import SwitchSetup, Topology

_TAKEN = "tcamlab's own controller has this switch; to use yours, run with --controller none"
_SEED_STEP = 1_000_033


def apply_choices(topology: Topology, options: NetworkOptions) -> None:
    """Change a topology's device ids, CPU ports and queues to those that the options give."""
    if isinstance(options.device_ids, int):
        topology.switches = dict.fromkeys(topology.switches, options.device_ids)
    elif options.device_ids:
        topology.switches |= {topology.switch(name): n for name, n in options.device_ids.items()}
    chosen = {"cpu_port": options.cpu_port, "priorities": options.priority_queues}
    if changes := {key: value for key, value in chosen.items() if value is not None}:
        for name in topology.switches:
            setup = topology.setups.get(name, SwitchSetup(Path()))
            topology.setups[name] = setup._replace(**changes)  # type: ignore[arg-type]
        topology.check()


def switch_specs(
    topology: Topology, options: NetworkOptions, provisions: Mapping[str, Provision]
) -> dict[str, SwitchSpec]:
    """Return the description of each switch, and refuse options that suit none of them."""
    schemas = {name: each.pipeline.schema for name, each in provisions.items()}
    if options.controller:
        schemas = dict.fromkeys(topology.switches, program.pipeline().schema)
        if any(topology.cpu_port(name) != CPU_PORT for name in topology.switches):
            message = f"our controller's program has CPU port {CPU_PORT}"
            raise TcamlabError(f"{message}: for another, add --controller none or --program")
    for table in options.tcam_tables if len(schemas) == len(topology.switches) else ():
        if not any(_has(schema, table) for schema in schemas.values()):
            known = dict.fromkeys(name for schema in schemas.values() for name in schema.tables)
            raise TcamlabError(f"--tcam-table: {unknown('table', table, known)}")
    rates: dict[str, dict[int, float]] = {name: {} for name in topology.switches}
    for port, rate in topology.rates_mbps().items():
        rates[port.switch][port.number] = rate
    # A switch draws from its seed and its device id, and no two may draw alike.
    share_ids = len(set(topology.switches.values())) < len(topology.switches)
    for name in options.profiles:
        topology.switch(name)
    return {
        name: SwitchSpec(
            name=name,
            profile=options.profile_of(name),
            device_id=device_id,
            cpu_port=topology.cpu_port(name),
            seed=options.seed + _SEED_STEP * place if share_ids else options.seed,
            shadow=options.shadow,
            tcam_tables=tuple(
                table
                for table in options.tcam_tables
                if name not in schemas or _has(schemas[name], table)
            ),
            queues=QueueSpec(
                rates[name],
                topology.setups[name].priorities if name in topology.setups else 1,
                name in provisions and provisions[name].limits_queues,
            ),
            in_network=True,
            taken=_TAKEN if options.controller else "",
        )
        for place, (name, device_id) in enumerate(topology.switches.items())
    }


def _has(schema: Schema, table: str) -> bool:
    return any(name == table or name.endswith(f".{table}") for name in schema.tables)
