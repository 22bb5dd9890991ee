"""An output file that another program has open. Only Windows then refuses to replace it."""

import errno
import os
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import xarray as xr

import coatwave
from coatwave import writing
from tests.coatwave.recipes import cli, small_recipe

RUN = Path(__file__).parents[1] / "data" / "run-v1.nc"


@pytest.fixture
def held_open(monkeypatch):
    """On Windows the file is really opened. Elsewhere renaming fails as it would there."""
    monkeypatch.setattr(writing, "_PAUSES", (0.01,))

    def refusing(rename, held):
        def renamed(source, target):
            if held in (Path(source), Path(target)):
                raise PermissionError(errno.EACCES, "Access is denied")
            return rename(source, target)

        return renamed

    @contextmanager
    def hold(path):
        with path.open("rb"), monkeypatch.context() as patch:
            if sys.platform != "win32":
                for name in ("rename", "replace"):
                    patch.setattr(os, name, refusing(getattr(os, name), path))
            yield

    return hold


def test_a_sweep_refuses_an_open_file_before_it_measures(tmp_path, held_open):
    out = tmp_path / "run.nc"
    out.write_bytes(b"earlier")
    steps = []
    with held_open(out), pytest.raises(coatwave.InputError, match=r"run\.nc is open in another"):
        coatwave.dry_run(small_recipe(), out, overwrite=True, progress=lambda *_: steps.append(1))
    assert not steps
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]


def test_a_file_that_is_opened_during_a_sweep_loses_no_frequency(tmp_path, held_open):
    out, kept = tmp_path / "run.nc", tmp_path / "run-unsaved-1.nc"
    with ExitStack() as notebook:

        def open_it(*_):
            if out.exists():
                notebook.enter_context(held_open(out))

        with pytest.raises(PermissionError, match=r"open in another.*run-unsaved-1\.nc"):
            coatwave.dry_run(small_recipe(), out, progress=open_it)
    assert [xr.load_dataset(path).sizes["frequency"] for path in (out, kept)] == [1, 2]
    kept.replace(out)
    assert coatwave.dry_run(small_recipe(), out, resume=True).complete


def test_each_kept_file_has_its_own_name_and_outlives_the_next_run(tmp_path, held_open):
    out = tmp_path / "table.csv"
    out.write_bytes(b"0")
    with held_open(out):
        for content in (b"1", b"2"):
            with pytest.raises(PermissionError):
                writing.write_whole(out, content)
    with writing.claimed(out):
        assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {
            "table.csv": b"0",
            "table-unsaved-1.csv": b"1",
            "table-unsaved-2.csv": b"2",
        }


def test_a_command_names_the_cause_and_the_kept_file(tmp_path, held_open):
    out = tmp_path / "run.csv"
    out.touch()
    with held_open(out):
        result = cli("export", RUN, "-o", out, "--overwrite")
    assert result.exit_code == 2
    assert "open in another program" in result.stderr
    assert "run-unsaved-1.csv" in result.stderr
    assert "Check the path" not in result.stderr
    assert (tmp_path / "run-unsaved-1.csv").stat().st_size > 0
