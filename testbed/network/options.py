"""The settings of a network, declared once for `tcamlab run`, `Testbed` and scenarios."""

import os
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from tcamlab.controller import ControllerOptions
from tcamlab.core.files.settings import Settings
from tcamlab.core.model.profile import DEFAULT_PROFILE, Profile, load_profile
from tcamlab.core.p4runtime.extras import MAX_PRIORITIES
from tcamlab.core.ports import LAST_PORT

STOCK = "stock"
"""In place of a profile: BMv2 as it comes, with no agent."""

STATED_MS = {
    "control_delay_ms": 0.15,
    "link_delay_ms": 0.02,
    "batch_cost_ms": 0.1,
    "request_cost_ms": 0.05,
    "repair_cost_ms": 0.3,
    "write_cost_ms": 0.14,
    "update_cost_ms": 0.05,
}
"""What virtual and dilated time charge by default: about what the live testbed takes at 1."""

LOCKSTEP_KEYS = ("update_cost_ms", "compute_limit_s", "idle_ports")
COMMAND_KEYS = ("start_after_s", "controller_input", *LOCKSTEP_KEYS)
"""The settings that mean nothing without a `controller_command`."""


def _as_text(value: object) -> object:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _checked_profile(name: str) -> str:
    if name != STOCK:
        load_profile(name)
    return name


FileName = Annotated[str, BeforeValidator(_as_text)]
"""A path, which is kept as text however it is given."""
ProfileName = Annotated[FileName, AfterValidator(_checked_profile)]
Delay = Annotated[float, Field(ge=0, le=10_000)]
DeviceId = Annotated[int, Field(ge=0, lt=2**64)]
Argv = Annotated[tuple[Annotated[str, Field(pattern=r"^[^\x00]*$")], ...], Field(min_length=1)]


class Delays(Settings):
    """The delays that virtual or dilated time charges, which every experiment can also set."""

    control_delay_ms: Delay | None = None
    """Virtual or dilated time: one way between a switch and the controller. By default 0.15."""
    link_delay_ms: Delay | None = None
    """Virtual or dilated time: across a link, on top of the topology's delay. By default 0.02."""


class NetworkSettings(Delays):
    """What a network is made of. A setting added here is a scenario's key too."""

    topo: FileName = "linear:3"
    profile: ProfileName = DEFAULT_PROFILE
    profiles: dict[str, ProfileName] = Field(default_factory=dict)
    """The profiles of particular switches."""
    tcam_size: Annotated[int, Field(ge=1)] | None = None
    """Entries in every TCAM, in place of the profiles' own."""
    tcam_tables: tuple[str, ...] = ()
    """Tables that are in the TCAM, besides those with a ternary, range or optional key."""
    shadow: bool = False
    """Give every switch ShadowSwitch's software layer."""
    program: FileName | None = None
    """A P4 program of your own: p4c's JSON, or source. Our controller then does not run."""
    p4info: FileName | None = None
    """The program's P4Info, if that is not beside it."""
    includes: tuple[FileName, ...] = ()
    """Folders for p4c to include from."""
    defines: tuple[str, ...] = ()
    """Macros for p4c. Each is NAME, or NAME=VALUE."""
    cpu_port: Annotated[int, Field(ge=0, le=LAST_PORT)] | None = None
    """The port by which your program reaches its controller. By default 255."""
    device_ids: DeviceId | dict[str, DeviceId] | None = None
    """One device id for all the switches, or those of particular ones."""
    priority_queues: Annotated[int, Field(ge=1, le=MAX_PRIORITIES)] | None = None
    """The number of queues at each port. By default 1."""
    spare_ports: Annotated[int, Field(ge=0, le=200)] | None = None
    """Free ports on each edge switch, for hosts to move to.

    By default a scenario has one for each move. Other networks have 1 in a fabric, or else none.
    """
    proxy: bool = False
    """Attach Mazu's proxy to every edge switch. A controller that uses it turns this on."""
    base_port: Annotated[int, Field(ge=1, le=65535)] | None = None
    """In real time: the first switch's gRPC port, counting up. By default, any free ports."""
    ipv6: bool = False
    """On Mininet: leave IPv6 on in the hosts. Host N is then fd00::N."""
    controller_command: Argv | None = None
    """A controller of your own, as words that are run without a shell."""
    folder: FileName | None = None
    """Where that command runs. By default a scenario file's folder, or the working directory."""
    start_after_s: Annotated[float, Field(ge=0, le=3600)] | None = None
    """How long that command gets to prepare. By default, until its writes are quiet."""
    controller_input: str | tuple[str, ...] | None = None
    """What that command reads from its standard input, as text or as a list of lines."""
    update_cost_ms: Delay | None = None
    """Virtual time: what that command thinks for each update in a Write. By default 0.05."""
    compute_limit_s: Annotated[float, Field(gt=0, le=86_400)] | None = None
    """Virtual time: the real seconds that it may run without waiting. By default 20."""
    idle_ports: tuple[Annotated[int, Field(ge=1, le=65535)], ...] | None = None
    """Virtual time: ports on which it listens, as for metrics, and which nothing calls."""


class NetworkOptions(NetworkSettings):
    """A network's settings, with what belongs to one run of it."""

    controller: ControllerOptions | None = ControllerOptions()
    """Our controller's options. With None, the switches are left to a controller of your own."""
    seed: int = 1
    pcap: Path | None = None
    """On Mininet: a folder for a capture of every switch port."""
    trace: Path | None = None
    """A folder for the record of events."""

    @property
    def typed_input(self) -> str:
        """The text of `controller_input`, in whole lines."""
        given = self.controller_input or ()
        lines = [given.removesuffix("\n")] if isinstance(given, str) else given
        return "".join(f"{line}\n" for line in lines)

    def profile_name(self, switch: str) -> str:
        return self.profiles.get(switch, self.profile)

    def profile_of(self, switch: str) -> Profile:
        """Return a switch's profile, with `tcam_size` applied."""
        profile = load_profile(self.profile_name(switch))
        return profile.with_entries(self.tcam_size) if self.tcam_size else profile

    def stated_ms(self, name: str) -> float:
        """Return a delay or cost of `STATED_MS`. On `ideal` it is 0, unless it has been set."""
        if (given := getattr(self, name, None)) is not None:
            return float(given)
        return 0 if self.profile == "ideal" else STATED_MS[name]
