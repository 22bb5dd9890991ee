"""A run that has been through a user's hands, and one that two programs want to write."""

from pathlib import Path

import pytest
import xarray as xr

import coatwave
from coatwave import writing
from coatwave.run.dataset import from_dataset, to_dataset
from tests.coatwave.recipes import cli, recipe_text, small_recipe


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    recipe = small_recipe(dry_run='part = "even"')
    return coatwave.dry_run(recipe, tmp_path_factory.mktemp("run") / "run.nc")


def test_a_run_and_a_users_additions_survive_the_round_trip(run):
    run = run.assign(mine=run.image * 2).assign_attrs(note="from the oven")
    again = to_dataset(from_dataset(run))
    xr.testing.assert_allclose(again, run)
    assert again.attrs == run.attrs


@pytest.mark.parametrize(
    "change",
    [
        lambda run: run.transpose("x", "y", ...),
        lambda run: run.isel(x=slice(3, 20), y=slice(None, None, 2)),
        lambda run: run.isel(y=5),
        lambda run: run.isel(x=3, y=5, layer=0),
        lambda run: run.isel(frequency=[2, 0]),
        lambda run: run.isel(frequency=1),
        lambda run: run.where(run.image > run.image.median()),
    ],
)
def test_a_transposed_or_sliced_run_is_fitted(run, change):
    fitted = coatwave.analyse(small_recipe(), change(run))
    assert fitted.thickness.dims == ("layer", "y", "x")
    assert fitted.thickness.median() == pytest.approx(60e-6, rel=0.04)


def test_a_transposed_file_gets_its_report(run, tmp_path):
    run.transpose("x", "y", ...).isel(x=slice(8)).to_netcdf(tmp_path / "cut.nc")
    result = cli("export", tmp_path / "cut.nc", "-o", tmp_path / "cut.csv")
    assert result.exit_code == 0
    assert "cut from 32 × 24 to 8 × 24" in result.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda run: run.drop_vars("phase_std"), "lost its variable phase_std"),
        (lambda run: xr.concat([run, run], "part", data_vars="all"), "dimension 'part'"),
        (lambda run: run.isel(x=slice(0)), "no pixels"),
        (lambda run: run.assign_attrs(pixel_size="small"), "pixel_size is damaged"),
        (lambda run: run.phase, "must be an xarray.Dataset"),
    ],
)
def test_what_is_no_run_is_refused(run, change, message):
    with pytest.raises(coatwave.InputError, match=message):
        coatwave.analyse(small_recipe(), change(run))


def test_a_second_sweep_to_the_same_new_file_is_refused(tmp_path):
    refusals = []

    def second_sweep(label, done, total):
        if label.startswith("Sweep") and not refusals:
            with pytest.raises(coatwave.InputError, match="being written") as refusal:
                coatwave.dry_run(small_recipe(), tmp_path / "run.nc")
            refusals.append(refusal)

    assert coatwave.dry_run(small_recipe(), tmp_path / "run.nc", progress=second_sweep).complete
    assert refusals


def test_a_replace_that_is_refused_for_a_moment_is_tried_again(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(13, "held by a scanner")] * 2, Path.replace

    def scanned(draft, target):
        if refusals:
            raise refusals.pop()
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", scanned)
    writing.write_whole(tmp_path / "file", b"whole")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"whole"]


def test_a_long_sweep_is_announced(tmp_path, caplog):
    def stop(*_):
        raise KeyboardInterrupt

    recipe = small_recipe(sweep='frequencies = ["1 mHz"]\nperiods = 164')
    with pytest.raises(KeyboardInterrupt):
        coatwave.dry_run(recipe, tmp_path / "run.nc", progress=stop)
    assert "46 hours" in caplog.text


def test_a_dry_run_says_each_warning_once(tmp_path):
    (tmp_path / "r.toml").write_text(recipe_text(sweep='frequencies = "auto"\nduration = "3 s"'))
    said = cli("sweep", tmp_path / "r.toml", "--dry-run", "-o", tmp_path / "run.nc").stderr
    warnings = [line for line in said.splitlines() if line.startswith("Warning")]
    assert len(warnings) == len(set(warnings))
