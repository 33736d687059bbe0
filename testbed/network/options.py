"""The settings of a network, on either clock."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from tcamlab.controller import ControllerOptions
from tcamlab.core.files.settings import Settings
from tcamlab.core.model.profile import DEFAULT_PROFILE, Profile, load_profile
from tcamlab.core.p4runtime.extras import MOST_PRIORITIES
from tcamlab.core.program import LAST_PORT

Delay = Annotated[float, Field(ge=0, le=10_000)]

DeviceId = Annotated[int, Field(ge=0, lt=2**64)]
Command = Annotated[tuple[Annotated[str, Field(pattern=r"^[^\x00]*$")], ...], Field(min_length=1)]

STATED_MS = {
    "control_delay_ms": 0.15,
    "link_delay_ms": 0.02,
    "batch_cost_ms": 0.1,
    "request_cost_ms": 0.05,
    "repair_cost_ms": 0.3,
    "write_cost_ms": 0.14,
}
"""What virtual and dilated time charge by default: about what the live testbed takes at 1."""


class NetworkOptions(Settings):
    topo: str = "linear:3"
    profile: str = DEFAULT_PROFILE
    profiles: dict[str, str] = Field(default_factory=dict)
    """The profiles of particular switches."""
    tcam_size: Annotated[int, Field(ge=1)] | None = None
    """Entries in every TCAM, in place of the profiles' own."""
    controller: ControllerOptions | None = ControllerOptions()
    """With None, the switches are left to a controller of your own."""
    controller_command: Command | None = None
    """A controller of your own, as words that are run without a shell."""
    folder: Path = Path()
    """Where that runs."""
    start_after_s: Annotated[float, Field(ge=0, le=3600)] | None = None
    """How long it gets to prepare. By default, until its writes are quiet."""
    program: Path | None = None
    """A P4 program of your own: p4c's JSON, or source. Our controller then does not run."""
    p4info: Path | None = None
    """Its P4Info, if that is not beside it."""
    includes: tuple[Path, ...] = ()
    """For p4c: folders to include from."""
    defines: tuple[str, ...] = ()
    """For p4c: each is NAME, or NAME=VALUE."""
    cpu_port: Annotated[int, Field(ge=0, le=LAST_PORT)] | None = None
    """The port by which your program reaches its controller. By default 255."""
    device_ids: DeviceId | dict[str, DeviceId] | None = None
    """One for all the switches, or those of particular ones."""
    priority_queues: Annotated[int, Field(ge=1, le=MOST_PRIORITIES)] | None = None
    """At each port. By default 1."""
    spare_ports: Annotated[int, Field(ge=0, le=200)] | None = None
    """Free ports on each edge switch, for hosts to move to. By default 1 in a fabric, or 0."""
    shadow: bool = False
    """Give every switch ShadowSwitch's software layer."""
    tcam_tables: tuple[str, ...] = ()
    """Tables that are in the TCAM, besides those with a ternary, range or optional key."""
    proxy: bool = False
    """Attach Mazu's proxy to every edge switch. A controller that uses it turns this on."""
    seed: int = 1

    control_delay_ms: Delay | None = None
    """Virtual or dilated time: one way between a switch and the controller."""
    link_delay_ms: Delay | None = None
    """Virtual or dilated time: across a link, on top of any delay that the topology gives it."""

    base_port: Annotated[int, Field(ge=1, le=65535)] | None = None
    """Live: the first switch's gRPC port, counting up. By default, any free ports."""
    pcap: Path | None = None
    """Live: a folder in which to record every switch port."""
    trace: Path | None = None
    """A folder for the record of events."""
    ipv6: bool = False
    """Live: leave IPv6 on in the hosts. Host N is then fd00::N."""

    def profile_name(self, switch: str) -> str:
        return self.profiles.get(switch, self.profile)

    def profile_of(self, switch: str) -> Profile:
        profile = load_profile(self.profile_name(switch))
        return profile.with_entries(self.tcam_size) if self.tcam_size else profile

    def stated_ms(self, name: str) -> float:
        """`ideal` has no delay anywhere, unless one is asked for."""
        if (given := getattr(self, name, None)) is not None:
            return float(given)
        return 0 if self.profile == "ideal" else STATED_MS[name]


STOCK = "stock"
"""In place of a profile: BMv2 as it comes, with no agent."""
