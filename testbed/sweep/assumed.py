"""Halving and doubling each assumed constant, to see whether a conclusion rests on it."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from tcamlab.core.errors import TcamlabError
from tcamlab.core.model.profile import load_profile
from tcamlab.testbed.results.data import Row

FACTORS = (0.5, 2)


class ScaledConstant(NamedTuple):
    """One constant of a profile, multiplied by a factor. The default changes nothing."""

    profile: str = ""
    key: str = ""
    factor: float = 1

    @property
    def columns(self) -> Row:
        return {"constant": f"{self.profile} {self.key}".strip() or "none", "factor": self.factor}

    def applied(self, settings: Any, key: str = "") -> Any:
        """Return a case's settings, with the scaled profile wherever they name this one."""
        if isinstance(settings, dict):
            return {
                k: self.applied(v, key if key == "profiles" else k) for k, v in settings.items()
            }
        is_ours = key in ("profile", "profiles") and settings == self.profile
        return f"{self.profile}@{self.key}*{self.factor:g}" if is_ours else settings


def scaled_constants(settings: dict[str, Any]) -> Iterator[ScaledConstant]:
    """Yield each assumed constant of the profiles that a case names, halved and doubled."""
    for name in dict.fromkeys(_profiles(settings)):
        for key, value, basis in load_profile(name).constants():
            is_number = isinstance(value, int | float) and not key.endswith(".ether_type")
            for factor in FACTORS if basis == "assumed" and is_number and value else ():
                with suppress(TcamlabError):  # a chance cannot pass 1
                    load_profile(name).scaled(key, factor)
                    yield ScaledConstant(name, key, factor)


def _profiles(settings: Any, key: str = "") -> Iterator[str]:
    if isinstance(settings, dict):
        for name, value in settings.items():
            yield from _profiles(value, key if key == "profiles" else name)
    elif key in ("profile", "profiles") and settings not in (None, "stock"):
        yield settings
