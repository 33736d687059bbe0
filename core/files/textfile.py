"""The one place where a user's text file is read."""

import codecs
import json
import tomllib
from pathlib import Path
from typing import Any

from tcamlab.core.errors import TcamlabError

MAX_BYTES = 64 << 20

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file's text with LF line ends. It is UTF-8 unless a byte-order mark says otherwise."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise TcamlabError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise TcamlabError(f"{path} is larger than the limit of {MAX_BYTES >> 20} MiB")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise TcamlabError(f"{path}, line {line}: not Unicode text; save it as UTF-8") from None
    if "\0" in text:
        raise TcamlabError(f"{path} is not text, or is UTF-16 with no mark; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: Path) -> dict[str, Any]:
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
    try:
        return tomllib.loads(read_text(path))
    except ValueError as error:
        raise TcamlabError(f"{path} is not valid TOML: {error}") from None
    except RecursionError:
        raise TcamlabError(f"{path} is nested too deeply") from None
