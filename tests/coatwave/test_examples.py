"""What the comments in the example recipes promise."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import coatwave
from coatwave.config.recipe import Recipe
from coatwave.examples import example_text
from tests.coatwave.recipes import cli

SMALL = "size = [96, 72]"
SHIPPED = "size = [160, 128]"


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command, text, *arguments):
    Path("recipe.toml").write_text(text, encoding="utf-8")
    return cli(command, "recipe.toml", *arguments)


def swept(text):
    return json.loads(
        run("sweep", text, "--dry-run", "-o", "run.nc", "--overwrite", "--json").stdout
    )


def small(name):
    return re.sub(r"(?m)^size = .*", SMALL, example_text(name))


def calibrated(text):
    assert run("calibrate", text, "--dry-run", "-o", "calibrated.toml").exit_code == 0
    return Path("calibrated.toml").read_text(encoding="utf-8")


def without(table, text):
    shorter = re.sub(rf"(?ms)^\[{table}\].*?\n\n", "", text)
    assert shorter != text
    return shorter


def test_the_powders_steps_pass_once_calibrated_and_its_bare_spot_fails():
    assert swept(small("powder"))["verdict"] == "undecided"
    text = calibrated(small("powder"))
    for size in (SMALL, SHIPPED):
        steps = text.replace(SMALL, size)
        (reading,) = swept(steps)["readings"]
        assert reading["verdict"] == "pass"
        assert (reading["lowest_um"], reading["highest_um"]) == pytest.approx((56, 104), abs=1.5)
        (reading,) = swept(steps.replace('part = "steps"', 'part = "flaws"'))["readings"]
        assert reading["verdict"] == "fail"
        assert reading["lowest_um"] < 20 and reading["flaws"]


def test_the_usb_camera_takes_29_seconds_and_passes_once_calibrated():
    assert "Hz in 29." in run("plan", example_text("usb-camera")).stdout
    assert swept(small("usb-camera"))["verdict"] == "undecided"
    text = calibrated(small("usb-camera"))
    for size in (SMALL, "size = [160, 120]"):
        assert swept(text.replace(SMALL, size))["verdict"] == "pass"


def test_the_housings_coats_are_told_apart_and_its_effects_matter():
    stack = Recipe.from_text(example_text("housing")).stack
    assert np.abs(np.angle(coatwave.response(stack, [1.2, 5.6, 15, 41]), deg=True)).max() < 4

    def shares(result):
        assert not any(reading["flags"] for reading in result["readings"])
        return [coat["std_um"] / coat["thickness_um"] for coat in result["readings"][:2]]

    assert max(shares(swept(small("housing")))) < 0.07
    unknown = run("invert", without("effects", small("housing")), "run.nc", "--json")
    assert shares(json.loads(unknown.stdout)) == pytest.approx([0.1, 0.1], abs=0.03)


def test_zinc_flake_is_measured_above_the_frame_rate_and_would_overheat_plastic():
    text = example_text("zinc-flake")
    planned = run("plan", text)
    assert "frame_rate 100 Hz" in planned.stdout and "123.7 Hz" in planned.stdout
    assert "will warm" not in planned.stderr
    on_plastic = run("plan", without("reference.substrate", text))
    assert "The reference sample will warm" in on_plastic.stderr


def test_the_electrodes_power_keeps_it_cool():
    assert "will warm" not in run("plan", example_text("electrode")).stderr


def test_on_the_line_one_frequency_could_not_tell_a_nearly_unpainted_part():
    text = example_text("line")
    assert [reading["verdict"] for reading in swept(text)["readings"]] == ["pass"] * 3

    def phases(thickness):
        paint = coatwave.Layer("paint", thickness, diffusivity=1.2e-7, effusivity=600)
        stack = coatwave.Stack([paint], coatwave.Substrate("steel", effusivity=13000))
        return np.angle(coatwave.response(stack, [2.3, 6.9]), deg=True)

    misses = np.abs([phases(x) - phases(60e-6) for x in np.linspace(5e-6, 29e-6, 100)])
    first, third = misses[misses[:, 0].argmin()]
    assert first < 0.1 and third > 5
