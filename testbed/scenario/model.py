"""What a scenario is. docs/scenarios.md describes the file."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from tcamlab.controller import ControllerOptions
from tcamlab.controller.registry import build_apps
from tcamlab.controller.timeouts import policy_factory
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.files.settings import Settings
from tcamlab.core.files.textfile import read_toml
from tcamlab.testbed.formats.topologies import load_topology
from tcamlab.testbed.network.options import COMMAND_KEYS, NetworkOptions, NetworkSettings
from tcamlab.testbed.runner.case import Case, Command, Rate, Seconds, check_packets
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.scenario.controller_keys import ControllerKeys
from tcamlab.testbed.topo.model import Topology

FORMAT = 1
Time = Annotated[float, Field(ge=0, le=86_400)]
_NODES = {"switch-down": 1, "switch-up": 1, "move-host": 2, "link-down": 2, "link-up": 2}
_FILE_KEYS = {"topo", "profile", "profiles", "apps", "timeouts", "program", "p4info"}
"""The keys whose values may name files."""


class Traffic(Settings):
    """Flows of small datagrams, each between a different pair of hosts."""

    sources: tuple[str, ...] = ()
    """Hosts, or switches for all their hosts. By default every host."""
    targets: tuple[str, ...] = ()
    flows: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    """How many pairs of hosts to draw at random. By default all."""
    packets_per_s: Rate = 20
    """The rate of each flow."""
    start_s: Time = 0
    arrivals_per_s: Rate = 100
    """How fast the flows start, as a Poisson process."""
    packets: Annotated[int, Field(ge=1)] | None = None
    """The length of each flow. By default it lasts to the end."""

    def check_size(self, topology: Topology, left_s: float) -> float:
        """Return about how many packets it sends in `left_s` seconds, or raise if none."""
        pairs = len(self.pairs(topology))
        if (seconds := left_s - self.start_s) <= 0:
            raise TcamlabError("start_s is past duration_s, so no flow would start")
        flows = min(self.flows or pairs, 1 + self.arrivals_per_s * seconds)
        return flows * min(self.packets or math.inf, self.packets_per_s * seconds)

    def pairs(self, topology: Topology) -> list[tuple[str, str]]:
        """Return every source and target that a flow may be between."""

        def hosts(names: tuple[str, ...]) -> list[str]:
            for name in set(names) - topology.hosts.keys() - topology.switches.keys():
                raise TcamlabError(
                    unknown("host or switch", name, [*topology.hosts, *topology.switches])
                )
            return [
                h.name
                for h in topology.hosts.values()
                if not names or h.name in names or h.port.switch in names
            ]

        sources, targets = hosts(self.sources), hosts(self.targets)
        if len(sources) * len(targets) > 5_000_000:
            raise TcamlabError("traffic may choose among at most 5,000,000 pairs of hosts")
        pairs = [(a, b) for a in sources for b in targets if a != b]
        if len(pairs) < (self.flows or 1):
            raise TcamlabError(f"these hosts make {len(pairs)} flows, not {self.flows or 1}")
        return pairs


class Event(Settings):
    """Something that happens to the network during a scenario."""

    at_s: Time
    do: Literal[
        "link-down",
        "link-up",
        "switch-down",
        "switch-up",
        "move-host",
        "restart-controller",
        "burst",
    ]
    nodes: tuple[str, ...] = ()
    """A link's two switches, a switch, or a host and its new switch. With none, `link-down` takes
    the link that most flows cross, and `link-up` restores all."""
    link: Literal["core", "edge"] = "core"
    """Where that link is, if there is a choice: away from the edge switches, or at one."""
    downtime_s: Time = 0
    """How long a restarting controller is away."""
    traffic: Traffic | None = None
    """The flows of a burst."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        wanted = _NODES.get(self.do, 0)
        if len(self.nodes) != wanted and (self.nodes or not self.do.startswith("link")):
            raise ValueError(f"{self.do} takes {wanted} nodes, not {len(self.nodes)}")
        if (self.do == "burst") != (self.traffic is not None):
            raise ValueError("a burst, and only a burst, takes traffic")
        return self

    def check_nodes(self, topology: Topology) -> None:
        """Raise if the topology lacks the nodes or the link that this names."""
        if self.do == "move-host":
            topology.host(self.nodes[0])
            if topology.switch(self.nodes[1]) not in topology.edges():
                raise TcamlabError(f"{self.nodes[1]} is not an edge switch")
        elif len(self.nodes) == 2:
            topology.links_between(*self.nodes)
        elif self.nodes:
            topology.switch(self.nodes[0])


class Scenario(ControllerKeys, NetworkSettings, Case):
    """A network, its controller, its traffic, and the events that happen to it.

    The settings of the network and the controller have the names of `tcamlab run`'s flags.
    """

    duration_s: Seconds = 5
    traffic: tuple[Traffic, ...] = (Traffic(),)
    events: tuple[Event, ...] = ()
    variants: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Each is a row of the result: its name, and the settings that it changes."""
    variant: str = ""
    """Which of them to run."""

    @classmethod
    def read(cls, path: Path | str) -> Self:
        """Read a scenario file. The files that it names are looked for beside it first."""
        path = Path(path)
        values = read_toml(path)
        if (version := values.pop("format", None)) != FORMAT:
            found = "is missing" if version is None else f"is {version!r}"
            raise TcamlabError(f"{path}: format {found}; this release reads `format = {FORMAT}`")
        values = _beside(values, path.parent)
        if "controller_command" in str(values):  # perhaps in a variant
            values["folder"] = str((path.parent / str(values.get("folder", ""))).absolute())
        return cls.check(values, str(path))

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        """Find everything that could be wrong now, and not minutes into a run."""
        where, packets = "", 0.0
        try:
            if self.variant and self.variant not in self.variants:
                raise TcamlabError(unknown("variant", self.variant, self.variants))
            for name in self.variants:
                self._changed(name)
            options, topology = self.options(Lab()), load_topology(self.topo)
            assert options.controller is not None
            policy_factory(options.controller.timeouts)
            build_apps(options.controller)
            for key in () if self.controller_command else COMMAND_KEYS:
                if getattr(self, key) is not None:
                    raise TcamlabError(f"{key} has no effect without controller_command")
            for file in filter(None, (self.program, self.p4info)):
                if not Path(file).is_file():
                    raise TcamlabError(f"cannot read {file}: there is no such file")
            for name in (*self.profiles, *(self.weights or ())):
                topology.switch(name)
            for number, each in enumerate(self.traffic):
                where = f"traffic[{number}]: "
                packets += each.check_size(topology, self.duration_s)
            for number, event in enumerate(self.events):
                where = f"events[{number}]: "
                event.check_nodes(topology)
                if event.at_s >= self.duration_s:
                    raise TcamlabError(f"at_s is past duration_s, {self.duration_s:g}")
                if event.traffic:
                    packets += event.traffic.check_size(topology, self.duration_s - event.at_s)
            where = ""
            check_packets(packets)
        except TcamlabError as error:
            raise ValueError(f"{where}{error}") from None
        return self

    @property
    def runs_a_command(self) -> bool:
        return self.command is not None

    @property
    def command(self) -> Command | None:
        words, folder = (chosen := self.chosen()).controller_command, chosen.folder
        return Command(words, Path(folder or "")) if words else None

    def chosen(self) -> "Scenario":
        """Return the scenario with its chosen variant applied."""
        return self._changed(self.variant) if self.variant else self

    def options(self, lab: Lab) -> NetworkOptions:
        """Return the options of the scenario's network."""
        ours = self.model_dump(include=set(ControllerKeys.model_fields), exclude_none=True)
        network = self.model_dump(include=set(NetworkSettings.model_fields), exclude_none=True)
        network.setdefault("spare_ports", sum(event.do == "move-host" for event in self.events))
        return lab.options(
            self, **network, controller=ControllerOptions.check(ours, "the controller")
        )

    def _changed(self, name: str) -> "Scenario":
        values = {**self.model_dump(), **self.variants[name], "variants": {}, "variant": ""}
        return Scenario.check(values, f"variants.{name}")


def _beside(value: Any, folder: Path, key: str = "") -> Any:
    """Return `value` with each file that is in the scenario's `folder` named from there."""
    if isinstance(value, dict):
        return {k: _beside(v, folder, key if key == "profiles" else k) for k, v in value.items()}
    if isinstance(value, list):
        return [_beside(each, folder, key) for each in value]
    if key == "includes" and isinstance(value, str) and len(value) < 256:
        return str(folder / value) if (folder / value).is_dir() else value
    if key in _FILE_KEYS and isinstance(value, str):
        file = value.partition(":")[0]
        if Path(file).suffix and len(file) < 256 and (folder / file).is_file():
            return str(folder / value)
    return value
