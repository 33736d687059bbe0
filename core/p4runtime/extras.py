"""What BMv2's command line can set and P4Runtime has no message for.

Each travels as an `ExternEntry`, P4Runtime's place for what one architecture adds. So it is
checked, ordered and charged like any other update.
"""

from typing import Annotated, Literal, TypeAlias

from finsy.proto import p4r
from google.protobuf.message import DecodeError
from pydantic import Field, ValidationError

from tcamlab.core.files.settings import Settings
from tcamlab.core.p4runtime.codec import invalid
from tcamlab.core.program import LAST_PORT

EXTERN_TYPE = 0xEC
"""In the range that P4Info leaves to vendors."""
MOST_PRIORITIES = 8
"""v1model has three bits for a packet's priority."""
_PREFIX = "tcamlab/"

Unsigned = Annotated[int, Field(ge=0, lt=2**32)]
MeterRate = Annotated[float, Field(ge=0, le=1e15)]


class QueueLimits(Settings):
    """Of the queues of one port or of all, and of one priority or of all."""

    port: Annotated[int, Field(ge=0, le=LAST_PORT)] | None = None
    priority: Annotated[int, Field(ge=0, lt=MOST_PRIORITIES)] | None = None
    packets_per_s: MeterRate | None = None
    """With 0, there is no limit."""
    depth: Annotated[int, Field(ge=1, le=1_000_000)] | None = None


class CrcParameters(Settings):
    calculation: str
    width: Literal[16, 32]
    polynomial: Unsigned
    initial: Unsigned
    final: Unsigned
    reflect_in: bool
    reflect_out: bool


class MeterRates(Settings):
    """Rates that are no whole numbers a second, which P4Runtime's must be."""

    update: Annotated[str, Field(pattern="^([0-9a-f]{2})*$")]
    """The meter's own update, with its rates rounded, in hexadecimal."""
    cir: MeterRate
    pir: MeterRate

    def rounded(self) -> p4r.Update:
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
    update = p4r.Update(type=p4r.Update.MODIFY)
    entry = update.entity.extern_entry
    entry.extern_type_id = EXTERN_TYPE
    entry.entry.type_url = _PREFIX + type(extra).__name__
    entry.entry.value = extra.model_dump_json().encode()
    return update


def unwrap(entity: p4r.Entity) -> Extra | None:
    """None for any entity but ours."""
    entry = entity.extern_entry
    if entry.extern_type_id != EXTERN_TYPE or entry.entry.type_url not in _KINDS:
        return None
    try:
        return _KINDS[entry.entry.type_url].model_validate_json(entry.entry.value)
    except ValidationError as error:
        raise invalid(f"{entry.entry.type_url}: {error.errors()[0]['msg']}") from None
