"""A user's text, JSON and TOML files: their encodings, and the line and key of a mistake."""

import codecs
import pickle
from typing import Annotated

import pytest
from pydantic import Field, ValidationError, field_validator, model_validator

from tcamlab.core.errors import TcamlabError
from tcamlab.core.files.jsonfile import JsonFile
from tcamlab.core.files.settings import BadSetting, Settings
from tcamlab.core.files.textfile import read_json, read_text, read_toml

MIB = 2**20


@pytest.fixture
def saved(tmp_path):
    def saved(data):
        (path := tmp_path / "mine").write_bytes(data if isinstance(data, bytes) else data.encode())
        return path

    return saved


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_a_mark_decides_the_encoding_and_every_line_end_is_a_line_feed(saved, encoding):
    assert read_text(saved("\ufeffé\r\n日\r\rz\n".encode(encoding))) == "é\n日\n\nz\n"


def test_utf_8_is_tried_first_then_what_xml_declares_and_then_the_fallback(saved):
    head = "<?xml version='1.0' encoding='cp1252'?>"
    assert read_text(saved(f"{head}€"), otherwise="latin-1") == f"{head}€"
    assert read_text(saved(f"{head}€".encode("cp1252")), otherwise="latin-1") == f"{head}€"
    assert read_text(saved(b"\xe9"), otherwise="latin-1") == "é"


@pytest.mark.parametrize(
    ("read", "data", "cause"),
    [
        (read_text, b"\xe9\n\n", ", line 1: not Unicode text; save it as UTF-8"),
        (read_text, b"\nb\r\nc\n\xe9\n\n", ", line 4: not Unicode text"),
        (read_text, codecs.BOM_UTF16_LE + b"a", ", line 1: not Unicode text"),
        (read_text, "abc".encode("utf-16-le"), " is not text, or is UTF-16 with no mark"),
        (read_text, b'<?xml encoding="mine"?>\xe9', " declares an encoding that is unknown"),
        (read_json, '{\n"a": }', " is not valid JSON: .*line 2"),
        (read_json, "[1]", " should hold a JSON object"),
        (read_json, "[" * 100_000, " is nested too deeply"),
        (read_toml, "a = 1\nb =", " is not valid TOML"),
        (read_toml, "a = " + "[" * 100_000, " is nested too deeply"),
    ],
    ids=range(10),
)
def test_a_file_that_cannot_be_understood_is_named_with_the_cause(saved, read, data, cause):
    with pytest.raises(TcamlabError, match=f"mine{cause}"):
        read(saved(data))


def test_a_file_that_is_missing_is_named(tmp_path):
    with pytest.raises(TcamlabError, match=r"cannot read .*gone: No such file or directory"):
        read_text(tmp_path / "gone")


def test_a_file_may_be_as_large_as_its_limit_which_is_64_mib_by_default(saved):
    assert len(read_text(saved(b"x" * MIB), MIB)) == MIB
    with pytest.raises(TcamlabError, match="larger than the limit of 1 MiB"):
        read_text(path := saved(b"x" * (MIB + 1)), MIB)
    with path.open("wb") as file:
        file.truncate(64 * MIB + 1)
    with pytest.raises(TcamlabError, match="larger than the limit of 64 MiB"):
        read_text(path)


class Queue(Settings):
    depth: Annotated[int, Field(ge=1)]
    """In packets."""
    rate: float = 0

    @field_validator("rate")
    @classmethod
    def is_whole(cls, rate):
        if rate % 1:
            raise ValueError("it must be whole")
        return rate


class Card(Settings):
    queue: Queue | None = None
    label: str = ""


class Box(Settings):
    cards: tuple[Card, ...] = ()
    named: dict[str, Card] = Field(default_factory=dict)
    spare: Queue = Queue(depth=1)
    size: int = 9

    @model_validator(mode="after")
    def has_room(self):
        if len(self.cards) > self.size:
            raise ValueError("the cards do not fit")
        return self


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"spare": {}}, "spare.depth is missing"),
        ({"spare": 5}, "spare should be a table with the keys depth, rate"),
        ({"spare": {"depth": 0}}, "spare.depth should be greater than or equal to 1, not 0"),
        ({"spare": {"depth": 1, "rate": 0.5}}, "spare.rate: it must be whole"),
        ({"spare": {"depth": 1, "rate": "inf"}}, "spare.rate should be a finite number, not 'inf'"),
        ({"cards": [{}, {"label": 5}]}, "cards[1].label should be a valid string, not 5"),
        ({"cards": [{}], "size": 0}, "the cards do not fit"),
        ({"colour": 1}, "unknown key 'colour'; choose from: cards, named, spare, size"),
        (
            {"cards": [{"queue": {"dept": 1}}]},
            "unknown key 'cards[0].queue.dept' (did you mean 'cards[0].queue.depth'?); "
            "choose from: cards[0].queue.depth, cards[0].queue.rate",
        ),
        (
            {"named": {"a": {"labl": ""}}},
            "unknown key 'named.a.labl' (did you mean 'named.a.label'?); "
            "choose from: named.a.queue, named.a.label",
        ),
    ],
)
def test_a_bad_setting_is_named_with_its_key_and_what_it_allows(values, message):
    with pytest.raises(BadSetting) as refusal:
        Box.check(values, "box.toml")
    assert str(refusal.value) == f"box.toml: {message}"
    assert str(pickle.loads(pickle.dumps(refusal.value))) == str(refusal.value)  # as from a worker


def test_settings_cannot_be_changed_and_a_keys_docstring_is_its_help():
    with pytest.raises(ValidationError, match="frozen"):
        Queue(depth=1).depth = 2
    assert Queue.model_fields["depth"].description == "In packets."


DOCUMENT = """
{"size": 3, "text": "} ] \\" {",
 "cards": [
   {},
   {"label": "a"}, [],
   {"queue":
     {"rate": 1,
      "depth": 2}}],
 "spare": {
 }
}
"""


@pytest.mark.parametrize(
    ("keys", "where"),
    [
        (("size",), "line 2: size"),
        (("cards",), "line 3: cards"),
        (("cards", 0), "line 4: cards[0]"),
        (("cards", 1, "label"), "line 5: cards[1].label"),
        (("cards", 3, "queue"), "line 6: cards[3].queue"),
        (("cards", 3, "queue", "depth"), "line 8: cards[3].queue.depth"),
        (("spare", "depth"), "line 9: spare.depth"),
        (("cards", 9), "line 3: cards[9]"),
        (("size", 0), "line 2: size[0]"),
        (("gone", "spare"), "line 2: gone.spare"),
    ],
)
def test_a_key_is_on_its_own_line_or_that_of_the_nearest_that_the_file_has(saved, keys, where):
    source = JsonFile(path := saved(DOCUMENT))
    with pytest.raises(TcamlabError) as refusal, source.at(*keys):
        raise TcamlabError("no")
    assert str(refusal.value) == f"{path}, {where}: no"


def test_a_key_is_found_in_a_file_that_begins_at_once_and_in_a_long_list(saved):
    source = JsonFile(saved('{"cards": [\n' + ",\n".join(["{}"] * 400) + "]}"))
    assert source.where("cards", 300).endswith("line 302: cards[300]")


def test_a_misspelling_is_judged_by_the_keys_of_its_own_table(saved):
    with pytest.raises(TcamlabError, match=r"did you mean 'spare\.rate'"):
        JsonFile(saved('{"spare": {"depth": 1, "rates": 2}}')).check(Box)


def test_harmless_unknown_keys_are_passed_over_with_one_warning_for_each_name(saved, caplog):
    text = '{"size": 4,\n"cards": [\n{"colour": 1},\n{"colour": 2, "label": "b"}],\n"_size": 1}'
    box = JsonFile(path := saved(text)).check(Box)
    assert box == Box(size=4, cards=[{}, {"label": "b"}])
    assert sorted(caplog.messages) == [
        f"warning: {path}, {where} is an unknown key, and has no effect"
        for where in ("line 3: cards[0].colour", "line 5: _size")
    ]


@pytest.mark.parametrize(
    ("key", "strict", "is_refused"),
    [
        ("labl", (), True),
        ("tables", (), False),
        ("colour", ("cards",), True),
        ("colour", ("named",), False),
        ("Comment", ("cards",), False),
        ("#label", ("cards",), False),
    ],
)
def test_a_misspelling_is_refused_and_where_it_is_strict_all_but_remarks(
    saved, key, strict, is_refused
):
    source = JsonFile(saved(f'{{"cards": [{{\n"{key}": 1}}]}}'))
    if is_refused:
        with pytest.raises(TcamlabError, match=rf"mine, line 2: unknown key 'cards\[0]\.{key}'"):
            source.check(Box, strict_inside=strict)
    else:
        assert source.check(Box, strict_inside=strict).cards == (Card(),)
