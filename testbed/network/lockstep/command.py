"""Recognising a `controller_command` that is a Python program, and taking it apart."""

import os
import re
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tcamlab.core.errors import TcamlabError

_PYTHON = re.compile(r"(python|pypy)[\d.]*t?")
_ASSIGNMENT = re.compile(r"(\w+)=(.*)", re.DOTALL)
_OPTION = re.compile(r"-([bBdEIOPqRsSuv]*)(?:([cmWX])(.*))?", re.DOTALL)


class Escaped(TcamlabError):
    """A controller cannot run on the virtual clock. The message says what it does, as a clause."""

    def __str__(self) -> str:
        return f"the controller cannot run on the virtual clock: {self.why}; use --clock wall"

    @property
    def why(self) -> str:
        return str(self.args[0])


class PythonCommand(NamedTuple):
    """A command in the parts that the bootstrap goes between."""

    interpreter: list[str]
    """The interpreter, and its options."""
    program: list[str]
    """A script, `-m MODULE` or `-c CODE`, and its arguments."""
    environment: dict[str, str]

    @classmethod
    def parse(
        cls, words: Sequence[str], folder: Path, environment: dict[str, str]
    ) -> "PythonCommand":
        """Return the parts of a command, following `env` and a script's `#!` line.

        Raise `Escaped` if it is not Python, and `FileNotFoundError` if it does not exist.
        """
        first, *rest = words
        if Path(first).name == "env":
            rest = rest[rest[:1] == ["-S"] :]
            while rest and (assigned := _ASSIGNMENT.fullmatch(rest[0])):
                environment, rest = environment | {assigned[1]: assigned[2]}, rest[1:]
            if rest and not rest[0].startswith("-"):
                return cls.parse(rest, folder, environment)
        file = shutil.which(folder / first if os.sep in first else first, path=environment["PATH"])
        if file is None:
            raise FileNotFoundError(first)
        file = str(Path(file).absolute())
        if _PYTHON.fullmatch(Path(first).name):
            return cls._with_options(file, rest, environment)
        if (interpreter := _shebang(file)) and any(map(_PYTHON.search, interpreter)):
            return cls.parse([*interpreter, file, *rest], folder, environment)
        raise Escaped(f"`{first}` is not a Python program")

    @classmethod
    def _with_options(
        cls, python: str, words: list[str], environment: dict[str, str]
    ) -> "PythonCommand":
        flags = ""
        options: list[str] = []
        while words and words[0].startswith("-"):
            if words[0] == "-" or not (option := _OPTION.fullmatch(words[0])):
                raise Escaped(f"Python's option {words[0]} is not modelled")
            flags, letter, words = flags + option[1], option[2], words[1:]
            if letter:
                words = [f"-{letter}", *([option[3]] if option[3] else []), *words]
                if letter in "cm":
                    break
                options, words = options + words[:2], words[2:]
        if not words or words in (["-c"], ["-m"]):
            raise Escaped("its command gives Python no program")
        # These two would make Python ignore the seed of its hashes, so their effects are imitated.
        if {"E", "I"} & set(flags):
            environment = {k: v for k, v in environment.items() if not k.startswith("PYTHON")}
        if "I" in flags:
            flags, environment = flags + "s", environment | {"PYTHONSAFEPATH": "1"}
        return cls([python, "-u" + re.sub("[EI]", "", flags), *options], words, environment)


def _shebang(file: str) -> list[str]:
    try:
        with Path(file).open("rb") as script:
            line = script.readline(1024).decode()
        return shlex.split(line[2:]) if line.startswith("#!") else []
    except (OSError, ValueError):
        return []
