"""The interface that the agent needs of a data plane."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from finsy.proto import p4d, p4r

from tcamlab.core.clock.lag import LagMeter
from tcamlab.core.errors import RpcError, TcamlabError
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.rules import Change, Counts, Rule

PacketSink: TypeAlias = Callable[[p4r.PacketIn, float], None]
"""A callback that takes a packet sent to the CPU port, and when it reached the switch."""


DigestSink: TypeAlias = Callable[[int, p4d.P4Data, float], None]
"""A callback that takes a digest's id and data, and when its packet reached the switch."""


class DataPlaneLostError(TcamlabError):
    """The target has died, or the agent has lost its connection to it."""

    def __str__(self) -> str:
        return f"lost the data plane: {super().__str__()}"


class RuleUsage(NamedTuple):
    """A rule's counts, and the time of its last hit."""

    counts: Counts
    last_hit: float
    """A time on the loop's clock. A rule that was never hit gives the time of its insert."""


class TableTarget(Protocol):
    """The part of a data plane that the write queue needs: changing and reading entries."""

    async def apply(self, changes: Sequence[Change]) -> Sequence[RpcError | None]:
        """Make changes that the agent has validated, in order, and return the result of each."""

    async def usage(self, rules: Sequence[Rule]) -> Sequence[RuleUsage | None]:
        """Return each rule's counts and last hit, or None for an entry that the target lacks."""


class Target(TableTarget, Protocol):
    """A data plane that does as it is told at once. All delays and limits are the agent's."""

    name: str
    cpu_port: int
    lag: LagMeter
    """The meter of how long packets wait inside the data plane."""
    look_every_s: float
    """How often `usage` must be asked for an entry, for its last hit to be exact."""
    on_packet: PacketSink
    on_digest: DigestSink

    async def verify(self, pipeline: Pipeline) -> None:
        """Raise `RpcError` if the program cannot run here."""

    async def load(self, pipeline: Pipeline, diverted: Collection[str] = ()) -> Sequence[Rule]:
        """Run the program, and return the entries that it starts with.

        A software layer takes the misses of the tables in `diverted`.
        """

    def stop(self, cause: str) -> None:
        """Drop the packets that wait in the data plane, giving `cause` as the reason."""

    def set_port(self, port: int, up: bool) -> None:
        """Tell the data plane that a port has gone up or down."""

    async def write_other(self, update: p4r.Update) -> None:
        """Carry out an update of something that the agent does not model."""

    async def read_other(self, entity: p4r.Entity) -> list[p4r.Entity]:
        """Read an entity that the agent does not model, such as a counter or a register."""

    def packet_out(self, packet: p4r.PacketOut) -> bool:
        """Inject a packet at the CPU port. False if it was dropped for lack of room."""

    def drops(self) -> Mapping[str, int]:
        """Return the number of packets that the data plane lost, by cause."""
