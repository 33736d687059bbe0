"""Working out each switch's program and entries, and loading them as any client would."""

from contextlib import closing
from functools import cache
from pathlib import Path
from typing import NamedTuple

from finsy.proto import p4r

from tcamlab.core.errors import RpcError, TcamlabError, WriteError
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.device import Device
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.testbed.readers.programs import load_program
from tcamlab.testbed.readers.tutorials_runtime import Runtime
from tcamlab.testbed.topo.model import SwitchSetup, Topology


class Provision(NamedTuple):
    pipeline: Pipeline
    updates: dict[str, p4r.Update]

    async def load(self, name: str, device: Device, device_id: int) -> None:
        """It leaves with election id 1, so that the tutorials' controller scripts can take over."""
        with closing(Client(device, device_id)) as client:
            try:
                await client.become_primary()
                await client.set_pipeline(self.pipeline)
                request = client.write_request()
                request.updates.extend(self.updates.values())
                await device.write(request)
            except WriteError as error:
                failed = zip(self.updates, error.results, strict=True)
                raise TcamlabError(
                    next(f"{where}: {why}" for where, why in failed if why)
                ) from None
            except RpcError as error:
                raise TcamlabError(f"{name} refused its program: {error.message}") from None


def provisions(
    topology: Topology, program: Path | None, p4info: Path | None
) -> dict[str, Provision]:
    """`program` is for every switch, unless the project's switches run different ones. Then it is
    for those that name one like it, or none."""
    setups = {name: topology.setups.get(name, SwitchSetup(Path())) for name in topology.switches}
    runtimes = {
        name: Runtime.read(_find(setup.runtime_json, setup)) if setup.runtime_json else Runtime()
        for name, setup in setups.items()
    }
    wanted = {name: runtimes[name].bmv2_json or setups[name].program for name in setups}
    stems = {Path(each).stem for each in wanted.values() if each}
    is_uniform = len(stems) <= 1 and not any(setup.program for setup in setups.values())
    load, found = cache(load_program), {}
    for name, setup in setups.items():
        runtime, named = runtimes[name], wanted[name]
        if program and (not named or is_uniform or Path(named).stem == program.stem):
            pipeline = load(
                program, p4info or (_info(runtime, setup) if _is(named, program, setup) else None)
            )
        elif named:
            built, source = _find(named, setup), _find(f"{Path(named).stem}.p4", setup)
            is_built = built.exists() or not source.exists()
            pipeline = load(built, _info(runtime, setup)) if is_built else load(source, None)
        elif setup.runtime_json:
            raise TcamlabError(f"{setup.runtime_json} names no bmv2_json: use --program")
        else:
            continue
        found[name] = Provision(
            pipeline, runtime.updates(pipeline.schema, setup.runtime_json or "")
        )
    return found


def _find(name: str, setup: SwitchSetup) -> Path:
    """From the working directory, as in the tutorials, or else from near the topology's file."""
    places = Path(name), setup.folder / name, setup.folder / ".." / name
    return next(filter(Path.exists, places), places[0])


def _is(named: str | None, program: Path, setup: SwitchSetup) -> bool:
    return named is not None and _find(named, setup).resolve() == program.resolve()


def _info(runtime: Runtime, setup: SwitchSetup) -> Path | None:
    return path if runtime.p4info and (path := _find(runtime.p4info, setup)).exists() else None
