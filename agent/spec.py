"""The one description of a switch, from which every backend builds its agent."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from random import Random

from tcamlab.agent.agent import Agent, ProgramListener
from tcamlab.agent.hardware.journal import Journal
from tcamlab.agent.targets.queues import NO_QUEUES, QueueSpec
from tcamlab.agent.targets.target import Target
from tcamlab.core.drops import DropListener
from tcamlab.core.model.profile import Profile
from tcamlab.core.ports import CPU_PORT
from tcamlab.core.record import Recorder


@dataclass(frozen=True, kw_only=True)
class SwitchSpec:
    """What a switch is, whatever its clock, its data plane and its links.

    It is plain data, so that it can be sent to the process that will run the switch.
    """

    name: str
    profile: Profile
    device_id: int = 1
    cpu_port: int = CPU_PORT
    seed: int = 1
    shadow: bool = False
    """Whether it has ShadowSwitch's software layer."""
    tcam_tables: tuple[str, ...] = ()
    """Tables that are in the TCAM, besides those whose entries have priorities."""
    queues: QueueSpec = NO_QUEUES
    in_network: bool = False
    """Whether it is one of a network's switches, which share `tcam_tables` and a record."""
    taken: str = ""
    """What to tell a client that finds another in control."""

    def new_rng(self) -> Random:
        """Return the random numbers that the switch's data plane and agent share."""
        return Random(f"{self.seed}/{self.device_id}")

    def new_agent(
        self,
        target: Target,
        rng: Random,
        recorder: Recorder | None = None,
        *,
        on_drop: DropListener | None = None,
        on_program: ProgramListener | None = None,
        link_drops: Callable[[], Mapping[str, int]] = dict,
    ) -> Agent:
        """Build the switch's agent in front of a data plane."""
        return Agent(
            self.device_id,
            target,
            self.profile,
            rng,
            shadow=self.shadow,
            tcam_tables=self.tcam_tables,
            may_lack_tables=self.in_network,
            taken=self.taken,
            journal=Journal(recorder, self.name) if recorder else None,
            on_drop=on_drop,
            on_program=on_program,
            link_drops=link_drops,
        )
