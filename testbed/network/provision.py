"""Working out each switch's program and entries, and loading them as any client would."""

from contextlib import closing
from functools import cache
from pathlib import Path
from typing import NamedTuple

from finsy.proto import p4r

from tcamlab.core.errors import RpcError, TcamlabError, WriteError
from tcamlab.core.p4runtime import extras
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.device import Device
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.testbed.formats.commands import Interpreter
from tcamlab.testbed.formats.programs import load_program
from tcamlab.testbed.formats.tutorials_runtime import RuntimeFile
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.topo.model import CompilerOptions, SwitchSetup, Topology


class Provision(NamedTuple):
    """What a switch is loaded with before any controller starts."""

    pipeline: Pipeline
    updates: list[tuple[str, p4r.Update]]
    """Each update, after the file and line that it comes from."""
    interpreter: Interpreter
    """The command interpreter, with the handles that the switch's command file has made."""

    @property
    def limits_queues(self) -> bool:
        """True if its commands set the rate or depth of a queue."""
        return any(isinstance(extras.unwrap(u.entity), extras.QueueLimits) for _, u in self.updates)

    async def load(self, name: str, device: Device, device_id: int) -> None:
        """Load the program and the entries into a switch, and disconnect.

        It uses election id 1, so that the tutorials' controller scripts can take over.
        """
        with closing(Client(device, device_id)) as client:
            try:
                await client.become_primary()
                await client.set_pipeline(self.pipeline)
                request = client.write_request()
                request.updates.extend(update for _, update in self.updates)
                await device.write(request)
            except WriteError as error:
                failed = zip(self.updates, error.results, strict=True)
                raise TcamlabError(next(f"{at}: {why}" for (at, _), why in failed if why)) from None
            except RpcError as error:
                raise TcamlabError(f"{name} refused its program: {error.message}") from None


def provisions(topology: Topology, options: NetworkOptions) -> dict[str, Provision]:
    """Return the program and the entries of each switch that starts with any.

    The options' `program` is for every switch, unless the project's switches run different ones.
    Then it is for those that name one like it, or none.
    """
    program, p4info = (Path(each) if each else None for each in (options.program, options.p4info))
    setups = {name: topology.setups.get(name, SwitchSetup(Path())) for name in topology.switches}
    runtimes = {
        name: RuntimeFile(_find(setup.runtime_json, setup) if setup.runtime_json else None)
        for name, setup in setups.items()
    }
    wanted = {name: runtimes[name].bmv2_json or setups[name].program for name in setups}
    stems = {Path(each).stem for each in wanted.values() if each}
    is_named = not topology.project and any(setup.program for setup in setups.values())
    is_uniform, found = len(stems) <= 1 and not is_named, {}
    theirs = topology.project.compiling if topology.project else CompilerOptions()
    compiling = theirs._replace(
        includes=(*map(Path, options.includes), *theirs.includes),
        defines=(*theirs.defines, *options.defines),
    )
    load = cache(lambda path, info: load_program(path, info, compiling))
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
        elif entries := setup.runtime_json or setup.cli_input:
            sources = sorted(setup.folder.glob("*.p4"))
            if len(sources) != 1:
                raise TcamlabError(
                    f"nothing names the program that {entries} is for: use --program"
                )
            pipeline = load(sources[0], None)
        else:
            continue
        interpreter, updates = Interpreter(pipeline), runtime.updates(pipeline.schema)
        if setup.cli_input:
            updates += interpreter.read(_find(setup.cli_input, setup))
        found[name] = Provision(pipeline, updates, interpreter)
    if (options.includes or options.defines) and not found:
        raise TcamlabError("-I and -D have no effect: there is no program to compile")
    return found


def _find(name: str, setup: SwitchSetup) -> Path:
    """Find a file from the working directory, as the tutorials do, or else near the topology."""
    places = Path(name), setup.folder / name, setup.folder / ".." / name
    return next(filter(Path.exists, places), places[0])


def _is(named: str | None, program: Path, setup: SwitchSetup) -> bool:
    return named is not None and _find(named, setup).resolve() == program.resolve()


def _info(runtime: RuntimeFile, setup: SwitchSetup) -> Path | None:
    return path if runtime.p4info and (path := _find(runtime.p4info, setup)).exists() else None
