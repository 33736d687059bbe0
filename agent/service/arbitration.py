"""Which client is the primary of each role: P4Runtime 1.5, section 5.

A role with no config may do anything. The one config that is understood is Stratum's.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from finsy.proto import U128, p4r, stratum
from google.protobuf.message import DecodeError

from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.codec import invalid
from tcamlab.core.p4runtime.device import Listener

log = logging.getLogger(__name__)

_MAX_ROLES, _MAX_CLIENTS = 64, 1024


@dataclass
class Role:
    """One P4Runtime role: its config, its clients' election ids, and its primary."""

    given: p4r.Role = field(default_factory=p4r.Role)
    limits: Any = None
    """The role's Stratum `P4RoleConfig`, or None if it may do anything."""
    primary: Listener | None = None
    highest: int | None = None
    """The highest election id that the role has ever seen."""
    bids: dict[Listener, int | None] = field(default_factory=dict)

    def may_use(self, p4_id: int) -> bool:
        """True if the role may use the P4 object with this id. Any role may use id 0."""
        limits = self.limits
        return not (limits and p4_id) or p4_id in (*limits.exclusive_p4_ids, *limits.shared_p4_ids)

    def takes(self, packet: p4r.PacketIn) -> bool:
        """True if the role receives packet-ins, and this one passes its filter."""
        if self.limits is None or not self.limits.receives_packet_ins:
            return self.limits is None
        wanted = self.limits.packet_in_filter
        return not wanted.metadata_id or any(
            (each.metadata_id, each.value.lstrip(b"\0"))
            == (wanted.metadata_id, wanted.value.lstrip(b"\0"))
            for each in packet.metadata
        )


class Arbiter:
    """The elections of one device, which decide the primary client of each role.

    A primary holds the highest election id ever seen. When it leaves, nobody is promoted.
    """

    def __init__(
        self, device_id: int, after_writes: Callable[[Callable[[], None]], None], hint: str = ""
    ) -> None:
        """Start with no clients.

        `after_writes` runs a function once the Writes in flight have finished. `hint` is advice for
        a client that finds another in control, and is also logged once for the user.
        """
        self.elections = 0
        self._default = Role()
        self._roles = {"": self._default}
        self._clients: dict[Listener, Role] = {}
        self._device_id = device_id
        self._after_writes = after_writes
        self._hint, self._has_hinted = hint and f": {hint}", False

    @property
    def primary(self) -> Listener | None:
        """The primary of the default role, or None."""
        return self._default.primary

    def is_primary(self, client: Listener) -> bool:
        return client in self._clients and self._clients[client].primary is client

    def primaries(self, wants: Callable[[Role], bool]) -> Iterator[Listener]:
        """Return the primary of each role for which `wants` is true."""
        return (role.primary for role in self._roles.values() if role.primary and wants(role))

    def check_device(self, device_id: int) -> None:
        if device_id != self._device_id:
            raise RpcError(Code.NOT_FOUND, f"this is device {self._device_id}, not {device_id}")

    def role(self, name: str) -> Role:
        if name not in self._roles:
            raise RpcError(Code.NOT_FOUND, f"no client has had the role {name!r:.60}")
        return self._roles[name]

    def check_primary(
        self, request: p4r.WriteRequest | p4r.SetForwardingPipelineConfigRequest
    ) -> Role:
        """Return the request's role, or raise unless the request is from that role's primary."""
        self.check_device(request.device_id)
        role = self.role(request.role or str(request.role_id or ""))
        if (
            role.primary is None
            or not request.HasField("election_id")
            or U128.decode(request.election_id) != role.highest
        ):
            raise RpcError(
                Code.PERMISSION_DENIED, "only the primary may write" + self._refusal_hint(role)
            )
        return role

    def bid(self, client: Listener, update: p4r.MasterArbitrationUpdate) -> None:
        """Handle a client's arbitration update, and tell those affected who is primary.

        An `RpcError` from here ends the client's stream.
        """
        name, is_new = update.role.name or str(update.role.id or ""), client not in self._clients
        if not is_new and update.device_id != self._device_id:
            raise RpcError(Code.FAILED_PRECONDITION, "a stream cannot change its device id")
        self.check_device(update.device_id)
        if not is_new and self._clients[client] is not self._roles.get(name):
            raise RpcError(Code.FAILED_PRECONDITION, "a stream cannot change its role")
        if name not in self._roles and len(self._roles) >= _MAX_ROLES:
            raise RpcError(Code.RESOURCE_EXHAUSTED, f"a switch takes {_MAX_ROLES} roles")
        if is_new and len(self._clients) >= _MAX_CLIENTS:
            raise RpcError(Code.RESOURCE_EXHAUSTED, f"a switch takes {_MAX_CLIENTS} clients")
        limits, role = _limits(update.role, name), self._roles.setdefault(name, Role())
        bid = U128.decode(update.election_id) if update.HasField("election_id") else None
        if bid is not None and any(bid == id_ and c is not client for c, id_ in role.bids.items()):
            raise invalid(f"another client has election id {bid}{self._refusal_hint(role)}")

        self._clients[client], role.bids[client] = role, bid
        before = role.primary, role.highest, role.given
        if bid is not None and bid >= (role.highest or 0):
            role.primary, role.highest, role.given, role.limits = client, bid, update.role, limits
        elif client is role.primary:
            role.primary = None
        if (role.primary, role.highest, role.given) == before:
            self._send_arbitration(client, is_refusal=is_new and bid is not None)
            return
        for other in list(role.bids):
            if other is not role.primary:
                self._send_arbitration(other)
        if client is role.primary:
            self.elections += 1
            self._after_writes(lambda: self._send_arbitration(client))

    def leave(self, client: Listener) -> None:
        """Forget a client. If it was a primary, tell the others of its role that there is none."""
        if role := self._clients.pop(client, None):
            del role.bids[client]
            if client is role.primary:
                role.primary = None
                for other in list(role.bids):
                    self._send_arbitration(other)

    def _refusal_hint(self, role: Role) -> str:
        """Return the hint to append to a refusal if the role has a primary, and log it once."""
        if role.primary and self._hint and not self._has_hinted:
            self._has_hinted = True
            log.warning("warning: a controller was refused%s", self._hint)
        return self._hint if role.primary else ""

    def _send_arbitration(self, client: Listener, *, is_refusal: bool = False) -> None:
        """Send a client the arbitration update that says whether it is primary."""
        if (role := self._clients.get(client)) is None:
            return
        if client is role.primary:
            code, text = Code.OK, "you are the primary"
        elif role.primary is None:
            code, text = Code.NOT_FOUND, "there is no primary"
        else:
            code, text = Code.ALREADY_EXISTS, "another client is the primary"
            text += self._refusal_hint(role) if is_refusal else ""
        message = p4r.StreamMessageResponse()
        advice = message.arbitration
        advice.device_id = self._device_id
        advice.status.code, advice.status.message = code.value[0], text
        advice.status.SetInParent()
        if role.highest is not None:
            advice.election_id.CopyFrom(U128.encode(role.highest))
        if role is not self._default:
            advice.role.CopyFrom(role.given)
            advice.role.name = next(name for name, each in self._roles.items() if each is role)
        client.on_message(message)


def _limits(role: p4r.Role, name: str) -> Any:
    """Return a role's Stratum config, or None if it has no config. Refuse any other kind."""
    if not role.HasField("config"):
        return None
    limits = stratum.P4RoleConfig()
    try:
        is_known = bool(name) and role.config.Unpack(limits)
    except DecodeError:
        is_known = False
    if not is_known:
        raise invalid("only a named role takes a config, and only Stratum's P4RoleConfig")
    return limits
