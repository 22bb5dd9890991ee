"""Verdicts on their way to files and scripts: labels, exit codes, and one table of many runs."""

import csv
import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import xarray as xr

import coatwave
from coatwave.analysis.maps import analyse
from coatwave.config.recipe import Recipe
from coatwave.outputs.pictures import thickness_figure
from coatwave.outputs.report import report_page
from coatwave.run import netcdf
from tests.coatwave.analysis.parts import coat, measured, recipe_text
from tests.coatwave.phases import FREQUENCIES, paint_phase, write_table
from tests.coatwave.recipes import NO_EFFECTS, cli, small_recipe
from tests.coatwave.recipes import recipe_text as dry_recipe_text

RECIPE = recipe_text("every spot", more=NO_EFFECTS)
PARTS = {"good": ("007", 59), "near": ("=1+1", 52.02), "bare": ("Tür\x1d3", 0)}


@pytest.fixture
def shift(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("recipe.toml").write_text(RECIPE)
    for name, (part_id, microns) in PARTS.items():
        run = measured(coat(microns, shape=(12, 16))).noting(part_id=part_id)
        netcdf.save(run, Path(f"{name}.nc"))
    Path("torn.nc").write_bytes(Path("good.nc").read_bytes()[:3000])


def test_require_pass(shift):
    def codes(*files):
        return [
            cli("invert", "recipe.toml", *files, *x).exit_code for x in ([], ["--require-pass"])
        ]

    assert [codes(f"{name}.nc") for name in PARTS] == [[0, 0], [0, 1], [1, 1]]
    assert codes("good.nc", "near.nc") == [0, 1]
    Path("recipe.toml").write_text(recipe_text(limits="", more=NO_EFFECTS))
    assert codes("good.nc") == [0, 1]


def test_a_bad_file_does_not_lose_the_others(shift):
    files = ["good.nc", "torn.nc", "gone.nc", "near.nc", "bare.nc"]
    result = cli("invert", "recipe.toml", *files, "-o", "all.csv", "--json")
    assert result.exit_code == 2
    assert [one["file"] for one in json.loads(result.stdout)] == files
    rows = list(csv.DictReader(Path("all.csv").read_text("utf-8-sig").split("\n")))
    assert [row["verdict"] for row in rows] == ["pass", "", "", "undecided", "fail"]
    assert [bool(row["error"]) for row in rows] == [False, True, True, False, False]
    assert rows[3]["part_id"] == "'=1+1"
    assert (rows[4]["thickness_um"], rows[4]["beyond"]) == ("", "bare or thinner than 30 µm")


def test_in_a_workbook_text_is_text_and_numbers_are_numbers(shift):
    result = cli("invert", "recipe.toml", *(f"{name}.nc" for name in PARTS), "-o", "all.xlsx")
    assert "3 parts: 1 pass, 1 undecided, 1 fail" in result.stdout
    columns = {x[0].value: x[1:] for x in openpyxl.load_workbook("all.xlsx").active.columns}
    ids = [(cell.value, cell.data_type) for cell in columns["part_id"]]
    assert ids == [("007", "s"), ("=1+1", "s"), ("Tür\ufffd3", "s")]
    assert columns["thickness_um"][0].value == pytest.approx(59, abs=0.2)


def test_the_table_never_replaces_what_it_is_made_from(shift):
    phases = write_table(Path("phases.csv"), {"a": paint_phase(FREQUENCIES)})
    before = phases.read_bytes()
    assert cli("invert", "recipe.toml", phases, "-o", phases, "--overwrite").exit_code == 2
    assert phases.read_bytes() == before
    assert "one table" in cli("invert", "recipe.toml", "good.nc", phases, "-o", "x.nc").stderr


def test_a_judged_run_comes_back_from_its_file(tmp_path):
    run = analyse(Recipe.from_text(RECIPE), measured(coat(59, (np.s_[5:12, 5:12], 0))))
    netcdf.save(run, tmp_path / "run.nc")
    stored = netcdf.load(tmp_path / "run.nc").analysed
    assert stored.readings[0].as_json() == run.analysed.readings[0].as_json()
    assert (stored.verdict, stored.layers[0].failing.sum()) == ("fail", 49)
    page = report_page(run, "run.nc")
    assert "Out of tolerance: paint" in page
    assert "of the area is bare" in page
    axes = thickness_figure(run).axes[0]
    ticks = {x.get_text(): x.get_position()[0] for x in axes.get_xticklabels()}
    assert (axes.get_xlabel(), ticks["20"]) == ("x (mm)", pytest.approx(49.5))  # 0.4 mm a pixel


def test_run_of_version_2():
    stored = xr.load_dataset(Path(__file__).parents[2] / "data/run-v2.nc")
    (reading,) = coatwave.readings(stored)
    assert reading.lower < reading.thickness < reading.upper
    assert (reading.verdict, reading.rule, reading.spot) == ("fail", "every spot", 5)
    assert int(stored.failing.sum()) == 25


def test_labels_reach_the_run_and_the_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("recipe.toml").write_text(dry_recipe_text('frequencies = ["9.1 Hz"]', size=(32, 24)))
    labels = ["--part-id", " 0042 ", "--batch", "<b>7", "--operator", "Zoë", "--require-pass"]
    assert cli("sweep", "recipe.toml", "--dry-run", "-o", "run.nc", *labels).exit_code == 1
    run = netcdf.load("run.nc")
    assert (run.provenance.part_id, run.provenance.operator) == ("0042", "Zoë")
    assert "Part 0042, Batch &lt;b&gt;7, Operator Zoë" in report_page(run, "run.nc")
    with pytest.raises(ValueError, match="part id must be one line"):
        coatwave.dry_run(small_recipe(), "other.nc", part_id="a\nb")
