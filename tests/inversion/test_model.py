import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from inversion import Layer, Stack, Substrate, property_slopes, response, response_and_slope
from inversion.properties import with_properties
from tests.inversion.cases import CAR, ELECTRODE, FREQUENCIES, PAINT, TWO, anywhere

with (Path(__file__).parents[1] / "data" / "phases.csv").open(encoding="utf-8") as file:
    REFERENCE = list(csv.DictReader(file))


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: f"{row['case']}-{row['frequency_hz']}")
def test_reference_phases(row):
    thickness, diffusivity, effusivity = (
        [float(word) for word in row[key].split()]
        for key in ("thickness_m", "diffusivity_m2_s", "effusivity_substrate_last")
    )
    layers = [
        Layer(str(j), thickness[j], diffusivity=diffusivity[j], effusivity=effusivity[j])
        for j in range(len(thickness))
    ]
    (value,) = response(Stack(layers, Substrate("s", effusivity[-1])), [float(row["frequency_hz"])])
    assert np.angle(value, deg=True) == pytest.approx(float(row["phase_deg"]), abs=1e-6)


def test_closed_form_for_one_layer():
    x = 2 * 60e-6 * np.sqrt(np.pi * FREQUENCIES / 1.2e-7)
    r0, r1 = (600 - 5.5) / (600 + 5.5), (600 - 13000) / (600 + 13000)
    echo = r1 * np.exp(-x)
    tangent = -echo * (1 + r0) * np.sin(x) / (1 + (1 - r0) * echo * np.cos(x) - r0 * echo**2)
    assert_allclose(np.angle(response(PAINT, FREQUENCIES)), np.arctan(tangent), atol=1e-12)


def test_closed_form_for_two_layers():
    e1, e2 = (np.exp(-80e-6 * np.sqrt(2j * np.pi * FREQUENCIES / a)) for a in (1.1e-7, 3e-7))
    r0, r1, r2 = 494.5 / 505.5, -750 / 1750, -11750 / 14250
    inner, echo = 1 + r1 * r2 * e2, r1 * e1 + r2 * e1 * e2
    assert_allclose(response(TWO, FREQUENCIES), (inner + echo) / (inner - r0 * echo), rtol=1e-12)


def test_a_bare_substrate_has_unit_response():
    assert_allclose(response(Stack([], Substrate("steel", 13000)), FREQUENCIES), np.ones(8))


EXTENDED = with_properties(CAR, {"coat1.penetration_depth": 15e-6, "beam_radius": 1e-3})


@pytest.mark.parametrize("stack", [PAINT, ELECTRODE, CAR, EXTENDED])
def test_thickness_slopes_match_differences(stack):
    thickness = anywhere(stack, 6).reshape(-1, 2, 3)
    distance = [0, 5e-4, 1e-3]
    slope = response_and_slope(stack, FREQUENCIES, thickness, distance=distance)[1]
    assert slope.shape == (len(thickness), 8, 2, 3)
    for j, step in enumerate(1e-9 * np.eye(len(thickness))[..., None, None]):
        up, down = (
            response_and_slope(stack, FREQUENCIES, thickness + s, distance=distance)[0]
            for s in (step, -step)
        )
        assert_allclose(slope[j], np.angle(up / down) / 2e-9, atol=1e-2)


def test_property_slopes_obey_the_models_symmetries():
    """Phase is unchanged if lengths double and diffusivities quadruple, air's apart."""
    stack = with_properties(TWO, {"coat1.penetration_depth": 15e-6})
    names = ["coat1.diffusivity", "coat1.penetration_depth", "coat2.diffusivity"]
    top, depth, lower = property_slopes(stack, FREQUENCIES, names)
    by_ln_thickness = 40e-6 * response_and_slope(stack, FREQUENCIES)[1]
    assert_allclose(2 * top + depth, -by_ln_thickness[0], atol=1e-8)
    assert_allclose(2 * lower, -by_ln_thickness[1], atol=1e-8)


def test_nan_thickness_spoils_only_its_own_pixel():
    for stack in (TWO, replace(TWO, beam_radius=1e-3)):
        value = response_and_slope(stack, FREQUENCIES, [[np.nan, 40e-6]] * 2)[0]
        assert np.isnan(value[:, 0]).all()
        assert_allclose(value[:, 1], response(stack, FREQUENCIES))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: response(PAINT, [1, 0]), "positive"),
        (lambda: response(PAINT, [1, np.nan]), "positive"),
        (lambda: response(PAINT, []), "positive"),
        (lambda: response(PAINT, [1], distance=-1), "distance"),
        (lambda: response(EXTENDED, [1], distance=5), "beam radii"),
        (lambda: response_and_slope(TWO, [1], [1e-5]), "2 fitted layers"),
        (lambda: property_slopes(PAINT, [1], ["beam_radius"]), "no property"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
