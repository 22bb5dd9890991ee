import json
import subprocess
import sys

import pytest
import xarray as xr

import coatwave
from coatwave.analysis.summary import truth_errors
from coatwave.run.dataset import from_dataset
from tests.coatwave.recipes import cli, recipe_text


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_the_demo_meets_its_targets(tmp_path):
    result = cli("demo", "--out", "here")
    assert result.exit_code == 0
    assert "SIMULATED" in result.stdout
    assert (tmp_path / "here/thickness.png").read_bytes().startswith(b"\x89PNG")
    run = xr.load_dataset("here/run.nc")
    recipe = coatwave.load_recipe("here/recipe.toml")
    assert run.recipe == recipe.text
    assert recipe.tables.dry_run.world == "everyday"
    assert recipe.stack.calibrated is not None
    assert recipe.stack.substrate.thickness == pytest.approx(1e-3, rel=0.25)
    sound = run["flags"].values == 0
    error = run.thickness.values[0, sound] / run.true_thickness.values[0, sound] - 1
    assert sound.shape == (256, 320)
    assert sound.mean() > 0.95
    assert abs(error.mean()) < 0.01
    assert (error**2).mean() ** 0.5 < 0.015
    assert truth_errors(from_dataset(run))["paint"]["rms"] == pytest.approx(
        (error**2).mean() ** 0.5, rel=1e-3
    )
    assert cli("demo", "--out", "here").exit_code == 2


def test_init_replaces_nothing_unasked_and_never_a_rig(tmp_path):
    assert cli("init").exit_code == 0
    (tmp_path / "rig.toml").write_text("mine")
    assert cli("init", "car").exit_code == 2
    assert len(coatwave.load_recipe("recipe.toml").stack.layers) == 1
    assert cli("init", "car", "--overwrite").exit_code == 0
    assert len(coatwave.load_recipe("recipe.toml").stack.fitted) == 4
    assert (tmp_path / "rig.toml").read_text() == "mine"
    assert "zinc-flake" in cli("init", "zinc").stderr


def test_invert_judges_as_the_sweep_did_and_keeps_raw_frames(tmp_path):
    (tmp_path / "recipe.toml").write_text(recipe_text(more='[[tolerance]]\nmax = "50 um"'))
    swept = cli("sweep", "recipe.toml", "--dry-run", "-o", "run.nc", "--keep-frames", "--json")
    inverted = cli("invert", "recipe.toml", "run.nc", "--json")
    assert (swept.exit_code, inverted.exit_code) == (1, 1)
    assert json.loads(swept.stdout) == json.loads(inverted.stdout)
    assert "s of measuring left" in swept.stderr

    # Four times the diffusivity is twice the thickness, exactly.
    (tmp_path / "other.toml").write_text(recipe_text().replace("0.12 mm", "0.48 mm"))
    before = xr.load_dataset("run.nc"), xr.load_dataset("run.nc", group="raw/002")
    assert cli("invert", "other.toml", "run.nc", "-o", "run.nc").exit_code == 2
    assert cli("invert", "other.toml", "run.nc", "-o", "run.nc", "--overwrite").exit_code == 0
    after = xr.load_dataset("run.nc")
    assert (after.thickness / before[0].thickness).median() == pytest.approx(2, rel=1e-3)
    assert after.measured_with_recipe == before[0].recipe
    assert xr.load_dataset("run.nc", group="raw/002").identical(before[1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("sweep recipe.toml -o run.nc", "--rig RIG.toml or --dry-run"),
        ("sweep recipe.toml --dry-run --rig rig.toml -o run.nc", "--rig RIG.toml or --dry-run"),
        ("sweep recipe.toml --rig rig.toml -o run.nc", "[generator] has no address"),
        ("sweep missing.toml --dry-run -o run.nc", "no such recipe"),
        ("sweep rig.toml --dry-run -o run.nc", "unknown key"),
        ("sweep recipe.toml --dry-run -o nowhere/run.nc", "no folder nowhere"),
        ("sweep recipe.toml --dry-run -o .", "is a folder"),
        ("sweep recipe.toml --dry-run -o rig.toml --overwrite", "end the name in .nc"),
        ("sweep recipe.toml --dry-run -o run.nc --reference rig.toml", "not a reference file"),
        ("invert recipe.toml missing.nc", "missing.nc"),
    ],
)
def test_a_mistake_is_exit_code_2_without_a_traceback(arguments, words):
    cli("init")
    result = cli(*arguments.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr
    assert "Traceback" not in result.stderr


def test_help_loads_no_numerical_library():
    result = python("import sys, coatwave.cli; print({'numpy', 'pydantic'} & set(sys.modules))")
    assert result.stdout.strip() == "set()"


def test_a_file_that_hides_one_of_our_packages_is_named(tmp_path):
    (tmp_path / "processing.py").touch()
    assert "processing.py hides coatwave's own package" in python("import coatwave").stderr


def test_every_public_name_exists():
    assert all(callable(getattr(coatwave, name)) for name in coatwave.__all__)
    assert not hasattr(coatwave, "nothing")
