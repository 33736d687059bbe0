"""Checked settings, with errors that name the key and what it allows."""

from collections.abc import Mapping
from typing import Any, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from tcamlab.core.errors import TcamlabError, unknown


class Settings(BaseModel):
    """A frozen group of settings that refuses unknown keys."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @classmethod
    def check(cls, values: Mapping[str, Any], source: str) -> Self:
        """Validate `values`. `source` says where they came from, and opens any error."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            # A misspelt key also shows up as a missing one, and the spelling is the cause.
            problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        path = [part for part in problem["loc"] if isinstance(part, str)]
        key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in problem["loc"])[1:]
        reason = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            prefix = key.removesuffix(path[-1])
            message = unknown("key", key, [prefix + name for name in _keys(cls, path[:-1])])
        elif problem["type"] == "missing":
            message = f"{key} is missing"
        elif problem["type"] == "model_type":
            message = f"{key} should be a table with the keys {', '.join(_keys(cls, path))}"
        elif problem["type"] == "value_error":
            message = f"{key}: {reason}" if key else reason
        else:
            message = f"{key} {reason.removeprefix('Input ')}, not {problem['input']!r:.60}"
        raise TcamlabError(f"{source}: {message}")


def _keys(model: type[BaseModel], path: list[str]) -> list[str]:
    """The keys of the table at `path`."""
    for name in path:
        if name in model.model_fields:
            annotation = model.model_fields[name].annotation
            for candidate in (annotation, *get_args(annotation)):
                if isinstance(candidate, type) and issubclass(candidate, BaseModel):
                    model = candidate
    return list(model.model_fields)
