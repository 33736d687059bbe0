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
"""Takes a port's number, and whether it is up."""

STATS_PATH = "tcamlab"
"""The gNMI path at which the agent serves its statistics, as JSON."""
PLACES_PATH = "places"
"""Below that: what the TCAM holds, where there is a software layer."""


class Listener(Protocol):
    """The client's end of a StreamChannel."""

    def on_message(self, message: p4r.StreamMessageResponse) -> bool:
        """Take a message. False says that the client is too far behind, and it was dropped."""

    def on_end(self, error: RpcError) -> None:
        """The stream has ended, and not because the client closed it."""


class Stream(Protocol):
    """The switch's end of a StreamChannel."""

    def send(self, message: p4r.StreamMessageRequest) -> bool:
        """Send a message. False says that the switch is too far behind, and it was dropped."""

    def close(self) -> None: ...


class Device(Protocol):
    """A P4Runtime switch. Failed calls raise `RpcError`."""

    async def write(self, request: p4r.WriteRequest) -> None: ...

    async def read(self, request: p4r.ReadRequest) -> list[p4r.Entity]: ...

    async def set_pipeline(self, request: p4r.SetForwardingPipelineConfigRequest) -> None: ...

    async def get_pipeline(
        self, request: p4r.GetForwardingPipelineConfigRequest
    ) -> p4r.GetForwardingPipelineConfigResponse: ...

    def open_stream(self, listener: Listener) -> Stream: ...

    async def watch_ports(self, callback: PortCallback) -> Cancel:
        """Report every port before returning, and from then on each change."""

    async def stats(self) -> Mapping[str, Any]: ...
