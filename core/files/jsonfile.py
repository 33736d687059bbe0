"""Reading a user's JSON file, with errors that give the line of the mistake."""

import json
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import TypeVar

from tcamlab.core.errors import TcamlabError
from tcamlab.core.files.settings import BadSetting, Keys, Settings, dotted
from tcamlab.core.files.textfile import read_json, read_text

log = logging.getLogger(__name__)

S = TypeVar("S", bound=Settings)
_COMMENT_KEY = re.compile(r"[_#$/].*|comments?|description|notes?|name|title|author", re.IGNORECASE)
_SEPARATORS = re.compile(r"[\s,:]*")


class JsonFile:
    """A parsed JSON file that can validate itself, and find the line of any key."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.document = read_json(path)

    def check(self, model: type[S], *, strict_inside: Sequence[str] = ()) -> S:
        """Validate the document against `model`, and return the settings.

        An unknown key is ignored with a warning. It is refused if it looks like a misspelling or is
        under a top-level key in `strict_inside`, unless it looks like a comment.
        """
        ignored: dict[Keys, None] = {}
        for keys, known in model.unknown_keys(self.document):
            key = str(keys[-1])
            is_suspect = keys[0] in strict_inside or get_close_matches(key, known, cutoff=0.75)
            if _COMMENT_KEY.fullmatch(key) or not is_suspect:
                del reduce(getitem, keys[:-1], self.document)[key]  # type: ignore[arg-type]
                ignored[keys] = None
        for keys in {each[-1]: each for each in reversed(ignored)}.values():
            log.warning("warning: %s is an unknown key, and has no effect", self.where(*keys))
        try:
            return model.check(self.document, str(self.path))
        except BadSetting as error:
            raise TcamlabError(f"{self.path}, line {self._line(error.keys)}: {error.why}") from None

    def where(self, *keys: str | int) -> str:
        """Return the file, line and dotted path of a key, to open a message with."""
        return f"{self.path}, line {self._line(keys)}: {dotted(keys)}"

    @contextmanager
    def at(self, *keys: str | int) -> Iterator[None]:
        """Prefix any `TcamlabError` raised in the block with the location of this key."""
        try:
            yield
        except TcamlabError as error:
            raise TcamlabError(f"{self.where(*keys)}: {error}") from None

    def _line(self, keys: Keys) -> int:
        """Return the line number of the innermost of these keys that the file has."""
        text, decode = read_text(self.path), json.JSONDecoder().raw_decode

        def skip(at: int) -> int:
            return _SEPARATORS.match(text, at).end()  # type: ignore[union-attr]

        start = inside = skip(0)
        for key in keys:
            opening, at, place = text[inside], skip(inside + 1), 0
            while opening in "{[" and text[at] not in "}]":
                name, end = decode(text, at) if opening == "{" else (place, at)
                if name == key:
                    start, inside = at, skip(end)
                    break
                at, place = skip(decode(text, skip(end))[1]), place + 1
            else:
                break
        return text.count("\n", 0, start) + 1
