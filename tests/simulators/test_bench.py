from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from simulators import PRESETS, STEPS, Bench, Coat, Sample, Signal, part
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

FREQUENCY = 4.7
TIMES = 4 + np.arange(500) / 101.3
BRIGHT = 1e5  # W/m²: whole counts then hide nothing


def wave_of(bench, signal=None, harmonic=1):
    bench.drive(signal or Signal("sine", FREQUENCY, 0, 5, start_phase=np.pi / 2))
    return lock_in(film(bench, TIMES), TIMES, FREQUENCY, harmonic)


def paint_wave(thickness=60e-6, frequency=FREQUENCY, depth=None):
    return surface_wave([(thickness, *PAINT)], STEEL, frequency, depth=depth)


def rise(seconds, effusivity=600.0):
    return 2 * 4000 * np.sqrt(seconds / np.pi) / (effusivity + 5.5)


def test_each_pixel_shows_its_own_thickness():
    thickness = np.array([[0, 20e-6, 60e-6], [60e-6, 100e-6, 200e-6]])
    bench = ideal_bench(irradiance=BRIGHT)
    bench.place(painted(thickness))
    wave, expected = wave_of(bench), paint_wave(thickness) * BRIGHT / 2
    assert degrees_apart(wave[thickness > 0], expected[thickness > 0]) < 0.005
    assert wave == pytest.approx(expected, rel=1e-3)


def test_a_translucent_coat_reaches_the_frames():
    bench = ideal_bench(irradiance=BRIGHT)
    bench.place(painted(penetration_depth=15e-6))
    assert degrees_apart(wave_of(bench), paint_wave(depth=15e-6)) < 0.01


@pytest.mark.parametrize(
    ("layer", "substrate"), [((60e-6, *PAINT), STEEL), ((1e-3, 4e-6, 7500.0), AIR)]
)
def test_a_beam_is_seen_around_its_centre(layer, substrate):
    options = {"beam_radius": 1e-3, "pixel_size": 1.2e-4, "patch": (0, 0, 1, 1)}
    bench = ideal_bench((12, 16), options, irradiance=1e6 if substrate is AIR else 5e5)
    thickness = np.where(np.arange(16) < 6, 1.3, 1.0) * np.full((12, 16), layer[0])
    bench.place(Sample([Coat(thickness, *layer[1:])], substrate[1], substrate[0]))
    wave = wave_of(bench)
    for y, x in [(5, 8), (1, 3), (11, 15)]:
        distance = np.hypot(x - bench.beam_centre[0], y - bench.beam_centre[1]) * 1.2e-4
        expected = beam_wave([(thickness[y, x], *layer[1:])], substrate, FREQUENCY, 1e-3, distance)
        assert wave[y, x] == pytest.approx(expected * bench.preset.irradiance / 2, rel=5e-4)


def test_lags_exposure_and_row_readout_each_add_their_phase():
    bench = ideal_bench(
        (7, 1),
        irradiance=2 * BRIGHT,
        source_time_constant=0.1,
        detector_time_constant=0.01,
        exposure=0.02,
        row_readout=0.016,
    )
    bench.place(painted())
    s = 2j * np.pi * FREQUENCY
    delays = 0.01 + np.linspace(0, 0.016, 7)[:, None]
    rig = np.exp(s * delays) * np.sinc(FREQUENCY * 0.02) / (1 + s * 0.1) / (1 + s * 0.01)
    assert wave_of(bench) == pytest.approx(paint_wave() * BRIGHT * rig, rel=3e-4)


def test_equal_lags_are_no_special_case():
    bench = ideal_bench(irradiance=BRIGHT, source_time_constant=0.01, detector_time_constant=0.01)
    bench.place(painted())
    rig = (1 + 2j * np.pi * FREQUENCY * 0.01) ** -2
    assert degrees_apart(wave_of(bench), paint_wave() * rig) < 0.005


def test_a_lamp_adds_a_second_harmonic():
    bench = ideal_bench(irradiance=BRIGHT, power_exponent=1.5)
    bench.place(painted())
    share = quad(lambda a: ((1 + np.cos(a)) / 2) ** 1.5 * np.cos(2 * a), 0, np.pi)[0] * 2 / np.pi
    expected = paint_wave(frequency=2 * FREQUENCY) * BRIGHT * share
    assert wave_of(bench, harmonic=2) == pytest.approx(np.full((2, 3), expected), rel=1e-3)


@pytest.mark.parametrize("start_phase", [0.0, -np.pi / 2, np.pi, 4.0])
def test_a_square_wave_is_a_sum_of_steps(start_phase):
    bench = ideal_bench()
    bench.drive(Signal("square", 2.0, 0, 5, start_phase, cycles=3, idle=2.5))
    moments = np.arange(0, 2.5, 1e-5)
    level = np.where(moments < 1.5, np.sin(4 * np.pi * moments + start_phase) > 0, 0.5)
    steps = np.diff(level, prepend=0)
    times = np.arange(0.013, 2.5, 0.1)
    expected = [steps[steps != 0] @ rise(np.maximum(t - moments[steps != 0], 0)) for t in times]
    assert film(bench, times)[:, 0, 0] == pytest.approx(expected, abs=0.006)


def test_heat_carries_over_many_changes_of_signal():
    bench = ideal_bench()
    for _ in range(100):
        bench.drive(Signal(idle=5.0))
        bench.advance(0.1)
    bench.drive(Signal())
    assert film(bench, [12.0])[0, 0, 0] == pytest.approx(rise(12) - rise(2), abs=0.006)


def test_a_new_sample_is_cold_but_the_lamp_and_the_patch_stay_warm():
    bench = ideal_bench(options={"patch": (2, 0, 1, 2)}, source_time_constant=0.1)
    bench.drive(Signal(idle=5.0))
    bench.advance(100)
    bench.place(Sample([], 900.0))
    before, after = film(bench, [99.9, 100.3])
    assert before[0, 0] == pytest.approx(rise(99.8), abs=0.02)
    assert after[:, :2] == pytest.approx(rise(0.3, 900), abs=0.006)
    assert after[:, 2] == pytest.approx(rise(100.2, 1500), abs=0.01)


def test_a_warm_change_keeps_the_heat_and_the_surface():
    drifted, steady = (ideal_bench(uneven_emissivity=0.1) for _ in range(2))
    for bench, thickness in (drifted, 50e-6), (steady, 60e-6):
        bench.place(painted(thickness))
        bench.drive(Signal("sine", 1.0, 0, 5))
        bench.advance(5)
    drifted.place(painted(60e-6), warm=True)
    assert np.array_equal(drifted.expose(5.2), steady.expose(5.2))


def test_lighting_belongs_to_the_bench_and_emissivity_to_the_sample():
    def two_samples(**flaw):
        bench = ideal_bench((16, 20), irradiance=BRIGHT, **flaw)
        bench.drive(Signal(idle=5.0))
        for _ in range(2):
            bench.place(Sample([], 600.0))
            yield film(bench, [bench.now + 1])[0] / (rise(1) * BRIGHT / 4000)

    first, second = two_samples(uneven_lighting=0.3)
    assert first == pytest.approx(second, abs=1e-4)
    assert (first.min(), first.max()) == pytest.approx((0.7, 1), abs=0.01)
    first, second = two_samples(uneven_emissivity=0.1)
    assert np.abs(first - second).max() > 0.01
    assert 0.9 <= first.min() < first.max() <= 1


def test_noise_is_normal_and_white_in_time_and_space():
    bench = ideal_bench((32, 48), noise=0.02)
    noise = film(bench, np.arange(512) / 100)
    assert noise.std() == pytest.approx(np.hypot(0.02, 0.01 / np.sqrt(12)), rel=0.005)
    assert np.mean(noise**4) / noise.var() ** 2 == pytest.approx(3, abs=0.03)
    power = np.abs(np.fft.fftn(noise)) ** 2
    correlation = np.fft.ifftn(power).real.ravel() / power.mean()
    assert np.abs(correlation[1:]).max() < 5.5 / np.sqrt(noise.size)


def test_hot_pixels_clip_and_dead_ones_never_move():
    bench = ideal_bench((20, 20), dead_pixels=0.03, noise=0.02, irradiance=1e6, saturation=40000)
    cold = bench.expose(0)
    bench.drive(Signal(idle=5.0))
    hot, dead = bench.expose(10), bench.dead_pixels
    assert hot.dtype == np.uint16
    assert dead.sum() == 12
    assert np.array_equal(cold[dead], hot[dead])
    assert np.all(hot[~dead] == 40000)


def test_a_shutter_correction_freezes_the_image_and_then_steps_it():
    bench = ideal_bench((16, 16), noise=0.02, shutter_interval=2.0, shutter_duration=0.5)
    frames = film(bench, 0.05 + np.arange(30) / 10)
    repeats = np.all(frames[1:] == frames[:-1], axis=(1, 2))
    assert list(np.flatnonzero(repeats)) == [15, 16, 17, 18]
    assert abs(frames[20:].mean() - frames[:15].mean()) > 0.003


def test_volts_beyond_the_limits_are_recorded_but_give_no_more_light():
    bench = ideal_bench()
    bench.drive(Signal(idle=10.0))
    assert film(bench, [1.0])[0, 0, 0] == pytest.approx(rise(1), abs=0.006)
    bench.drive(Signal(idle=-1.0))
    assert (bench.highest_voltage, bench.lit) == (10.0, False)


@pytest.mark.parametrize("pattern", ["even", "steps", "flaws"])
def test_parts_stay_near_the_nominal_and_inside_the_bounds(pattern):
    nominal = [40e-6, 15e-6, 30e-6, 20e-6]
    bounds = [(10e-6, 200e-6), (14e-6, 16e-6), (30e-6, 60e-6), (0.0, 1e-3)]
    maps = part(pattern, (128, 160), nominal, bounds)
    coated = maps[0] > 0
    for layer, middle, (lower, upper) in zip(maps, nominal, bounds, strict=True):
        assert lower < layer[coated].min() <= layer.max() < upper
        assert np.abs(layer[coated] / middle - 1).max() < 0.5
        assert not layer[~coated].any()
    assert (0 < np.mean(~coated) < 0.01) == (pattern == "flaws")
    assert np.unique(maps.reshape(4, -1), axis=1).shape[1] < 300


def test_steps_are_bands_that_vary_each_layer_by_itself():
    maps = part("steps", (4, 50), [50e-6] * 4, [(1e-6, 1e-3)] * 4)
    edges = np.arange(STEPS + 1) * 50 // STEPS
    bands = maps[:, 0, edges[:-1]]
    assert np.array_equal(maps[:, 3], np.repeat(bands, np.diff(edges), axis=1))
    assert bands[0] == pytest.approx(np.linspace(35e-6, 65e-6, STEPS))
    assert np.linalg.matrix_rank(bands - 50e-6, tol=1e-6) == 4


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Bench("thermopile"), "cooled or bolometer"),
        (lambda: Bench("cooled", (8, 8), patch=(4, 4, 5, 2)), "not within the image"),
        (lambda: Bench("cooled", (8, 8), beam_radius=0.0), "beam radius"),
        (lambda: replace(PRESETS["cooled"], lost_frames=1.0), "lost_frames"),
        (lambda: replace(PRESETS["cooled"], noise=-1.0), "noise"),
        (lambda: painted(np.nan), "thickness"),
        (lambda: Sample([Coat(1e-5, *PAINT), Coat(1e-5, *PAINT, 1e-6)], 600), "top coat"),
        (lambda: ideal_bench().place(painted(np.zeros((3, 2)))), "camera's"),
        (lambda: ideal_bench((80, 80)).place(painted(np.arange(6400).reshape(80, 80))), "Round"),
        (lambda: ideal_bench().drive(Signal("sine", 0.0, 0, 1)), "frequency"),
        (lambda: part("dents", (8, 8), [1e-5], [(0, 1e-4)]), "even, steps, flaws"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
