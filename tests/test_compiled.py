"""p4c's output must be of today's source, and as p4c wrote it."""

import hashlib

import pytest

from tests.support import ROOT


@pytest.mark.parametrize(
    "source", [ROOT / "p4/switch.p4", *ROOT.glob("tests/p4/*.p4")], ids=lambda path: path.name
)
def test_output_matches_its_source(source):
    record = source.parent / "compiled" / f"{source.stem}.sha256"
    hashes = {
        ROOT / name: digest for digest, name in map(str.split, record.read_text().splitlines())
    }
    assert source in hashes
    assert len(hashes) == 3
    for path, digest in hashes.items():
        assert hashlib.sha256(path.read_bytes()).hexdigest() == digest, f"{path}: run `make p4`"
