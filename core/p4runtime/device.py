"""The narrow interface between a switch and whoever controls it.

The agent implements `Device`. So does `GrpcDevice`, which stands for a switch at the far end of a
gRPC channel, and so does the in-memory channel of the virtual clock. Code written against it cannot
tell them apart.
"""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeAlias

from finsy.proto import p4r

from tcamlab.core.errors import RpcError

Cancel: TypeAlias = Callable[[], None]
PortCallback: TypeAlias = Callable[[int, bool], None]
"""A callback that takes a port's number, and whether the port is up."""

STATS_PATH = "tcamlab"
"""The gNMI path at which the agent serves its statistics, as JSON."""
PLACES_PATH = "places"
"""The path below `STATS_PATH` that lists the TCAM's entries, if there is a software layer."""


class Listener(Protocol):
    """The client's end of a StreamChannel."""

    def on_message(self, message: p4r.StreamMessageResponse) -> bool:
        """Take a message. False if it was dropped because the client is too far behind."""

    def on_end(self, error: RpcError) -> None:
        """Handle the end of the stream. This is not called when the client closed it."""


class Stream(Protocol):
    """The switch's end of a StreamChannel."""

    def send(self, message: p4r.StreamMessageRequest) -> bool:
        """Send a message. False if it was dropped because the switch is too far behind."""

    def close(self) -> None: ...


class Device(Protocol):
    """A P4Runtime switch. Failed calls raise `RpcError`."""

    async def write(self, request: p4r.WriteRequest) -> None: ...

    async def read(self, request: p4r.ReadRequest) -> list[p4r.Entity]: ...

    async def set_pipeline(self, request: p4r.SetForwardingPipelineConfigRequest) -> None: ...

    async def get_pipeline(
        self, request: p4r.GetForwardingPipelineConfigRequest
    ) -> p4r.GetForwardingPipelineConfigResponse: ...

    def open_stream(self, listener: Listener) -> Stream:
        """Open a StreamChannel, whose messages from the switch go to `listener`."""

    async def watch_ports(self, callback: PortCallback) -> Cancel:
        """Report every port's state before returning, and then each change until cancelled."""

    async def stats(self) -> Mapping[str, Any]:
        """Return the agent's statistics, as served at `STATS_PATH`."""
