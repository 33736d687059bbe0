"""Our controller's options as a scenario's keys, derived from their one declaration."""

from typing import TYPE_CHECKING, Any

from pydantic import Field, create_model

from tcamlab.controller import ControllerOptions
from tcamlab.core.files.settings import Settings


def _as_optional_keys() -> type[Settings]:
    """Return a model with each option but the run's seed, unset unless the scenario gives it.

    The values are checked together by `ControllerOptions`, whose defaults depend on each other.
    """
    fields: dict[str, Any] = {}
    for name, option in ControllerOptions.model_fields.items():
        kind: Any = option.annotation
        if name == "mazu":
            kind |= str  # such as "fe,rr", or "all"
        if name != "seed":
            fields[name] = kind | None, Field(None, description=option.description)
    return create_model("ControllerKeys", __base__=Settings, __module__=__name__, **fields)


if TYPE_CHECKING:
    ControllerKeys = ControllerOptions
else:
    ControllerKeys = _as_optional_keys()
