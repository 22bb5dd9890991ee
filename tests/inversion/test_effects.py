"""Each effect of real parts, against values from outside the model."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from inversion import Layer, Stack, Substrate, response
from inversion.properties import with_properties

STEEL = Substrate("steel", np.sqrt(50 * 3.51e6), diffusivity=50 / 3.51e6)
PAINT = Stack(
    [Layer("paint", 60e-6, bounds=(10e-6, 200e-6), diffusivity=1.2e-7, effusivity=600)], STEEL
)
HERTZ = np.array([0.3, 1.1, 4.7, 19, 80])
S = 2j * np.pi * HERTZ

TABULATED = {
    "none": {},
    "surface loss 15 W/(m2 K)": {"surface_loss": 15},
    "sheet 1 mm": {"substrate.thickness": 1e-3},
    "contact 1e-5 m2 K/W": {"contact_resistance": 1e-5},
    "roughness 6 um": {"roughness": 6e-6},
    "infrared depth 8 um": {"infrared_depth": 8e-6},
    "top 40 um clear": {"clear_depth": 40e-6},
}


def degrees(stack, **terms):
    return np.degrees(np.angle(response(with_properties(stack, terms), HERTZ)))


@pytest.mark.parametrize("effect", TABULATED)
def test_an_effect_gives_the_independent_simulations_phases(effect):
    with (Path(__file__).parents[1] / "data/effects.csv").open() as file:
        wanted = [float(r["phase_deg"]) for r in csv.DictReader(file) if r["effect"] == effect]
    assert degrees(PAINT, **TABULATED[effect]) == pytest.approx(wanted, abs=0.005)


def test_stray_light_adds_to_a_thick_samples_wave():
    slab = Stack([], Substrate("plastic", 500, diffusivity=1e-7))
    glow = np.hypot(1, 4 * np.pi) / (1 + 2 * S)
    wave = 1 / np.sqrt(S) + (0.1 + 0.04 * glow) / np.sqrt(2 * np.pi)
    wanted = np.degrees(np.angle(wave)) + 45
    assert degrees(slab, reflection=0.1, glow=0.04) == pytest.approx(wanted, abs=1e-6)


def test_the_references_effects_turn_the_part_the_other_way():
    on_glass = replace(
        PAINT, reference_sample=Stack([], Substrate("glass", 1400, diffusivity=5e-7))
    )
    error = 1 / (1 + 20 / (1405.5 * np.sqrt(S))) / (1 + np.sqrt(S / 5e-7) * 5e-6)
    found = degrees(on_glass, reference_surface_loss=20, reference_infrared_depth=5e-6)
    assert found == pytest.approx(degrees(PAINT) - np.degrees(np.angle(error)), abs=1e-6)


def test_depths_of_light_and_emission_act_together():
    """Against finite volumes in depth, with the flux and the camera's weight in each."""
    cells, size, conductivity = 1200, 60e-6 / 1200, 600 * np.sqrt(1.2e-7)
    edges = np.arange(cells + 1) * size
    light = -np.diff(np.exp(-np.maximum(edges - 10e-6, 0) / 15e-6))
    light[-1] += 1 - light.sum()
    seen = -np.diff(np.exp(-edges / 20e-6)) + 0.8 * np.diff(np.exp((edges - 120e-6) / 20e-6))
    seen[-1] += 0.2 * np.exp(-3)
    links = conductivity / size * np.diff(np.eye(cells), axis=0).T @ np.diff(np.eye(cells), axis=0)
    wanted = []
    for s in S[:4]:
        matrix = links + np.eye(cells) * s * conductivity / 1.2e-7 * size
        matrix[0, 0] += 5.5 * np.sqrt(s)
        matrix[-1, -1] += 1 / (1 / (STEEL.effusivity * np.sqrt(s)) + size / 2 / conductivity)
        wanted.append(np.degrees(np.angle(seen @ np.linalg.solve(matrix, light))) + 45)
    terms = {"paint.penetration_depth": 15e-6, "clear_depth": 10e-6, "infrared_depth": 20e-6}
    assert degrees(PAINT, **terms)[:4] == pytest.approx(wanted, abs=0.03)
