"""Sweeps and dry runs of a part that does not yet have all its coats."""

import json

import numpy as np
import pytest
import xarray as xr

import coatwave
from coatwave.config.recipe import Recipe
from coatwave.measuring.dry_runs import rehearsal
from tests.coatwave.recipes import PAINT, cli, recipe_text

TOP = PAINT.partition("[substrate]")[0].replace("paint", "top").replace("60 um", "40 um")
STACK = TOP + PAINT.replace("paint", "primer").replace("= 600", "= 900")
TEXT = recipe_text(stack=STACK, dry_run='part = "even"', size=(16, 16))
RECIPE = Recipe.from_text(TEXT)


@pytest.fixture(scope="module")
def primed(tmp_path_factory):
    path = tmp_path_factory.mktemp("stages") / "primed.nc"
    coatwave.dry_run(RECIPE, path, up_to="primer", part_id="A1")
    return path


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.toml").write_text(TEXT)


def test_a_dry_run_shows_the_same_part_without_its_later_coats():
    more = '[dry_run.truth]\nprimer.diffusivity = "0.2 mm^2/s"\nprimer.glow = "5 %"\nglow = "1 %"'

    def bench(top, dry_run=""):
        text = recipe_text(stack=STACK, dry_run=f'world = "everyday"\n{dry_run}', more=more)
        return rehearsal(Recipe.from_text(text.replace("[32, 24]", "[160, 128]")).up_to(top))

    whole, early = bench(None), bench("primer")
    assert early.truth.layers == whole.truth.layers[1:]
    assert early.truth.layers[0].diffusivity == pytest.approx(2e-7)
    assert (whole.bench.world.glow, early.bench.world.glow) == (0.01, 0.05)
    assert 0 < early.bench.world.infrared_depth != whole.bench.world.infrared_depth
    assert early.bench.world.contact_resistance == whole.bench.world.contact_resistance
    assert (bench("primer", 'put_back = "exactly"').part() == whole.part()[1:]).all()
    bare_spots = [np.argwhere(one.part()[-1] == 0).mean(axis=0) for one in (whole, early)]
    assert 1 < np.hypot(*np.subtract(*bare_spots)) < 12


def test_a_run_keeps_its_stage_unless_it_is_given_another(primed):
    def layers(*options):
        result = cli("invert", "r.toml", primed, "--json", *options)
        return [reading["layer"] for reading in json.loads(result.stdout)["readings"]]

    run = xr.load_dataset(primed)
    assert run.up_to == "primer"
    assert coatwave.readings(run)[0].thickness == pytest.approx(60e-6, rel=0.01)
    assert layers() == ["primer"]
    assert layers("--up-to", "top") == ["top", "primer", "total"]
    assert "up_to" not in coatwave.analyse(RECIPE, run, up_to="top").attrs


def test_an_earlier_run_counts_in_a_sweep_and_when_it_is_fitted_again(primed):
    run = coatwave.dry_run(RECIPE, "last.nc", earlier=[primed], part_id="A1")
    joint = coatwave.readings(run)
    assert [r.thickness for r in joint] == pytest.approx([40e-6, 60e-6, 100e-6], rel=0.02)
    alone = coatwave.readings(coatwave.analyse(RECIPE, run))
    assert joint[1].std < alone[1].std / 1.5
    again = coatwave.analyse(RECIPE, run, earlier=[xr.load_dataset(primed)])
    assert cli("invert", "r.toml", "last.nc", "--earlier", primed, "-o", "again.nc").exit_code == 0
    for other in (again, xr.load_dataset("again.nc")):
        assert coatwave.readings(other)[1].std == pytest.approx(joint[1].std, rel=0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"part_id": "B2"}, "is of part 'A1'"),
        ({"part_id": "A1", "up_to": "primer"}, "must have fewer coats"),
        ({"up_to": "Top"}, "no layer 'Top'"),
    ],
)
def test_a_wrong_earlier_run_is_refused_before_the_light_is_on(primed, keys, message):
    stage = rehearsal(RECIPE)
    with pytest.raises(coatwave.InputError, match=message):
        coatwave.sweep(RECIPE, stage.rig, "run.nc", earlier=[primed], **keys)
    assert stage.bench.highest_voltage == -np.inf


@pytest.mark.parametrize(
    "command", [["sweep", "r.toml", "--dry-run"], ["invert", "r.toml", "x.nc"]]
)
def test_an_earlier_run_is_never_overwritten(primed, command):
    result = cli(*command, "--earlier", primed, "-o", primed, "--overwrite")
    assert (result.exit_code, "is an earlier run" in result.stderr) == (2, True)


def test_a_sweep_is_resumed_at_its_own_stage_only():
    def interrupt(label, done, total):
        if label.startswith("Sweep 2"):
            raise KeyboardInterrupt

    reference = rehearsal(RECIPE)
    reference.place_reference()
    coatwave.reference(RECIPE, reference.rig, "reference.nc")
    keys = {"reference": "reference.nc"}
    with pytest.raises(KeyboardInterrupt):
        coatwave.dry_run(RECIPE, "run.nc", up_to="primer", progress=interrupt, **keys)
    with pytest.raises(coatwave.InputError, match=r"run\.nc was interrupted"):
        coatwave.dry_run(RECIPE, "last.nc", earlier=["run.nc"], **keys)
    with pytest.raises(coatwave.InputError, match="it is up to 'primer'"):
        coatwave.dry_run(RECIPE, "run.nc", resume=True, **keys)
    assert coatwave.dry_run(RECIPE, "run.nc", resume=True, up_to="primer", **keys).complete
