"""Checked settings, with errors that name the key and what it allows."""

from collections.abc import Mapping
from typing import Any, Self, TypeAlias, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from tcamlab.core.errors import TcamlabError, unknown

Keys: TypeAlias = tuple[str | int, ...]
"""The path of keys and list indexes from the top of a document to a value."""


class BadSetting(TcamlabError):
    """A setting failed validation. `keys` is its path in the document, and `why` the reason."""

    def __init__(self, source: str, keys: Keys, why: str) -> None:
        super().__init__(source, keys, why)
        self.keys = keys
        self.why = why

    def __str__(self) -> str:
        return f"{self.args[0]}: {self.why}"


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
        key = dotted(problem["loc"])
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
        raise BadSetting(source, problem["loc"], message)

    @classmethod
    def unknown_keys(cls, values: Mapping[str, Any]) -> list[tuple[Keys, list[str]]]:
        """Return the path of each unknown key, with the keys that are valid in its place."""
        try:
            cls.model_validate(values)
        except ValidationError as error:
            places = [each["loc"] for each in error.errors() if each["type"] == "extra_forbidden"]
            return [(at, _keys(cls, [p for p in at[:-1] if isinstance(p, str)])) for at in places]
        return []


def dotted(keys: Keys) -> str:
    """Format a path of keys as `a.b[0].c`."""
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys)[1:]


def _keys(model: type[BaseModel], path: list[str]) -> list[str]:
    """Return the valid keys of the nested table at `path`."""
    for name in path:
        if name in model.model_fields:
            annotation = model.model_fields[name].annotation
            for candidate in (annotation, *get_args(annotation)):
                if isinstance(candidate, type) and issubclass(candidate, BaseModel):
                    model = candidate
    return list(model.model_fields)
