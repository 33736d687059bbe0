"""Settings that BMv2's command line has and P4Runtime has no message for.

Each travels as an `ExternEntry`, P4Runtime's place for what one architecture adds. So it is
checked, ordered and charged like any other update.
"""

from typing import Annotated, Literal, TypeAlias

from finsy.proto import p4r
from google.protobuf.message import DecodeError
from pydantic import Field, ValidationError

from tcamlab.core.files.settings import Settings
from tcamlab.core.p4runtime.codec import invalid
from tcamlab.core.ports import LAST_PORT

EXTERN_TYPE = 0xEC
"""Our extern type id, in the range that P4Info leaves to vendors."""
MAX_PRIORITIES = 8
"""The most priority queues that a port can have: v1model's priority has three bits."""
_PREFIX = "tcamlab/"

Unsigned = Annotated[int, Field(ge=0, lt=2**32)]
MeterRate = Annotated[float, Field(ge=0, le=1e15)]


class QueueLimits(Settings):
    """The rate and depth of egress queues. A `port` or `priority` of None means all of them."""

    port: Annotated[int, Field(ge=0, le=LAST_PORT)] | None = None
    priority: Annotated[int, Field(ge=0, lt=MAX_PRIORITIES)] | None = None
    packets_per_s: MeterRate | None = None
    """The rate limit of each queue, or 0 for no limit."""
    depth: Annotated[int, Field(ge=1, le=1_000_000)] | None = None


class CrcParameters(Settings):
    """The parameters of a program's `crc16_custom` or `crc32_custom` calculation."""

    calculation: str
    width: Literal[16, 32]
    polynomial: Unsigned
    initial: Unsigned
    final: Unsigned
    reflect_in: bool
    reflect_out: bool


class MeterRates(Settings):
    """A meter's fractional rates per second. P4Runtime's own must be whole numbers."""

    update: Annotated[str, Field(pattern="^([0-9a-f]{2})*$")]
    """The meter's own update, with its rates rounded, in hexadecimal."""
    cir: MeterRate
    pir: MeterRate

    def rounded(self) -> p4r.Update:
        """Return the meter's P4Runtime update, in which the rates are rounded."""
        try:
            update = p4r.Update.FromString(bytes.fromhex(self.update))
        except DecodeError:
            update = p4r.Update()
        if update.entity.WhichOneof("entity") not in ("meter_entry", "direct_meter_entry"):
            raise invalid("these rates are not a meter's")
        return update


Extra: TypeAlias = QueueLimits | CrcParameters | MeterRates
_KINDS: dict[str, type[Extra]] = {
    _PREFIX + kind.__name__: kind for kind in (QueueLimits, CrcParameters, MeterRates)
}


def wrap(extra: Extra) -> p4r.Update:
    """Return the update that carries one of these settings as an `ExternEntry`."""
    update = p4r.Update(type=p4r.Update.MODIFY)
    entry = update.entity.extern_entry
    entry.extern_type_id = EXTERN_TYPE
    entry.entry.type_url = _PREFIX + type(extra).__name__
    entry.entry.value = extra.model_dump_json().encode()
    return update


def unwrap(entity: p4r.Entity) -> Extra | None:
    """Return the setting that `wrap` put in an entity, or None for any other entity."""
    entry = entity.extern_entry
    if entry.extern_type_id != EXTERN_TYPE or entry.entry.type_url not in _KINDS:
        return None
    try:
        return _KINDS[entry.entry.type_url].model_validate_json(entry.entry.value)
    except ValidationError as error:
        raise invalid(f"{entry.entry.type_url}: {error.errors()[0]['msg']}") from None
