"""Making folders, as workers that share a run folder do at the same moment."""

from pathlib import Path

import pytest

from tcamlab.core.files.owner import make_folder


@pytest.mark.parametrize("looks", range(1, 5))
def test_a_folder_that_another_worker_makes_meanwhile_is_no_error(tmp_path, monkeypatch, looks):
    """The other worker makes `traces` just after one of this worker's looks at it."""
    shared, seen, stat = tmp_path / "traces", [], Path.stat

    def look(path, **options):
        try:
            return stat(path, **options)
        finally:
            seen.append(path)
            if len(seen) == looks:
                shared.mkdir(exist_ok=True)

    monkeypatch.setattr(Path, "stat", look)
    make_folder(shared / "0")
    assert (shared / "0").is_dir()


@pytest.mark.parametrize("below", ["", "0", "0/1"])
def test_a_file_in_the_way_is_named_as_one(tmp_path, below):
    (tmp_path / "traces").write_text("mine")
    with pytest.raises(NotADirectoryError, match="it is a file"):
        make_folder(tmp_path / "traces" / below)
    assert (tmp_path / "traces").read_text() == "mine"
