"""The one place where a user's text file is read."""

import codecs
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from tcamlab.core.errors import TcamlabError

MAX_BYTES = 64 << 20

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most: int = MAX_BYTES, otherwise: str | None = None) -> str:
    """Return a file's text with LF line ends. Refuse a file of more than `most` bytes.

    A byte-order mark decides the encoding. Without one UTF-8 is tried, and failing that, the
    encoding in the file's XML declaration, or else `otherwise`.
    """
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise TcamlabError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > most:
        raise TcamlabError(f"{path} is larger than the limit of {most >> 20} MiB")
    encoding = next((name for mark, name in _BOMS if data.startswith(mark)), "utf-8-sig")
    try:
        text = _decode(data, encoding, otherwise)
    except LookupError:
        raise TcamlabError(f"{path} declares an encoding that is unknown") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise TcamlabError(f"{path}, line {line}: not Unicode text; save it as UTF-8") from None
    if "\0" in text:
        raise TcamlabError(f"{path} is not text, or is UTF-16 with no mark; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, encoding: str, otherwise: str | None) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""", data)
        if not (declared or otherwise):
            raise
        return data.decode(declared[1].decode() if declared else otherwise or encoding)


def read_json(path: Path) -> dict[str, Any]:
    """Return the JSON object in a file, or raise `TcamlabError`."""
    try:
        document = json.loads(read_text(path))
    except ValueError as error:
        raise TcamlabError(f"{path} is not valid JSON: {error}") from None
    except RecursionError:
        raise TcamlabError(f"{path} is nested too deeply") from None
    if not isinstance(document, dict):
        raise TcamlabError(f"{path} should hold a JSON object")
    return document


def read_toml(path: Path) -> dict[str, Any]:
    """Return the TOML document in a file, or raise `TcamlabError`."""
    try:
        return tomllib.loads(read_text(path))
    except ValueError as error:
        raise TcamlabError(f"{path} is not valid TOML: {error}") from None
    except RecursionError:
        raise TcamlabError(f"{path} is nested too deeply") from None
