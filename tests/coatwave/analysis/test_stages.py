"""Four coats, measured after each. The phases come from the closed form."""

import numpy as np
import pytest

from coatwave import Flag
from coatwave.analysis.maps import analyse
from coatwave.config.recipe import Recipe
from coatwave.run import Measured, Provenance, Run
from processing.alignment import alignment
from processing.reference import PhaseMap
from tests.coatwave.analysis.parts import layer, surface_wave
from tests.coatwave.recipes import NO_EFFECTS

HERTZ = (1.3, 3.1, 7.3, 17.3, 37.0, 83.0)
COATS = {
    "clear": ((1.1e-7, 520), 42),
    "base": ((1.8e-7, 750), 16),
    "primer": ((2.5e-7, 1000), 31),
    "ecoat": ((1.6e-7, 700), 20),
}
NAMES, SHAPE = list(COATS), (60, 80)
TEXT = "".join(layer(name, material, x, (x / 2, 2 * x)) for name, (material, x) in COATS.items())
TEXT += '[substrate]\nname = "steel"\neffusivity = 13000\nthickness = "20 mm"\n'
TEXT += '[[region]]\nname = "door"\nrectangle = [18, 14, 44, 32]\n'
TEXT += "".join(
    f'[[tolerance]]\nlayer = "{name}"\nmin = "{0.8 * x:g} um"\nmax = "{1.2 * x:g} um"\n'
    'rule = "every spot"\n'
    for name, (_, x) in COATS.items()
)
RECIPE = Recipe.from_text(TEXT + NO_EFFECTS)
# Shift in x and y, and turn in degrees, by the layer on top.
POSES = {"clear": (0, 0, 0), "base": (5, -3, 4), "primer": (-6, 4, -5), "ecoat": (3, 5, 2)}


def on_the_part(pose, shape=SHAPE):
    y, x = (
        np.indices(shape)
        - (np.array(shape)[:, None, None] - 1) / 2
        - np.reshape(pose[1::-1], (2, 1, 1))
    )
    turned = (x + 1j * y) * np.exp(-1j * np.radians(pose[2])) * SHAPE[1] / shape[1]
    return turned.real + 39.5, turned.imag + 29.5


def stage(top, outline=True, part="A1", shape=SHAPE, **own):
    """`own` gives a layer's thickness in µm, as a function of x and y on the part."""
    rng, rows = np.random.default_rng(NAMES.index(top)), []
    x, y = on_the_part(POSES[top], shape)
    lit = (abs(x - 40) < 29) & (abs(y - 30) < 21) | (not outline)
    coats = [
        (COATS[name][0], own.get(name, lambda x, y, name=name: COATS[name][1])(x, y) + 0 * x)
        for name in NAMES[NAMES.index(top) :]
    ]
    for frequency in HERTZ:
        wave = surface_wave(frequency, coats)
        size, common = np.radians([0.3, 0.02]) * [np.median(abs(wave)), 1]
        wave = lit * wave * np.exp(1j * common * rng.standard_normal())
        wave += size * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape))
        phases = PhaseMap(abs(wave), np.angle(wave), size / abs(wave), common)
        rows.append(Measured(frequency, phases, np.zeros(shape, np.uint16)))
    return Run(
        rows, Provenance(part_id=part, up_to=None if top == "clear" else top, recipe=RECIPE.text)
    )


def finished(last=None, **keys):
    earlier = [stage(top, **keys) for top in NAMES[1:]]
    return analyse(RECIPE, last or stage("clear", **keys), earlier).analysed


def test_every_layer_is_measured_where_one_measurement_resolves_few():
    thickness = {"clear": 44, "base": 15, "primer": 33, "ecoat": 19}
    keys = {name: lambda x, y, value=value: value for name, value in thickness.items()}
    for reading in finished(**keys).readings[:-1]:
        assert (reading.flags, reading.verdict) == (0, "pass")
        assert abs(reading.thickness - 1e-6 * thickness[reading.layer]) < 3 * reading.std < 1.5e-6
    alone = analyse(RECIPE, stage("clear", **keys)).analysed
    assert all(reading.flags for reading in alone.readings[1:3])


def thin_patch(x, y):
    return np.where(np.hypot(x - 52, y - 22) < 5, 19, 31)


def test_a_thin_patch_in_the_primer_fails_the_primer_there_and_no_other_layer():
    result = finished(primer=thin_patch)
    assert [reading.verdict == "fail" for reading in result.readings[:-1]] == [0, 0, 1, 0]
    y, x = np.nonzero(result.layers[2].failing)
    assert (x.mean(), y.mean()) == pytest.approx((52, 22), abs=1)
    assert 50 < len(x) < 110


def test_without_features_the_means_count_with_their_unevenness():
    def wedge(x, y):
        return 31 + (x - 40) / 20

    result = finished(outline=False, primer=wedge)
    assert "too few features" in result.guess
    assert not any(reading.flags for reading in result.readings)
    primer, inside = result.layers[2], np.s_[14:46, 18:62]
    error = primer.thickness - 1e-6 * wedge(*on_the_part(POSES["clear"]))
    assert np.mean(abs(error[inside]) < 2 * primer.std[inside]) > 0.95


def test_a_flaw_that_cannot_be_placed_does_not_pass():
    earlier = [stage("primer", False, primer=thin_patch), stage("ecoat", False)]
    result = analyse(RECIPE.up_to("base"), stage("base", False), earlier).analysed
    assert result.readings[1].verdict != "pass"


def test_a_part_that_was_sanded_is_flagged_and_the_top_coat_not_charged():
    earlier = [stage(top) for top in NAMES[1:]]
    result = analyse(RECIPE, stage("clear", base=lambda x, y: 9), earlier).analysed
    clear, base, _, ecoat, _ = result.readings
    assert Flag.MODEL_MISMATCH in base.flags
    assert clear.flags or abs(clear.thickness - 42e-6) < 2 * clear.std
    assert not ecoat.flags
    assert "contradict" in result.advice


@pytest.mark.parametrize(
    ("earlier", "said"),
    [
        (lambda: [stage("primer", part="B2")], "is of part 'B2'"),
        (lambda: [stage("clear")], "must have fewer coats"),
        (lambda: [stage("base")], "must have fewer coats"),
        (lambda: [stage("primer"), stage("primer")], "Two earlier runs"),
        (lambda: [stage("primer").noting(recipe=TEXT.replace("31 um", "32 um"))], "another recipe"),
        (lambda: [stage("primer", shape=(30, 40))], "number or size of pixels"),
    ],
)
def test_a_run_that_is_no_earlier_stage_is_refused(earlier, said):
    with pytest.raises(ValueError, match=said):
        analyse(RECIPE.up_to("base"), stage("base"), earlier())


@pytest.mark.parametrize("pose", [(64, -51, 5), (-64, 51, -5), (3, 0, 0)])
def test_a_part_is_found_within_a_tenth_of_the_image_and_five_degrees(pose):
    def image(pose, contrast):
        x, y = on_the_part(pose, (480, 640))
        part = (abs(x - 40) < 29) & (abs(y - 30) < 21) & (np.hypot(x - 25, y - 20) > 3)
        light = 1 - 0.3 * np.linspace(-1, 1, 640) ** 2  # it stays with the camera
        return light * (1 - contrast + contrast * part) + np.random.default_rng(0).normal(
            0, 0.02, x.shape
        )

    warp = alignment(image((0, 0, 0), 1.0), image(pose, 0.5))
    for corner in ([100, 100], [540, 380]):
        moved = (complex(*corner) - complex(319.5, 239.5)) * np.exp(1j * np.radians(pose[2]))
        moved += complex(319.5 + pose[0], 239.5 + pose[1])
        assert warp @ [*corner, 1] == pytest.approx([moved.real, moved.imag], abs=1)
