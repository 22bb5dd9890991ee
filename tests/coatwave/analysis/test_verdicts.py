"""No bad part passes, a good one does, and a fault of the rig decides nothing."""

import math

import numpy as np
import pytest

from coatwave import Flag
from coatwave.analysis.maps import analyse, check_analysis
from coatwave.analysis.summary import remarks
from coatwave.config.recipe import Recipe
from coatwave.run import Provenance
from tests.coatwave.analysis.parts import (
    HERTZ,
    PAINT,
    PRIMER,
    coat,
    judged,
    layer,
    measured,
    recipe_text,
    surface_wave,
)
from tests.coatwave.recipes import NO_EFFECTS

EVERY = "every spot"
PINHOLE, STRIP = np.s_[11:16, 22:27], np.s_[:, 20:26]
BARE, THICK = "bare or thinner than 30 µm", "thicker than 120 µm"


def exactly(run, rule=None, more="", **keys):
    """With a recipe that is as good as calibrated."""
    return judged(run, rule, more=more + NO_EFFECTS, **keys)


def test_a_good_part_passes_without_a_calibration():
    result = judged(measured(coat()), EVERY)
    (reading,) = result.readings
    assert (reading.verdict, reading.reason, reading.beyond) == ("pass", "", "")
    assert (reading.lowest, reading.highest) == pytest.approx((59e-6, 59e-6), abs=0.5e-6)
    assert reading.share_outside == 0
    assert not result.layers[0].failing.any()


@pytest.mark.parametrize(
    ("flaw", "verdicts"),
    [
        ((np.s_[:, :32], 40), "fail fail fail fail fail"),
        ((np.s_[:, :16], 45), "fail fail pass fail fail"),
        ((np.s_[:, :10], 45), "pass fail pass pass fail"),
        ((np.s_[:, :10], 49), "pass fail pass pass fail"),
        ((np.s_[:, :4], 49), "pass fail pass pass pass"),
        ((PINHOLE, 38), "pass fail pass fail fail"),
        ((PINHOLE, 75), "pass fail pass fail fail"),
        ((PINHOLE, 0), "fail fail pass fail fail"),
    ],
)
def test_each_rule(flaw, verdicts):
    run = measured(coat(59, flaw))
    found = [exactly(run, rule).verdict for rule in (None, EVERY, "mean", "80/20", "90/10")]
    assert found == verdicts.split()


@pytest.mark.parametrize("spread", ["", " ± 36 %"])
def test_half_thin_and_half_thick_fails_however_unsure_the_diffusivity(spread):
    (reading,) = judged(measured(coat(40, (np.s_[:, 32:], 80))), spread=spread).readings
    assert reading.verdict == "fail"
    assert (reading.lowest, reading.highest) == pytest.approx((40e-6, 80e-6), rel=0.02)
    assert reading.share_outside > 0.95


def test_an_even_coat_is_not_failed_by_an_unsure_diffusivity():
    assert judged(measured(coat(45)), EVERY, spread=" ± 36 %").verdict == "undecided"


@pytest.mark.parametrize("microns", [0, 20, 45, 400])
def test_a_pinhole_is_shown_where_it_is(microns):
    truth = coat(59, (PINHOLE, microns))
    result = exactly(measured(truth), EVERY)
    assert result.verdict == "fail"
    assert np.count_nonzero(result.layers[0].failing != (truth != 59)) <= 3


def test_a_flaw_is_averaged_over_the_stated_spot():
    run = measured(coat(59, (PINHOLE, 45)))
    (reading,) = exactly(run, EVERY, 'spot = "4 mm"\n').readings
    assert (reading.spot, reading.verdict) == (10, "pass")
    assert reading.lowest == pytest.approx(0.75 * 59e-6 + 0.25 * 45e-6, abs=0.3e-6)


@pytest.mark.parametrize(
    ("microns", "keys", "words"),
    [
        (0, {}, BARE),
        (0, {"noise": 3}, BARE),
        (0, {"sheet": 800}, BARE),
        (0, {"lit": False}, "bare or thicker than 120 µm"),
        (20, {}, BARE),
        (20, {"sheet": 800}, BARE),
        (150, {}, THICK),
        (400, {}, THICK),
        (0, {"hertz": [2.3]}, BARE),
        (150, {"hertz": [2.3]}, THICK),
    ],
)
def test_beyond_the_bounds_there_are_words_and_a_fail(microns, keys, words):
    run = analyse(Recipe.from_text(recipe_text()), measured(coat(microns), **keys))
    (reading,) = run.analysed.readings
    assert (reading.verdict, reading.beyond) == ("fail", words)
    assert math.isnan(reading.thickness)
    assert reading.share_outside > 0.9
    assert not any(word in " ".join(remarks(run)) for word in ("Narrow", "No plausible"))


@pytest.mark.parametrize(
    ("microns", "keys", "verdict"),
    [
        (63, {"bounds": (55, 60)}, "pass"),
        (70, {"bounds": (55, 60)}, "fail"),
        (150, {"limits": 'min = "52 um"'}, "pass"),
        (400, {"limits": 'min = "52 um"'}, "pass"),
        (0, {"limits": 'min = "52 um"'}, "fail"),
        (20, {"limits": 'max = "66 um"'}, "pass"),
        (400, {"limits": 'max = "66 um"'}, "fail"),
    ],
)
def test_the_limits_decide_and_not_the_bounds(microns, keys, verdict):
    assert exactly(measured(coat(microns)), EVERY, **keys).verdict == verdict


def test_the_amplitude_betrays_a_thin_coat_with_the_phases_of_a_good_one():
    good, thin = (exactly(measured(coat(x), hertz=HERTZ[:2])).readings[0] for x in (59, 8))
    assert (good.verdict, thin.verdict, thin.beyond) == ("pass", "fail", BARE)
    # At one frequency, some thin coat has the very phase of 59 µm.
    tried = np.linspace(0.5, 15, 1000)
    phases = (np.angle(surface_wave(2.3, [(PAINT, x)])) for x in (tried, 59))
    rival = tried[np.abs(np.subtract(*phases)).argmin()]
    good, thin = (
        exactly(measured(coat(x), hertz=[2.3]), limits='min = "30 um"').readings[0]
        for x in (59, rival)
    )
    assert good.verdict == "pass"
    assert thin.verdict == "fail" or "Add a frequency" in thin.reason


def delay(seconds):
    return lambda wave, frequency: wave * np.exp(-2j * np.pi * frequency * seconds)


def scramble(wave, frequency):
    return wave * np.exp(2j * np.pi * np.random.default_rng(round(frequency)).random(wave.shape))


@pytest.mark.parametrize(
    "fault",
    [
        {"gain": 0},
        {"flags": Flag.NO_REFERENCE.value, "spoil": delay(0.02)},
        {"flags": Flag.SATURATED.value},
        {"spoil": delay(0.01)},
        {"spoil": delay(-0.01)},
        {"spoil": delay(0.01), "gain": 0.05},
        {"spoil": scramble, "hertz": [2.3]},
    ],
)
def test_a_fault_of_the_rig_is_undecided(fault):
    result = exactly(measured(coat(), **fault), EVERY)
    (reading,) = result.readings
    assert (reading.verdict, reading.beyond) == ("undecided", "")
    assert reading.reason
    assert "bare" not in reading.reason
    assert not result.layers[0].failing.any()


SCATTERED = np.random.default_rng(0).random(coat().shape) < 0.03


@pytest.mark.parametrize(
    ("where", "gain", "default", "every"),
    [
        (SCATTERED, np.nan, "pass", "pass"),
        (np.s_[:, 30], np.nan, "pass", "pass"),
        (PINHOLE, np.nan, "pass", "undecided"),
        (PINHOLE, 0.0, "undecided", "undecided"),
        (STRIP, 0.1, "pass", "pass"),
    ],
)
def test_dead_dark_and_shaded_pixels(where, gain, default, every):
    run = measured(coat(), gain=coat(1, (where, gain)))
    assert (exactly(run).verdict, exactly(run, EVERY).verdict) == (default, every)


@pytest.mark.parametrize(
    ("paint", "primer", "verdicts"),
    [(59, 40, "pass pass"), (0, 0, "fail fail"), (59, 200, "pass fail")],
)
def test_a_layer_and_the_total_have_their_own_limits(paint, primer, verdicts):
    limits = (
        'layer = "paint"\nmin = "50 um"\n[[tolerance]]\nlayer = "total"\nmin = "85 um"\n'
        'max = "115 um"'
    )
    run = measured(coat(paint), coat(primer), hertz=(0.5, *HERTZ, 19), noise=0.1)
    result = exactly(run, EVERY, limits=limits, under=layer("primer", PRIMER, 40, (15, 90)))
    top, lower, total = result.readings
    assert [top.verdict, total.verdict] == verdicts.split()
    assert (lower.verdict, result.layers[1].failing) == (None, None)


@pytest.mark.parametrize(("noise", "lines"), [(1.0, 0.5), (4.0, 0.0)])
def test_noise_neither_fails_a_part_on_its_limit_nor_holds_back_one_with_room(noise, lines):
    def verdict(microns, seed):
        run = measured(coat(microns, shape=(128, 160)), noise=noise, lines=lines, seed=seed)
        return exactly(run, EVERY).verdict

    assert {verdict(52.01, seed) for seed in range(5)} == {"undecided"}
    assert {verdict(59, seed) for seed in range(3)} == {"pass"}


def tolerance(keys):
    return Recipe.from_text(recipe_text(more=keys)).tables.tolerance[0]


@pytest.mark.parametrize(
    ("rule", "spellings"),
    [
        (EVERY, ["Every Spot", "every", "every-spot", "every_spot", "spot", "spots", "all spots"]),
        ("mean", ["MEAN", "the mean", "average"]),
        ("80/20", ["80-20", "80:20", " 80 / 20 rule"]),
        ("90/10", ["90-10"]),
    ],
)
def test_spellings_of_a_rule(rule, spellings):
    assert {tolerance(f'rule = "{typed}"').rule for typed in [rule, *spellings]} == {rule}


@pytest.mark.parametrize(
    ("typed", "pixels", "length"),
    [
        ("5", 5, 0),
        ('"5 px"', 5, 0),
        ('"7 Pixels"', 7, 0),
        ('"2 mm"', 0, 2e-3),
        ('"1,5mm"', 0, 1.5e-3),
    ],
)
def test_spellings_of_a_spot(typed, pixels, length):
    spot = tolerance(f"spot = {typed}").spot
    assert (spot.pixels, spot.length) == (pixels, length)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ('rule = "70/30"', 'Choose from "every spot"'),
        ("spot = 2.5", "whole pixels"),
        ("spot = 0", "whole pixels"),
        ("spot = true", "whole pixels"),
        ('spot = "2 Hz"', "not a unit of length"),
    ],
)
def test_mistakes_in_a_tolerance(keys, said):
    with pytest.raises(ValueError, match=said):
        tolerance(keys)


def test_a_spot_in_millimetres_is_refused_before_measuring_without_a_pixel_size():
    recipe = Recipe.from_text(recipe_text(more='spot = "2 mm"'))
    check_analysis(recipe, np.array(HERTZ), Provenance(pixel_size=1e-4))
    with pytest.raises(ValueError, match="pixel_size"):
        check_analysis(recipe, np.array(HERTZ), Provenance())
