"""Beams and translucency, against their limits and a finite-volume solution in radius and depth."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import eigh_tridiagonal, solve_banded
from scipy.special import erfcx

from inversion import Flag, Stack, Substrate, invert, response
from inversion.properties import with_properties
from tests.inversion.cases import (
    ELECTRODE,
    FREQUENCIES,
    NOISE,
    PAINT,
    THREE,
    TWO,
    anywhere,
    coverage,
    measured,
    near_nominal,
    stack_of,
)

BEAM = {"beam_radius": 1e-3}
CLEAR = {"coat1.penetration_depth": 25e-6}
STEEL = {"substrate.diffusivity": 14e-6}
SLAB = stack_of((1000, 4, 7500, (500, 2000)), on=5.5)


def _growing(first, total, ratio):
    count = np.log(1 + total / first * (ratio - 1)) / np.log(ratio)
    return first * ratio ** np.arange(int(count) + 1)


def _conduction(to_face):
    """The matrix of a chain of cells, from each link's conductance."""
    steps = sparse.diags([-1.0, 1.0], [0, 1], shape=(len(to_face), len(to_face) + 1))
    return (steps.T @ sparse.diags(to_face) @ steps).tocsr()


def finite_volume_phase(stack, frequency, distance):
    """Cells run from the air down; a very thin one sits at each face of the top layer."""
    omega, top, film = 2 * np.pi * frequency, stack.layers[0], 1e-10
    media = [
        (2.1e-5, 5.5),
        *((m.diffusivity, m.effusivity) for m in (*stack.layers, stack.substrate)),
    ]
    above, below = (np.sqrt(2 * media[j][0] / omega) for j in (0, -1))
    cells = [_growing(above / 200, 6 * above, 1.3)[::-1]]
    cells += [np.full(30, layer.thickness / 30) for layer in stack.layers]
    cells[1] = np.r_[film, cells[1], film]
    cells += [_growing(below / 200, 6 * below, 1.07)]
    counts = [len(part) for part in cells]
    dz = np.concatenate(cells)
    diffusivity, effusivity = np.repeat(media, counts, axis=0).T
    conductivity, capacity = effusivity * diffusivity**0.5, effusivity / diffusivity**0.5
    surface = counts[0]
    light = np.exp(-np.cumsum(cells[1][:-1]) / (top.penetration_depth or film / 100))
    heat = np.zeros(len(dz))
    heat[surface : surface + counts[1]] = -np.diff(np.r_[1, light, 0])

    resistance = dz / 2 / conductivity
    vertical = _conduction(1 / (resistance[1:] + resistance[:-1]))

    def at_surface(radial_rate):
        middle = vertical.diagonal() + (1j * omega * capacity + radial_rate * conductivity) * dz
        bands = [np.r_[0, vertical.diagonal(1)], middle, np.r_[vertical.diagonal(1), 0]]
        return solve_banded((1, 1), bands, heat)[surface]

    if stack.beam_radius is None:
        return np.angle(at_surface(0)) + np.pi / 4
    fine = stack.beam_radius / 40
    edges = np.r_[0, np.full(70, fine), _growing(fine, 8 * max(above, below), 1.1)].cumsum()
    radii, areas = (edges[1:] + edges[:-1]) / 2, np.diff(edges**2) / 2
    # The radial matrix is the same at every depth, so its eigenvectors uncouple the system.
    radial = _conduction(edges[1:-1] / np.diff(radii))
    roots = areas**0.5
    rates, modes = eigh_tridiagonal(
        radial.diagonal() / areas, radial.diagonal(1) / (roots[1:] * roots[:-1])
    )
    power = -np.diff(np.exp(-2 * (edges / stack.beam_radius) ** 2))
    heating = (modes.T * (power / roots)).sum(1) * [at_surface(rate) for rate in rates]
    temperature = (modes * heating).sum(1) / roots
    return np.interp(distance, radii, np.unwrap(np.angle(temperature))) + np.pi / 4


@pytest.mark.parametrize("frequency", [0.5, 10])
@pytest.mark.parametrize(
    ("stack", "changes"),
    [
        (PAINT, CLEAR | STEEL),
        (THREE, CLEAR | STEEL),
        (PAINT, BEAM | STEEL),
        (TWO, BEAM | CLEAR | STEEL),
        (ELECTRODE, BEAM | {"substrate.diffusivity": 2.1e-5}),
    ],
)
def test_against_finite_volumes(stack, changes, frequency):
    stack, distance = with_properties(stack, changes), np.array([0, 0.5e-3, 1.2e-3])
    ours = np.angle(response(stack, [frequency], distance=distance)[0])
    assert np.degrees(abs(ours - finite_volume_phase(stack, frequency, distance))).max() < 0.05


def test_a_beam_on_a_thick_sample_against_the_closed_form():
    stack = Stack([], Substrate("copper", 36000, diffusivity=1.1e-4), beam_radius=5e-4)
    z = 5e-4 * np.sqrt(2j * np.pi * FREQUENCIES / 1.1e-4 / 8)
    assert_allclose(response(stack, FREQUENCIES), np.sqrt(np.pi) * z * erfcx(z), rtol=3e-4)


@pytest.mark.parametrize("changes", [{"beam_radius": 10.0}, {"coat1.penetration_depth": 1e-12}])
def test_limits_are_the_plain_model(changes):
    extended = response(with_properties(THREE, changes), FREQUENCIES)
    assert_allclose(extended, response(THREE, FREQUENCIES), rtol=1e-5)


@pytest.mark.parametrize(
    ("effusivity", "diffusivity"), [(5.5, 2.1e-5), (537, 1.39e-7), (13248, 1.4e-5)]
)
def test_the_default_substrate_diffusivity_is_near_the_real_one(effusivity, diffusivity):
    guessed = replace(PAINT, substrate=Substrate("base", effusivity), beam_radius=3e-3)
    stated = with_properties(guessed, {"substrate.diffusivity": diffusivity})
    turn = np.angle(response(guessed, FREQUENCIES) / response(stated, FREQUENCIES), deg=True)
    assert abs(turn).max() < 1.5


@pytest.mark.parametrize(
    ("stack", "changes"),
    [(PAINT, CLEAR), (PAINT, BEAM), (SLAB, BEAM), (ELECTRODE, BEAM), (TWO, BEAM | CLEAR)],
)
def test_inversion_uses_them(stack, changes, engine):
    extended = with_properties(stack, changes)
    count = engine.pixels(1500)
    truth = anywhere(stack, count) if stack is PAINT else near_nominal(stack, count)
    distance = np.linspace(0, 2e-3, count)
    phase = measured(extended, truth, NOISE / 5, distance=distance)
    fit = invert(extended, FREQUENCIES, phase, NOISE / 5, distance=distance)
    assert np.mean(fit.flags == 0) > 0.97
    assert abs(coverage(fit.thickness, truth, fit.thickness_std) - 0.95) < 0.02 + engine.slack
    assert np.mean(invert(stack, FREQUENCIES, phase, NOISE / 5).flags & Flag.POOR_FIT > 0) > 0.99


@pytest.mark.usefixtures("engine")
def test_point_data_is_on_the_axis():
    stack = with_properties(PAINT, BEAM)
    fit = invert(stack, FREQUENCIES, np.angle(response(stack, FREQUENCIES)), np.radians(0.001))
    assert fit.flags == 0
    assert fit.thickness == pytest.approx([60e-6], rel=1e-5)


@pytest.mark.usefixtures("engine")
def test_far_from_the_beam_nothing_is_confidently_wrong():
    stack = with_properties(PAINT, BEAM)
    distance = np.linspace(0, 0.06, 200)
    phase = np.angle(response(stack, FREQUENCIES, distance=distance))
    distance[-1] = 5.0
    fit = invert(stack, FREQUENCIES, phase, NOISE, distance=distance)
    sound = fit.flags == 0
    assert sound[:6].all()
    assert (abs(fit.thickness - 60e-6) < 2 * fit.thickness_std)[0, sound].all()
    assert fit.flags[-1] == Flag.NO_SIGNAL
