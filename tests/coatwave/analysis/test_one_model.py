"""What the statistical model must do for parts that differ from what the recipe expects."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import coatwave
from benchmarks import random_parts
from coatwave import Flag
from coatwave.analysis import summary
from coatwave.analysis.maps import analyse
from coatwave.config.edits import edited, put
from coatwave.config.recipe import Recipe
from coatwave.run import netcdf
from tests.coatwave.analysis.parts import (
    HERTZ,
    PAINT,
    PRIMER,
    coat,
    judged,
    layer,
    measured,
    recipe_text,
)
from tests.coatwave.recipes import NO_EFFECTS, cli

DATA = Path(__file__).parents[2] / "data"
EVERY = "every spot"


def stored(recipe, run):
    return coatwave.analyse(coatwave.load_recipe(DATA / recipe), xr.load_dataset(DATA / run))


@pytest.mark.parametrize(("name", "microns"), [("black", 42), ("red", 47), ("porous", 84)])
def test_a_part_unlike_the_calibration_is_widened_and_says_so(name, microns):
    run = stored("colours/grey.toml", f"colours/{name}.nc")
    (reading,) = coatwave.readings(run)
    assert not reading.flags
    assert abs(reading.thickness - microns * 1e-6) < 1.5 * reading.std < 0.15 * reading.thickness
    assert "do not fit the calibration" in run.advice


def test_two_coats_with_typed_properties_are_measured():
    clear, base, _ = coatwave.readings(stored("layers/housing.toml", "layers/housing.nc"))
    assert not clear.flags | base.flags
    assert abs(clear.thickness - 20e-6) < clear.std < 0.2 * 20e-6
    assert abs(base.thickness - 23e-6) < base.std < 0.35 * 23e-6


def test_each_layer_has_its_own_flags(tmp_path):
    run = stored("layers/car.toml", "layers/car.nc")
    clear, *lower, total = coatwave.readings(run)
    assert not clear.flags | total.flags
    assert abs(clear.thickness - 46e-6) < 2 * clear.std < 2.5e-6
    assert all(Flag.NOT_RESOLVED in reading.flags for reading in lower)
    assert (run.layer_flags.values[0] == 0).mean() > 0.9
    np.testing.assert_array_equal(run["flags"], np.bitwise_or.reduce(run.layer_flags.values))


def test_a_run_of_version_3_opens():
    result = netcdf.load(DATA / "run-v3.nc").analysed
    assert [bool(one.flags.any()) for one in result.layers] == [False, True]
    assert result.total.bare.sum() == 0
    assert result.readings[-1].reads_outside


def test_a_thin_area_in_weak_light_does_not_pass():
    run = stored("spots/recipe.toml", "spots/thin-area.nc")
    assert run.verdict != "pass"
    assert coatwave.readings(run)[0].lowest < 40e-6


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    rule=st.sampled_from([None, EVERY, "80/20", "90/10"]),
    microns=st.sampled_from([36, 45, 49, 70, 75]),
    side=st.integers(5, 9),
    seed=st.integers(0, 99),
)
def test_more_noise_never_turns_a_bad_part_into_a_pass(rule, microns, side, seed):
    # A spot is enough to break "every spot". The other rules need a quarter of the area.
    flaw = np.s_[9 : 9 + side, 11 : 11 + side] if rule == EVERY else np.s_[:, : 11 + side]
    truth = coat(59, (flaw, microns))
    for noise in (0.3, 1.5, 4.0, 10.0):
        result = judged(measured(truth, noise=noise, seed=seed), rule, more=NO_EFFECTS)
        assert result.verdict == "fail" if noise < 1 else result.verdict != "pass"


@pytest.mark.parametrize(
    ("flaw", "verdict", "words"),
    [
        ((np.s_[20, 10:50], 0), "fail", "40 × 1 pixels at x = 10, y = 20: bare"),
        ((np.s_[20:23, 10:40], 150), "pass", "30 × 3 pixels at x = 10, y = 20: 15"),
    ],
)
def test_without_a_rule_a_narrow_flaw_is_named(flaw, verdict, words):
    run = analyse(Recipe.from_text(recipe_text()), measured(coat(59, flaw)))
    assert run.analysed.verdict == verdict
    (said,) = summary.flaws(run)
    assert words in said.replace("38 × 1 pixels at x = 11", "40 × 1 pixels at x = 10")  # its ends


def test_a_part_that_reads_outside_stops_a_script_and_is_told_what_would_decide(tmp_path):
    netcdf.save(measured(coat(60), hertz=HERTZ[2:]), tmp_path / "run.nc")
    for limits, code in (('min = "66 um"\nmax = "80 um"', 1), ('min = "58 um"', 0)):
        (tmp_path / "recipe.toml").write_text(recipe_text(limits=limits))
        result = cli("invert", tmp_path / "recipe.toml", tmp_path / "run.nc")
        assert "Verdict: UNDECIDED" in result.stdout
        assert "A decision needs a calibration" in result.stdout
        assert result.exit_code == code


def with_primer(stated):
    """A primer that is nearly like the paint, so that the phases can hardly tell them apart."""
    primer = layer("primer", PAINT, 30, (10, 60)).replace('"30 um"', f'"{stated}"')
    limits = 'layer = "primer"\nmin = "20 um"\nmax = "40 um"\n'
    limits += '[[tolerance]]\nlayer = "paint"\nmin = "45 um"\nmax = "75 um"'
    return Recipe.from_text(recipe_text(limits=limits, under=primer, more=NO_EFFECTS))


def test_a_stated_thickness_resolves_the_layer_above_but_passes_no_tolerance_itself():
    run = analyse(with_primer("30 um ± 3 um"), measured(coat(92)))
    paint, primer, _ = run.analysed.readings
    assert (paint.flags, paint.verdict) == (0, "pass")
    assert paint.thickness == pytest.approx(62e-6, abs=0.5e-6)
    assert 2.9e-6 < paint.std < 3.6e-6
    assert (primer.flags, primer.verdict) == (Flag.MOSTLY_PRIOR, "undecided")
    assert "mostly repeats" in primer.reason
    assert analyse(with_primer("30 um"), measured(coat(92))).analysed.readings[0].flags


def test_phases_that_contradict_a_stated_thickness_win():
    text = recipe_text(more=NO_EFFECTS).replace('"60 um"', '"60 um ± 2 um"')
    (reading,) = analyse(Recipe.from_text(text), measured(coat(45))).analysed.readings
    assert (reading.flags, reading.verdict) == (0, "fail")
    assert reading.thickness == pytest.approx(45e-6, abs=0.5e-6)


def test_a_mirrored_stripe_of_the_lamp_is_flagged_or_covered():
    stripe = np.exp(-(((np.arange(64) - 40) / 3.0) ** 2))

    def mirrored(wave, frequency):
        return wave + 0.15 * stripe * np.exp(1j * np.pi / 4)  # a third of the wave at 1 Hz

    (paint,) = judged(measured(coat(), noise=1.0, spoil=mirrored)).layers
    off = (np.abs(paint.thickness - 59e-6) > 3 * paint.std) & (paint.flags == 0)
    assert off[:, 34:47].mean() < 0.01
    assert (paint.flags[:, :24] == 0).mean() > 0.98


def test_a_part_that_nothing_explains_is_not_called_bare():
    def turned(wave, frequency):
        return wave * np.exp(-2j * np.pi * frequency * 0.02)

    gain = coat(1, (np.s_[:, :14], 0.03))
    (reading,) = judged(measured(coat(), gain=gain, spoil=turned)).readings
    assert reading.verdict == "undecided"
    assert "bare" not in reading.reason + reading.flaws


def test_the_summary_explains_readings_from_pixels_that_are_too_noisy_on_their_own(tmp_path):
    netcdf.save(measured(coat(), noise=15.0), tmp_path / "run.nc")
    (tmp_path / "recipe.toml").write_text(recipe_text(limits=""))
    said = cli("invert", tmp_path / "recipe.toml", tmp_path / "run.nc", "--verbose").stdout
    assert "The readings use them all the same" in said
    found = json.loads(
        cli("invert", tmp_path / "recipe.toml", tmp_path / "run.nc", "--json").stdout
    )
    assert found["readings"][0]["flags"] == []


def test_a_bare_part_fails_every_layer_that_has_a_minimum():
    limits = 'layer = "primer"\nmin = "20 um"'
    run = measured(coat(0), coat(0), hertz=(0.5, *HERTZ, 19))
    assert judged(run, limits=limits, under=layer("primer", PRIMER, 40, (15, 90))).verdict == "fail"


def test_fifty_random_worlds_are_covered_and_no_good_part_fails():
    scores, verdicts = [], []
    for world in map(random_parts.world, range(50)):
        readings = random_parts.readings(world)
        verdicts.append(readings[-1].verdict)
        pairs = zip(readings, world.truth, strict=True)
        scores += [abs(x.thickness - truth) / x.std for x, truth in pairs if not x.flags]
        assert not readings[-1].flags
    assert np.mean(np.less(scores, 2)) >= 0.93
    assert max(scores) < 4
    assert "fail" not in verdicts
    assert verdicts.count("pass") > 25


def test_the_total_of_layers_that_blur_is_covered_where_the_points_stray(tmp_path):
    """Primer on e-coat, 50 µm together, at four frequencies. The points' fits give 59 µm."""
    text = (Path(coatwave.__file__).parent / "examples/car.toml").read_text(encoding="utf-8")
    hertz = ["2.3 Hz", "4.7 Hz", "9.1 Hz", "31 Hz"]
    edits = [put("sweep", "frequencies", hertz), put("dry_run", "size", [48, 40])]
    recipe, reference, out = (tmp_path / name for name in ("car.toml", "reference.nc", "run.nc"))
    recipe.write_text(edited(text, [*edits, put("dry_run", "seed", 6)]), encoding="utf-8")
    cli("reference", recipe, "--dry-run", "-o", reference)
    cli("sweep", recipe, "--dry-run", "--up-to", "primer", "--reference", reference, "-o", out)
    total = netcdf.load(out).analysed.readings[-1]
    assert not total.flags
    assert abs(total.thickness - 50e-6) < 2 * total.std
