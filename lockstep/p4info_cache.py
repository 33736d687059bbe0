"""Parsing the text of a P4Info once, where a controller would do it again for each switch.

protobuf's text parser is plain Python, and is otherwise the largest part of a short run.
"""

from __future__ import annotations

from functools import partial, update_wrapper
from typing import Any, Callable

from .patching import after_import, patch

_parsed: dict[object, bytes] = {}


def install() -> None:
    after_import("google.protobuf.text_format", _wrap)


def _wrap(text_format: Any) -> None:
    for name in ("Parse", "Merge"):
        parse = getattr(text_format, name)
        patch(text_format, **{name: update_wrapper(partial(_parse_once, parse), parse)})


def _parse_once(parse: Callable[..., Any], text: Any, message: Any, *args: Any, **more: Any) -> Any:
    is_plain = isinstance(text, (str, bytes)) and not args
    if not is_plain or message.DESCRIPTOR.full_name != "p4.config.v1.P4Info" or message.ByteSize():
        return parse(text, message, *args, **more)
    key = parse, text, tuple(more.items())
    if key in _parsed:
        message.ParseFromString(_parsed[key])
    else:
        _parsed[key] = parse(text, message, **more).SerializeToString()
    return message
