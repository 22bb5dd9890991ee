"""Edges of the light, against finite volumes and an independent simulation."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.special import erfc

from inversion import Layer, Stack, Substrate, invert
from inversion.edges import find_edges
from tests.inversion.sideways import ALUMINIUM, PLASTIC, STEEL, painted, plane, straight

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FREQUENCIES = np.array([1.1, 2.3, 4.7, 9.1])
PIXEL = 0.5e-3
X = (np.arange(64) - 31.5) * PIXEL * 1e3  # mm
COAT = Layer("paint", 60e-6, bounds=(10e-6, 200e-6), diffusivity=1.2e-7, effusivity=600)


def on(metal, sheet=None):
    conductivity, capacity = metal
    effusivity, diffusivity = (conductivity * capacity) ** 0.5, conductivity / capacity
    return Stack([COAT], Substrate("metal", effusivity, diffusivity=diffusivity, thickness=sheet))


ON_STEEL = on(STEEL)


def shadow(x, blur=0.5, left=0.4):
    return left + (1 - left) * erfc(x / blur) / 2


def hard_shadow(x):
    return shadow(x, blur=0.01)


def stripes(x):
    return 0.7 + 0.3 * np.tanh(3 * np.cos(x * np.pi / 2))


def even(x):
    return np.ones_like(x)


def flat(x):
    return 64 + 0 * x


def thin(x):
    return 25 + 0 * x


def step(x):
    return 50 + 40 * (x > 0)


def paint_run(x):
    return 64 + 30 * np.exp(-((x - 0.7) ** 2))


def like_an_edge(x):
    """Just what a shadow feigns."""
    return 64 + 3 * np.tanh(2 * x) * np.exp(-abs(x) / 1.5)


@cache
def wave_of(light, microns=flat, sideways=True, **metal):
    return straight(light, lambda x: painted(microns(x), **metal), FREQUENCIES, sideways=sideways)


def mottle():
    random = np.random.default_rng(5)
    patches = gaussian_filter(random.normal(size=(48, 64)), 2)
    return (1 + 0.08 * patches / patches.std()) * (1 + 0.03 * random.normal(size=(48, 64)))


@dataclass(frozen=True)
class Seen:
    amplitude: np.ndarray
    phase: np.ndarray
    noise: np.ndarray
    illumination: np.ndarray | None = None
    stack: Stack = ON_STEEL
    frequencies: tuple = tuple(FREQUENCIES)

    def edges(self, pixel_size=PIXEL):
        fit = invert(self.stack, self.frequencies, self.phase, self.noise)
        images = self.amplitude, self.phase, self.noise, fit.thickness, self.illumination
        return find_edges(self.stack, self.frequencies, *images, pixel_size)

    def errors(self, edges, microns=64):
        """The relative error, the error in σ, and which pixels are sound."""
        turn, std, near = (edges.phase_shift, edges.std, edges.near) if edges else (0, 0, False)
        fit = invert(self.stack, self.frequencies, self.phase - turn, np.hypot(self.noise, std))
        error = fit.total - microns * 1e-6
        sound = (fit.total_flags == 0) & ~np.asarray(near)
        return error / (microns * 1e-6), error / fit.total_std, sound


def seen(wave, degrees=0.15, rows=slice(None), **more):
    """Through a camera with this much phase noise in full light at the lowest frequency."""
    hertz = FREQUENCIES[:, None, None]
    wave = wave * np.sqrt(2j * np.pi * hertz)
    size = np.radians(degrees) * abs(wave[0]).max() * np.sqrt(hertz / hertz[0])
    real, imaginary = np.random.default_rng(0).normal(size=(2, *wave.shape))
    wave = wave + size * (real + 1j * imaginary)
    images = (x[rows] for x in (abs(wave), np.angle(wave), size / abs(wave)))
    return Seen(*images, frequencies=tuple(FREQUENCIES[rows]), **more)


def worst_column(error):
    return np.nanmax(abs(np.nanmean(error, axis=0)))


def assert_corrected(view, microns=64, within=0.01, sound_share=0.97):
    assert worst_column(view.errors(None, microns)[0]) > 1.2 * within
    error, sigmas, sound = view.errors(view.edges(), microns)
    assert worst_column(error) < within
    assert sound.mean() > sound_share
    assert abs(sigmas[sound]).max() < 4.5  # noise alone reaches 3.5 to 4


def assert_left_alone(view):
    for pixel_size in (PIXEL, None):
        edges = view.edges(pixel_size)
        assert edges is None or not (edges.phase_shift.any() or edges.near.any())


def test_the_shadow_of_an_independent_simulation():
    with xr.open_dataset(Path(__file__).parents[1] / "data/shadow.nc") as run:
        names = "amplitude", "phase", "phase_std", "illumination"
        view = Seen(*(run[name].values for name in names))
    assert_corrected(view)
    edges = view.edges(None)
    assert not edges.phase_shift.any()
    assert edges.near[:, 25:27].mean() > 0.9
    assert not edges.near[:, :21].any() and not edges.near[:, 29:].any()
    assert view.errors(edges)[2].mean() > 0.92


@pytest.mark.parametrize("light", [shadow, hard_shadow, stripes])
def test_straight_edges_are_corrected(light):
    assert_corrected(seen(wave_of(light)))


def test_a_thin_coat_whose_bias_hides_the_edge():
    view = seen(wave_of(shadow, thin), degrees=0.05)
    assert worst_column(view.errors(None, 25)[0]) > 0.3
    assert_corrected(view, 25, within=0.015, sound_share=0.95)


def test_aluminium_sheet():
    wave = wave_of(shadow, metal=ALUMINIUM, sheet=1e-3)
    assert_corrected(seen(wave, stack=on(ALUMINIUM, 1e-3)))


def test_a_sheet_that_the_stack_does_not_state_is_found():
    wave = wave_of(shadow, sheet=0.8e-3)
    true_turn = np.angle(wave / wave[..., :1])
    edges = seen(wave).edges()
    assert abs(edges.phase_shift - true_turn).mean(1).max() < 0.15 * abs(true_turn).max()


def test_two_colours_that_also_differ_in_emissivity_and_reflect_the_light():
    wave = wave_of(shadow) * shadow(X, left=0.8)
    reflected = 0.03 * abs(wave[0]).max() * (1.4 - shadow(X))
    # Far from the edge each colour keeps the phase that it has without sideways flow.
    true_turn = np.angle(
        (wave + reflected) / (wave_of(shadow, sideways=False) * shadow(X, left=0.8) + reflected)
    )
    edges = seen(wave + reflected).edges()
    assert abs(edges.phase_shift - true_turn).mean(1).max() < 0.25 * abs(true_turn).max()


def test_a_shadow_on_mottled_paint():
    assert_corrected(seen(wave_of(shadow) * mottle()))


@pytest.mark.parametrize("sideways", [True, False])
def test_a_shadow_that_the_reference_shares(sideways):
    reference = straight(hard_shadow, lambda x: PLASTIC, FREQUENCIES, sideways=sideways)
    view = seen(wave_of(hard_shadow), illumination=abs(reference[-1]))
    assert_corrected(replace(view, phase=view.phase - np.angle(reference / reference[..., :1])))


@pytest.mark.parametrize(
    "light",
    [lambda x, y: hard_shadow(0.8 * x + 0.6 * y), lambda x, y: shadow(np.hypot(x, y) - 4, left=0)],
    ids=["oblique", "spot"],
)
def test_edges_in_the_plane(light):
    view = seen(plane(light, painted(), FREQUENCIES), degrees=0.03)
    lit = light(X, X[:, None]) > 0.2
    assert abs(view.errors(None)[0][lit]).max() > 0.03
    error, sigmas, sound = view.errors(view.edges())
    assert sound[lit].mean() > 0.95
    assert np.sqrt(np.mean(error[lit] ** 2)) < 0.005
    assert abs(sigmas[sound]).max() < 4.5


def test_one_frequency():
    assert_corrected(seen(wave_of(shadow), rows=slice(2, 3)))
    assert_left_alone(seen(wave_of(shadow, sideways=False), rows=slice(2, 3)))


def test_two_layers():
    primer = Layer("primer", 40e-6, bounds=(10e-6, 100e-6), diffusivity=3e-7, effusivity=1250)
    stack = replace(ON_STEEL, layers=[COAT, primer])
    view = seen(wave_of(shadow, primer=40), degrees=0.02, stack=stack)
    assert worst_column(view.errors(None, 104)[0]) > 0.15
    assert worst_column(view.errors(view.edges(), 104)[0]) < 0.04


def test_a_paint_run_on_the_edge_is_kept():
    view = seen(wave_of(shadow, paint_run))
    assert_corrected(view, paint_run(X), within=0.012)


@pytest.mark.parametrize(
    ("metal", "columns"), [({}, 6), ({"metal": ALUMINIUM, "sheet": 1e-3}, 8)], ids=["steel", "alu"]
)
def test_without_a_pixel_size_only_biased_pixels_are_flagged(metal, columns):
    view = seen(wave_of(shadow, **metal), stack=on(metal.get("metal", STEEL), metal.get("sheet")))
    edges = view.edges(None)
    bias = abs(view.errors(None)[0].mean(0))
    assert not edges.phase_shift.any()
    assert edges.near[:, bias > 0.015].mean() > 0.95
    assert edges.near.mean() < columns / 64
    _, sigmas, sound = view.errors(edges)
    assert abs(sigmas[sound]).max() < 4.5


def test_a_thin_coat_on_aluminium_is_flagged_without_a_pixel_size():
    wave = wave_of(shadow, thin, metal=ALUMINIUM, sheet=1e-3)
    view = seen(wave, stack=on(ALUMINIUM, 1e-3))
    bias = abs(view.errors(None, 25)[0].mean(0))
    assert bias.max() > 0.3
    assert view.edges(None).near[:, bias > 0.1].mean() > 0.95


def test_the_reach_is_taken_from_the_data():
    wave = straight(shadow, lambda x: painted(), FREQUENCIES, pixel=0.1e-3, size=128)
    view = seen(wave)
    bias, near = abs(view.errors(None)[0].mean(0)), view.edges(None).near
    assert (bias > 0.015).sum() > 5
    assert near[:, bias > 0.015].mean() > 0.95
    assert near[:, bias < 0.003].mean() < 0.02


@pytest.mark.parametrize("microns", [flat, step, paint_run])
def test_even_light_has_no_edges(microns):
    assert seen(wave_of(even, microns)).edges() is None


def test_noise_and_gains_need_no_second_look(monkeypatch):
    monkeypatch.delattr("inversion.edges.finding.read_tiles")
    gains = 1 + 0.05 * np.random.default_rng(3).normal(size=(48, 64))
    assert seen(wave_of(even, thin) * gains, degrees=0.5, illumination=gains).edges() is None


@pytest.mark.parametrize(
    "gain",
    [mottle(), 1 - 0.5 * (X / 16) ** 2, shadow(X), abs(X) < 9],
    ids=["mottle", "vignetting", "emissivity", "outline"],
)
def test_what_only_the_camera_sees_is_left_alone(gain):
    assert_left_alone(seen(wave_of(even) * gain))


@pytest.mark.parametrize("microns", [flat, step, like_an_edge])
def test_a_shadow_without_sideways_flow_is_left_alone(microns):
    assert_left_alone(seen(wave_of(shadow, microns, sideways=False)))


def test_a_step_under_wrong_properties_and_stray_light_is_left_alone():
    wave = wave_of(even, step, sideways=False) * shadow(X, left=0.7)
    wrong = replace(ON_STEEL, layers=[replace(COAT, diffusivity=1.7e-7, effusivity=900)])
    assert_left_alone(seen(wave + 0.05 * abs(wave[0]).max(), stack=wrong))


def test_only_the_edge_that_spreads_heat_is_corrected():
    view = seen(wave_of(shadow) * shadow(X + 12, blur=0.3, left=2))
    assert_corrected(view)
    assert not view.edges().phase_shift[..., :14].any()


def test_dead_pixels_a_patch_and_a_large_image_of_odd_size():
    wave = wave_of(shadow)[:, np.zeros(203, int)][..., np.clip(np.arange(211) - 70, 0, 63)]
    view = seen(wave)
    for image in (view.amplitude, view.phase, view.noise):
        image[:, 5::17, 3::11] = image[:, :30, 90:104] = np.nan
    assert_corrected(view, sound_share=0.95)


def test_fine_pixels_are_corrected_far_from_the_edge_and_keep_a_step_in_place():
    def microns(x):
        return 25 + 10 * (x > 8.1)

    wave = straight(shadow, lambda x: painted(microns(x)), FREQUENCIES, pixel=0.1e-3, size=256)
    view, truth = seen(wave, degrees=0.05), microns((np.arange(256) - 127.5) / 10)
    error, before = view.errors(view.edges(0.1e-3), truth)[0], view.errors(None, truth)[0]
    far = np.r_[:96, 160:195]  # over 3 mm from the edge; the flow at the step begins after it
    assert worst_column(before[:, far]) > 0.03
    assert worst_column(error[:, :195]) < 0.01
    assert worst_column((error - before)[:, 200:]) < 0.005


def test_an_edge_that_spreads_no_heat_is_only_examined_in_its_own_tiles(monkeypatch):
    monkeypatch.delattr("inversion.edges.finding.likeliest_flow")
    assert_left_alone(seen(wave_of(even) * shadow(X)))


@pytest.mark.parametrize("value", [np.nan, 0.0])
@pytest.mark.parametrize("name", ["amplitude", "illumination", "phase"])
@pytest.mark.parametrize("where", [np.s_[...], np.s_[..., 40:]], ids=["all", "part"])
def test_missing_data_gives_no_nan(name, value, where):
    view = seen(wave_of(shadow), illumination=np.ones((48, 64)))
    getattr(view, name)[where] = value
    edges = view.edges()
    assert edges is None or np.isfinite([edges.phase_shift, edges.std]).all()


def test_a_lost_frequency():
    view = seen(wave_of(shadow))
    view.amplitude[3] = view.phase[3] = view.noise[3] = np.nan
    assert worst_column(view.errors(view.edges())[0]) < 0.01


def test_points_and_tiny_images_have_no_edges():
    view = seen(wave_of(shadow)[:, :2, 30:34])
    assert view.edges() is None
