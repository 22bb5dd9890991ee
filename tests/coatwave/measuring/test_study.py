import json
import re
import statistics
from dataclasses import replace
from pathlib import Path

import pytest
from typer.testing import CliRunner

from acquisition import Station
from coatwave.cli import app
from coatwave.measuring import studying
from inversion import Flag
from tests.coatwave.recipes import NO_EFFECTS, cli, recipe_text

TOLERANCE = '[[tolerance]]\nmin = "50 um"\nmax = "90 um"\n'
COMMAND = ["study", "recipe.toml", "--dry-run", "-o", "study.html", "--known"]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_recipe(TOLERANCE)


def write_recipe(more="", dry_run=""):
    text = recipe_text("periods = 6", dry_run, f"{more}\n{NO_EFFECTS}", size=(16, 16))
    Path("recipe.toml").write_text(text)


def on_third_repeat(monkeypatch, change):
    analyse, runs = studying.analyse, []

    def changed(recipe, run):
        runs.append(analyse(recipe, run))
        return change(runs[-1]) if len(runs) == 3 else runs[-1]

    monkeypatch.setattr(studying, "analyse", changed)


def test_a_good_gauge_is_capable_and_its_uncertainty_holds(monkeypatch):
    connections, enter = [], Station.__enter__
    monkeypatch.setattr(Station, "__enter__", lambda self: connections.append(1) or enter(self))
    result = cli(*COMMAND, "72 ± 0.1 um", "--json")
    found = json.loads(result.stdout)
    values = [reading["thickness_um"] for reading in found["readings"]]
    assert len(connections) == 2  # the reference, and the study
    assert (result.exit_code, len(set(values)), found["known_std_um"]) == (0, 25, 0.1)
    assert found["mean_um"] == pytest.approx(72, abs=1)
    assert found["cg"] == pytest.approx(8 / 6 / statistics.stdev(values), rel=1e-3)
    assert found["capable"] and found["bias_is_covered"]
    assert found["scatter_against_stated"] != "larger"
    page = Path("study.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("SIMULATED", "0.2·T / 6s", "data:image/png", "Capable"))
    assert "--overwrite" in cli(*COMMAND, "72 um").stderr


def test_too_few_repeats_get_no_verdict_and_the_page_says_who_measured_what():
    named = ["--part-id", "Standard <7>", "--operator", "Ana"]
    found = json.loads(cli(*COMMAND, "72 um", "--repeats", 2, "--json", *named).stdout)
    assert found["cgk"] > 1.33 and found["capable"] is None
    assert (found["part_id"], found["operator"]) == ("Standard <7>", "Ana")
    page = Path("study.html").read_text(encoding="utf-8")
    assert "Capable" not in page and "verdict pass" not in page
    assert all(words in page for words in ("too few", "<td>Standard &lt;7&gt;", "<td>Ana"))
    shown = [float(text) for text in re.findall(r"<td>(\d+\.\d+) ± [\d.]+</td>", page)]
    values = [reading["thickness_um"] for reading in found["readings"]]
    assert shown == pytest.approx(values, abs=found["std_um"] / 10)


def test_a_wrong_property_shows_as_a_bias_and_no_tolerance_is_needed():
    region = '[[region]]\nname = "<b>"\nrectangle = [0, 0, 12, 12]'
    write_recipe(region, 'truth = { "paint.diffusivity" = "0.03 mm^2/s" }')
    text = cli(*COMMAND, "40 um", "--repeats", 3).stdout
    assert float(text.split("Bias")[1].split()[0]) == pytest.approx(40, abs=2)  # twice as thick
    assert all(words in text for words in ("does NOT cover", ": significant", "--tolerance"))
    assert "<b>" not in Path("study.html").read_text(encoding="utf-8")


def test_a_flagged_repeat_is_counted_and_spoils_the_study(monkeypatch):
    def flagged(run):
        (reading,) = run.analysed.readings
        reading = replace(reading, thickness=190e-6, flags=Flag.POOR_FIT)
        return replace(run, result=replace(run.analysed, readings=(reading,)))

    on_third_repeat(monkeypatch, flagged)
    found = json.loads(cli(*COMMAND, "60 um", "--repeats", 4, "--json").stdout)
    assert (found["repeats"], found["flagged"], found["capable"]) == (4, 1, False)
    assert found["mean_um"] == pytest.approx(60, abs=1)
    assert "1 × poor_fit" in Path("study.html").read_text(encoding="utf-8")


def test_an_interrupted_study_keeps_its_repeats(monkeypatch):
    def interrupt(run):
        raise KeyboardInterrupt

    on_third_repeat(monkeypatch, interrupt)
    assert cli(*COMMAND, "60 um").exit_code == 130
    assert "ended after 2 of 25" in Path("study.html").read_text(encoding="utf-8")


def test_a_pause_waits_for_enter():
    result = CliRunner().invoke(app, [*COMMAND, "60 um", "--pause", "--json"], input="\n")
    assert (result.exit_code, json.loads(result.stdout)["repeats"]) == (2, 1)
    assert "Take the part out" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["60"], "no unit"),
        (["60 mm"], "10 to 200 µm"),
        (["60 um", "--layer", "zinc"], "'paint'"),
        (["60 um", "--region", "edge"], "'all'"),
        (["60 um", "--tolerance", "wide"], "--tolerance"),
        (["60 um", "-o", "recipe.toml", "--overwrite"], ".html"),
    ],
)
def test_mistakes_are_refused_before_measuring(arguments, words):
    result = cli(*COMMAND, *arguments)
    assert (result.exit_code, words in result.stderr) == (2, True)
    assert not Path("study.html").exists()
