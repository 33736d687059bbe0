"""What the agent needs of a data plane."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from finsy.proto import p4d, p4r

from tcamlab.core.clock.lag import LagMeter
from tcamlab.core.errors import RpcError, TcamlabError
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.rules import Change, Counts, Rule

PacketSink: TypeAlias = Callable[[p4r.PacketIn, float], None]
"""Takes a packet sent to the CPU port, and the time at which it reached the switch."""


DigestSink: TypeAlias = Callable[[int, p4d.P4Data, float], None]
"""The same for a digest, after its id."""


class DataPlaneLostError(TcamlabError):
    def __str__(self) -> str:
        return f"lost the data plane: {super().__str__()}"


class Usage(NamedTuple):
    counts: Counts
    last_hit: float
    """On the loop's clock. A rule that was never hit gives the time it was inserted."""


class TableTarget(Protocol):
    """What the write queue needs."""

    async def apply(self, changes: Sequence[Change]) -> Sequence[RpcError | None]:
        """Make changes that the agent has validated, in order. Returns the result of each."""

    async def usage(self, rules: Sequence[Rule]) -> Sequence[Usage | None]:
        """None for an entry that it does not have."""


class Target(TableTarget, Protocol):
    """A data plane that does as it is told at once. All delays and limits are the agent's."""

    name: str
    cpu_port: int
    lag: LagMeter
    """How long packets wait in it."""
    look_every_s: float
    """An entry's last hit is exact only if `usage` is asked for it this often."""
    on_packet: PacketSink
    on_digest: DigestSink

    async def verify(self, pipeline: Pipeline) -> None:
        """Raise `RpcError` if the program cannot run here."""

    async def load(self, pipeline: Pipeline, diverted: Collection[str] = ()) -> Sequence[Rule]:
        """Run the program, and give the entries that it starts with. A software layer takes the
        misses of `diverted`."""

    def stop(self, cause: str) -> None:
        """Drop the packets that wait in it."""

    def set_port(self, port: int, up: bool) -> None: ...

    async def write_other(self, update: p4r.Update) -> None:
        """Carry out an update of something that the agent does not model."""

    async def read_other(self, entity: p4r.Entity) -> list[p4r.Entity]:
        """Read such a thing."""

    def packet_out(self, packet: p4r.PacketOut) -> bool:
        """False if the packet was dropped for lack of room."""

    def drops(self) -> Mapping[str, int]:
        """Packets that the data plane lost, by cause."""
