"""Setting up, and studying the gauge, while a lower coat is on top."""

import json

import pytest

from coatwave.run import netcdf
from tests.coatwave.recipes import KNOWN, PAINT, cli, recipe_text

TOP = PAINT.partition("[substrate]")[0].replace('"paint"', '"top"')
LIMITS = "".join(f'[[tolerance]]\nlayer = "{x}"\nmax = "70 um"\n' for x in ("total", "paint"))


@pytest.fixture
def recipe(tmp_path):
    text = recipe_text(stack=TOP + KNOWN, dry_run='part = "even"', more=LIMITS)
    (tmp_path / "recipe.toml").write_text(text, "utf-8")
    return tmp_path / "recipe.toml"


def test_the_page_measures_the_stage_and_edits_the_whole_recipe(start, recipe):
    site = start(recipe, up_to="paint")
    site.do("tolerance", id=site.state()["tolerances"][0]["id"], max="140")
    site.work("reference")
    state = site.work("part")
    assert (state["up_to"], state["part"]["layers"]) == ("paint", ["paint"])
    assert state["part"]["verdict"] == "pass"
    assert [one["max"] for one in state["tolerances"]] == ["140", "70"]
    assert "--up-to paint" in state["next_command"]
    assert netcdf.load(state["part"]["file"]).provenance.up_to == "paint"


def test_a_study_measures_the_stage(recipe):
    options = ["--dry-run", "--known", "50 um", "--repeats", 2, "-o", recipe.with_suffix(".html")]
    found = json.loads(cli("study", recipe, "--up-to", "paint", "--json", *options).stdout)
    assert (found["up_to"], found["layer"]) == ("paint", "paint")
    assert found["mean_um"] == pytest.approx(50, abs=0.5)
