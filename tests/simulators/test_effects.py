"""Each effect on the wave, against a table from another simulation or against a closed form."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfc, erfcx

from simulators import EVERYDAY, Coat, Sample, Signal, World
from simulators.conduction import RATES
from simulators.heating import RIPPLE_FREQUENCY
from simulators.scene import under_beam, under_wide_light
from tests.simulators.closed_forms import (
    AIR,
    PAINT,
    STEEL,
    beam_wave,
    degrees_apart,
    film,
    ideal_bench,
    lock_in,
    painted,
    surface_wave,
)

with (Path(__file__).parents[1] / "data" / "effects.csv").open(encoding="utf-8") as file:
    TABLE = list(csv.DictReader(file))
WORLDS = {
    "none": World(),
    "surface loss 15 W/(m2 K)": World(surface_loss=15.0),
    "sheet 1 mm": World(sheet_thickness=1e-3),
    "contact 1e-5 m2 K/W": World(contact_resistance=1e-5),
    "roughness 6 um": World(roughness=6e-6),
    "infrared depth 8 um": World(infrared_depth=8e-6),
    "top 40 um clear": World(clear_depth=40e-6),
}
FREQUENCIES = np.array([0.3, 1.1, 4.7, 19.0])
S = 2j * np.pi * FREQUENCIES
TIMES = 4 + np.arange(400) / 101.3
BRIGHT = 1e5  # W/m²: whole counts then hide nothing
COAT = [(60e-6, *PAINT)]


def settled(scene, frequencies=FREQUENCIES):
    """K per W/m², (y, x, frequency)."""
    return scene.weights[scene.row] @ (1 / np.add.outer(RATES, 2j * np.pi * frequencies))


def waves(sample, shape=(1, 1), pixel_size=5e-4, **sizes):
    return settled(under_wide_light(sample, World(**sizes).part, shape, pixel_size)).squeeze()


def filmed_wave(bench, frequency=4.7, times=TIMES):
    bench.drive(Signal("sine", frequency, 0, 5, start_phase=np.pi / 2))
    return lock_in(film(bench, times), times, frequency) / (bench.preset.irradiance / 2)


@pytest.mark.parametrize("effect", WORLDS)
def test_single_effects_match_the_table(effect):
    rows = [(row["frequency_hz"], row["phase_deg"]) for row in TABLE if row["effect"] == effect]
    frequencies, expected = np.array(rows, dtype=float).T
    world, effusivity = WORLDS[effect], np.sqrt(50 * 3.51e6)
    sheet = world.sheet(None, effusivity)
    sample = Sample([Coat(60e-6, *PAINT)], effusivity, 50 / 3.51e6, sheet)
    wave = settled(under_wide_light(sample, world.part, (1, 1), 1e-3), frequencies)[0, 0]
    assert np.degrees(np.angle(wave)) + 45 == pytest.approx(expected, abs=0.01)


def test_a_sheet_loses_heat_from_both_faces():
    scene = under_wide_light(
        Sample([], STEEL[1], STEEL[0], 1e-3), World(surface_loss=15.0).part, (1, 1), 1e-3
    )
    frequencies = np.array([1e-5, 1e-4, 1e-3])  # so slow that the sheet has one temperature
    s = 2j * np.pi * frequencies
    capacity = 1e-3 * STEEL[1] / np.sqrt(STEEL[0])
    expected = 1 / (capacity * s + 2 * (15 + AIR[1] * np.sqrt(s)))
    assert settled(scene, frequencies)[0, 0] == pytest.approx(expected, rel=1e-3)


def test_a_thick_plastic_emits_from_below_its_surface():
    sample, depth = Sample([], PAINT[1], PAINT[0]), 5e-6
    expected = surface_wave([], PAINT, FREQUENCIES) / (1 + depth * np.sqrt(S / PAINT[0]))
    assert waves(sample, infrared_depth=depth) == pytest.approx(expected, rel=2e-4)


def test_a_sheet_may_be_the_substrate_or_the_last_layer_on_air():
    sizes = {"contact_resistance": 1e-5, "infrared_depth": 3e-5, "clear_depth": 1e-4}
    as_layer = Sample([Coat(60e-6, *PAINT), Coat(1e-3, *STEEL)], AIR[1])
    as_substrate = replace(painted(), substrate_thickness=1e-3)
    assert waves(as_layer, **sizes) == pytest.approx(waves(as_substrate, **sizes))


def test_a_clear_depth_passes_through_layers():
    two = Sample([Coat(25e-6, *PAINT), Coat(35e-6, *PAINT)], STEEL[1], STEEL[0])
    expected = waves(painted(), clear_depth=40e-6)
    assert waves(two, clear_depth=40e-6) == pytest.approx(expected, rel=3e-4)
    expected = surface_wave(COAT, STEEL, FREQUENCIES, depth=10.0)  # all is absorbed by the steel
    assert waves(two, clear_depth=1e-3) == pytest.approx(expected, rel=1e-3)


def test_bare_metal_is_dull_and_has_none_of_a_coats_effects():
    sizes = {"roughness": 5e-6, "contact_resistance": 1e-5, "clear_depth": 4e-5}
    wave = waves(painted(np.array([[0.0, 60e-6]])), (1, 2), infrared_depth=8e-6, **sizes)
    assert wave[0] == pytest.approx(0.2 * surface_wave([], STEEL, FREQUENCIES), rel=2e-4)


@pytest.mark.parametrize("beam_radius", [None, 3e-3])
def test_bare_thin_and_thick_pixels_share_a_part_under_every_effect(beam_radius):
    edges = {} if beam_radius else {"shadow": 0.6, "second_colour": 0.3}
    world = replace(EVERYDAY, clear_depth=4e-5, **edges)
    bench = ideal_bench((3, 8), {"world": replace(world, blur=0.0), "beam_radius": beam_radius})
    thickness = np.repeat([[0.0], [1e-6], [150e-6]], 8, axis=1)
    bench.place(replace(painted(thickness), substrate_thickness=1e-3))
    bare, thin, thick = abs(filmed_wave(bench, 1.1))
    assert np.all((bare > 0) & (bare < thin) & (thin < thick))


def test_reflection_and_glow_are_one_size_for_all_pixels():
    thickness = np.array([[0.0, 30e-6, 60e-6]])
    sample = Sample([Coat(thickness, *PAINT, nominal=60e-6)], STEEL[1], STEEL[0])
    plain, own = waves(sample, (1, 3)), abs(surface_wave(COAT, STEEL, 1.0))
    assert waves(sample, (1, 3), reflection=0.1) - plain == pytest.approx(0.1 * own, rel=1e-3)
    glow = 0.05 * own * abs(1 + 2j * np.pi * 2.7) / (1 + S * 2.7)
    assert waves(sample, (1, 3), glow=0.05) - plain == pytest.approx(np.tile(glow, (3, 1)), 1e-3)


def test_a_beams_reflection_has_its_profile():
    distance = np.sinh(np.array([[0, 60]]) / 96 + 1e-9) * 1e-3
    plain, shiny = (
        settled(under_beam(painted(), World(reflection=share).part, 1e-3, distance))[0, :, 1]
        for share in (0.0, 0.1)
    )
    expected = abs(beam_wave(COAT, STEEL, 1.0, 1e-3, 0.0)) * np.exp(-2 * (distance[0] / 1e-3) ** 2)
    assert shiny - plain == pytest.approx(0.1 * expected, rel=1e-3)


def test_part_reference_and_patch_each_have_their_own_effects():
    world = World(surface_loss=40.0, reflection=0.3, reference_surface_loss=90.0)
    root = np.sqrt(2j * np.pi * 4.7)
    shine = 0.3 / abs(605.5 * np.sqrt(2j * np.pi) + 40)
    for reference, expected in (True, 1 / (605.5 * root + 90)), (False, 1 / (605.5 * root + 40)):
        bench = ideal_bench(options={"world": world, "patch": (2, 0, 1, 2)}, irradiance=BRIGHT / 3)
        bench.place(Sample([], 600.0), reference=reference)
        wave = filmed_wave(bench)
        assert wave[0, 0] == pytest.approx(expected + shine * (not reference), rel=3e-4)
        assert wave[0, 2] == pytest.approx(1 / (1505.5 * root + 40), rel=3e-4)


@pytest.mark.parametrize("x", [3, 7, 8, 12, 15, 16, 19, 31])
def test_heat_flows_sideways_at_the_edges_of_the_light(x):
    def beyond(edge, frequency):
        """Of light on x ≥ edge, by the Fourier integral over an edge with a σ of 0.3 pixels."""
        k = np.geomspace(1e-3, 5e4, 40000)
        spectrum = surface_wave(COAT, STEEL, frequency, k) * np.exp(-((k * 1.5e-4) ** 2) / 2)
        odd = np.trapezoid(spectrum * np.sin(k * (x - edge + 0.5) * 5e-4), np.log(k)) / np.pi
        return surface_wave(COAT, STEEL, frequency) / 2 + odd

    wave = waves(painted(), (1, 32), shadow=0.6, second_colour=0.3)[x]
    expected = [
        0.7 * surface_wave(COAT, STEEL, f) + 0.3 * beyond(8, f) - 0.6 * beyond(16, f)
        for f in FREQUENCIES
    ]
    assert wave == pytest.approx(expected, rel=3e-4)


def test_a_shadow_dims_the_reflection_and_a_colour_does_not():
    edges = {"shadow": 0.6, "second_colour": 0.3}
    shine = waves(painted(), (1, 8), reflection=0.1, **edges) - waves(painted(), (1, 8), **edges)
    assert shine[:, 0] / shine[3, 0] == pytest.approx([1, 1, 1, 1, 0.4, 0.4, 0.4, 0.4])


@pytest.mark.parametrize("wavelength", [4e-6, 10e-6])
def test_counts_follow_plancks_law(wavelength):
    def planck(kelvin):
        return 1 / np.expm1(6.62607e-34 * 2.99792e8 / (wavelength * 1.380649e-23 * kelvin))

    world = World().with_sizes({"planck_wavelength": wavelength})
    bench = ideal_bench(options={"world": world})
    bench.drive(Signal(idle=5.0))
    rise = 2 * 4000 * np.sqrt(9 / np.pi) / 605.5
    expected = (planck(293.15 + rise) - planck(293.15)) / (planck(293.65) - planck(292.65))
    assert film(bench, [9.0]) == pytest.approx(expected, rel=5e-4)


def test_blur_mixes_neighbours_but_not_the_patch():
    options = {"world": World(blur=1.5), "patch": (0, 0, 2, 1)}
    bench = ideal_bench((1, 20), options, irradiance=BRIGHT)
    bench.place(painted(np.where(np.arange(20) < 12, 30e-6, 90e-6)[None]))
    thin, thick = (surface_wave([(size, *PAINT)], STEEL, 4.7) for size in (30e-6, 90e-6))
    expected = thin + (thick - thin) * erfc((11.5 - np.arange(20)) / (1.5 * np.sqrt(2))) / 2
    expected[:2] = surface_wave([], (1e-6, 1500.0), 4.7)
    assert filmed_wave(bench)[0] == pytest.approx(expected, rel=0.01)


def test_the_lamp_is_slower_for_the_part_and_its_patch_than_for_the_reference():
    def wave(reference):
        options = {"world": World(lag_drift=0.03), "patch": (2, 0, 1, 2)}
        bench = ideal_bench(options=options, irradiance=1.5 * BRIGHT, source_time_constant=0.1)
        bench.place(painted(), reference=reference)
        return filmed_wave(bench)

    s = 2j * np.pi * 4.7
    assert wave(False) / wave(True) == pytest.approx((1 + s * 0.1) / (1 + s * 0.103), rel=5e-4)


@pytest.mark.parametrize(("kind", "ripple"), [("lamp", 0.2), ("led", 0.0)])
def test_mains_ripple_puts_sidebands_on_a_lamp(kind, ripple):
    lags = {"source_time_constant": 0.02, "detector_time_constant": 0.002}
    options = {"world": World(mains_ripple=0.2)}
    bench = ideal_bench(options=options, irradiance=3 * BRIGHT, source_kind=kind, **lags)
    bench.place(painted())
    bench.drive(Signal("sine", 10.0, 0, 5, start_phase=np.pi / 2))
    times = 2 + np.arange(500) / 1000
    tones = np.array([RIPPLE_FREQUENCY - 10, RIPPLE_FREQUENCY, RIPPLE_FREQUENCY + 10])
    angles = 2 * np.pi * np.outer(times, [*tones, 10])
    basis = np.hstack([np.cos(angles), -np.sin(angles), np.vander(times - 2, 4)])
    fit = np.linalg.lstsq(basis, film(bench, times)[:, 0, 0], rcond=None)[0]
    lamp = 1 / (1 + 2j * np.pi * 10 * 0.02)
    light = ripple * 1.5 * BRIGHT * np.array([lamp.conjugate() / 2, 1, lamp / 2])
    expected = light * surface_wave(COAT, STEEL, tones) / (1 + 2j * np.pi * tones * 0.002)
    assert fit[:3] + 1j * fit[4:7] == pytest.approx(expected, abs=0.002)


def test_a_temporal_filter_delays_and_weakens_the_wave():
    world = World().with_sizes({"temporal_filter": 0.75})
    bench = ideal_bench(options={"world": world}, irradiance=BRIGHT, frame_rate=101.3)
    bench.place(painted())
    bench.drive(Signal("sine", 4.7, 0, 5, start_phase=np.pi / 2))
    wave = lock_in(film(bench, TIMES)[40:], TIMES[40:], 4.7)
    passed = 0.25 / (1 - 0.75 * np.exp(-2j * np.pi * 4.7 / 101.3))
    assert degrees_apart(wave, surface_wave(COAT, STEEL, 4.7) * passed) < 0.01


def test_a_draught_moves_a_warm_sample_as_its_loss_says():
    def rise(draught):
        bench = ideal_bench((1, 1), {"world": World(surface_loss=400.0, draught=draught)})
        bench.place(Sample([], 600.0))
        bench.drive(Signal(idle=5.0))
        return film(bench, 1000 + np.arange(2500) / 10)[:, 0, 0]

    still = rise(0.0)
    assert still[0] == pytest.approx(10 * (1 - erfcx(400 * np.sqrt(1000) / 605.5)), abs=0.006)
    power = quad(lambda f: abs(400 + 605.5 * np.sqrt(2j * np.pi * f)) ** -2, 0.02, 0.5)[0] / 0.48
    assert np.std(rise(20.0) - still) == pytest.approx(20 * still[0] * np.sqrt(power), rel=0.2)
