import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfcx

from simulators.beam import ring_position, ring_weights
from simulators.conduction import RATES, Column, Slab, surface_weights
from tests.simulators.closed_forms import AIR, PAINT, STEEL, beam_wave, degrees_apart, surface_wave

with (Path(__file__).parents[1] / "data" / "phases.csv").open(encoding="utf-8") as file:
    REFERENCE = list(csv.DictReader(file))


def column(layers, substrate, depth=None):
    return Column((*(Slab(*layer) for layer in layers), Slab(np.inf, *substrate)), depth or 0.0)


def periodic(weights, frequency):
    return (weights / (RATES + 2j * np.pi * frequency)).sum(axis=-1)


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: f"{row['case']}-{row['frequency_hz']}")
def test_phase_matches_the_reference_table(row):
    thickness, diffusivity, effusivity = (
        [float(value) for value in row[key].split()]
        for key in ("thickness_m", "diffusivity_m2_s", "effusivity_substrate_last")
    )
    layers = zip(thickness, diffusivity, effusivity[:-1], strict=True)
    weights = surface_weights(column(layers, (1e-5, effusivity[-1])))
    phase = np.degrees(np.angle(periodic(weights, float(row["frequency_hz"])))) + 45
    assert phase == pytest.approx(float(row["phase_deg"]), abs=0.003)


def test_random_stacks_match_their_admittance_in_phase_and_amplitude():
    rng = np.random.default_rng(0)
    frequencies = np.geomspace(0.01, 1000, 21)
    for _ in range(60):
        size = (rng.integers(1, 5), 3)
        layers = np.exp(rng.uniform(np.log([1e-6, 1e-7, 300]), np.log([2e-3, 1e-4, 3e4]), size))
        substrate = [AIR, PAINT, STEEL][rng.integers(3)]
        weights = surface_weights(column(layers, substrate))
        measured = periodic(weights, frequencies[:, None])
        expected = surface_wave(layers, substrate, frequencies)
        assert degrees_apart(measured, expected) < 0.005
        assert np.abs(measured) == pytest.approx(np.abs(expected), rel=2e-4)


@pytest.mark.parametrize("time", [1e-3, 1.0, 3600.0])
def test_a_thick_sample_warms_as_the_root_of_time(time):
    rise = surface_weights(column([], PAINT)) @ (-np.expm1(-RATES * time) / RATES)
    assert rise == pytest.approx(2 * np.sqrt(time / np.pi) / (600 + 5.5), rel=1e-4)


@pytest.mark.parametrize("depth", [1e-8, 1e-6, 5e-6, 30e-6, 1e-3])
def test_a_translucent_coat_matches_beer_lambert(depth):
    layers = [(40e-6, *PAINT), (30e-6, 2.5e-7, 1000.0)]
    frequencies = np.geomspace(0.1, 100, 13)
    measured = periodic(surface_weights(column(layers, STEEL, depth)), frequencies[:, None])
    expected = surface_wave(layers, STEEL, frequencies, depth=depth)
    assert degrees_apart(measured, expected) < 0.02
    assert np.abs(measured) == pytest.approx(np.abs(expected), rel=1e-3)


@pytest.mark.parametrize("frequency", [0.1, 10.0, 1000.0])
def test_a_beam_on_a_half_space_matches_the_error_function(frequency):
    # With the air's diffusivity in the solid too, the integral over the ripples is closed.
    radius, diffusivity, effusivity = 1e-3, AIR[0], 13000.0
    weights = ring_weights(column([], (diffusivity, effusivity)), radius, np.array([0]))
    argument = radius * np.sqrt(2j * np.pi * frequency / diffusivity / 8)
    conductivity = (effusivity + 5.5) * np.sqrt(diffusivity)
    expected = radius * np.sqrt(np.pi / 8) * erfcx(argument) / conductivity
    assert periodic(weights, frequency) == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("radius", [0.2e-3, 1e-3, 10e-3])
@pytest.mark.parametrize(
    ("layers", "substrate", "depth"),
    [
        ([(60e-6, *PAINT)], STEEL, None),
        ([(60e-6, *PAINT)], STEEL, 10e-6),
        ([(0.6e-3, 4e-6, 7500.0)], AIR, None),
        ([(1.6e-3, 9.7e-5, 24000.0)], AIR, None),
        ([(75e-6, 4e-7, 1400.0), (10e-6, 9.7e-5, 24000.0)], AIR, None),
    ],
)
def test_a_beam_matches_the_hankel_transform(layers, substrate, depth, radius):
    rings = np.array([0, 40, 80, 120])  # out to 1.6 radii
    distance = np.sinh(rings / 96)
    assert ring_position(distance) == pytest.approx(rings)
    weights = ring_weights(column(layers, substrate, depth), radius, rings)
    for frequency in np.geomspace(0.1, 1000, 5):
        expected = beam_wave(layers, substrate, frequency, radius, distance * radius, depth)
        assert degrees_apart(periodic(weights, frequency), expected) < 0.02
        assert np.abs(periodic(weights, frequency)) == pytest.approx(np.abs(expected), rel=1e-3)
