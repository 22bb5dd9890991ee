"""What real parts, lamps and cameras add to the ideal bench, and how large each effect is."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from math import inf
from typing import Self

import numpy as np

from _coatwave_errors import InputError
from simulators.conduction import METAL
from simulators.presets import Preset


def _check_sizes(sizes: "World | CameraFlaws", shares: tuple[str, ...]) -> None:
    for field in fields(sizes):
        value = getattr(sizes, field.name)
        least = -0.5 if field.name in ("sheet_error", "lag_drift") else 0
        if field.type is float and not least <= value < (1 if field.name in shares else inf):
            below = " and below 1" if field.name in shares else ""
            raise InputError(f"A world's {field.name} must be {least} or more{below}, not {value}.")


@dataclass(frozen=True, kw_only=True)
class Surface:
    """The effects that one sample has, as in `World`."""

    surface_loss: float = 0.0
    infrared_depth: float = 0.0
    clear_depth: float = 0.0
    roughness: float = 0.0
    contact_resistance: float = 0.0
    reflection: float = 0.0
    glow: float = 0.0
    shadow: float = 0.0
    second_colour: float = 0.0


@dataclass(frozen=True, kw_only=True)
class CameraFlaws:
    """What differs between kinds of camera. Noise is RMS, in units of a pixel's white noise."""

    planck_wavelength: float = 0.0  # m; counts follow the radiance there, not the temperature
    flicker_knee: float = 0.0  # Hz, below which a pixel's 1/f noise exceeds its white noise
    temporal_filter: float = 0.0  # share of the last frame that the camera keeps in the next
    row_noise: float = 0.0
    column_noise: float = 0.0
    frame_noise: float = 0.0  # wanders over seconds

    def __post_init__(self) -> None:
        _check_sizes(self, shares=("temporal_filter",))


@dataclass(frozen=True, kw_only=True)
class World:
    """The size of every effect. 0 leaves one out, so `World()` is ideal."""

    surface_loss: float = 0.0  # W/(m² K), from the faces of part and patch
    sheet_thickness: float = 0.0  # m, of a metal substrate whose thickness nobody has stated
    sheet_error: float = 0.0  # share by which a substrate is thicker than stated
    infrared_depth: float = 0.0  # m, over which the coat's own radiation is absorbed
    clear_depth: float = 0.0  # m of coat that the light crosses before any is absorbed
    roughness: float = 0.0  # m RMS, of the top coat's thickness within a pixel
    contact_resistance: float = 0.0  # m² K/W, under the coats
    reflection: float = 0.0  # light that reaches the camera, over the sample's own wave at 1 Hz
    glow: float = 0.0  # the same of the bulb's heat, which follows the light seconds late
    shadow: float = 0.0  # share of the light that is missing on the part's right half
    second_colour: float = 0.0  # share by which the part's left quarter absorbs less

    reference_surface_loss: float = 0.0
    reference_infrared_depth: float = 0.0
    reference_reflection: float = 0.0
    reference_glow: float = 0.0

    draught: float = 0.0  # W/(m² K) RMS, by which the surface loss varies
    lag_drift: float = 0.0  # share by which the source is slower on the part than on the reference
    mains_ripple: float = 0.0  # amplitude, as a share of a lamp's light
    blur: float = 0.0  # pixels, the σ of the optics
    cooled: CameraFlaws = CameraFlaws()
    bolometer: CameraFlaws = CameraFlaws()

    def __post_init__(self) -> None:
        _check_sizes(self, shares=("shadow", "second_colour", "mains_ripple"))

    def with_sizes(self, sizes: Mapping[str, float]) -> Self:
        """With these effects changed. One of `CameraFlaws` changes on both kinds of camera."""
        of_camera = {field.name for field in fields(CameraFlaws)}
        flaws = {name: size for name, size in sizes.items() if name in of_camera}
        return replace(
            self,
            cooled=replace(self.cooled, **flaws),
            bolometer=replace(self.bolometer, **flaws),
            **{name: size for name, size in sizes.items() if name not in of_camera},
        )

    @property
    def part(self) -> Surface:
        return Surface(**{field.name: getattr(self, field.name) for field in fields(Surface)})

    @property
    def reference(self) -> Surface:
        return Surface(
            surface_loss=self.reference_surface_loss,
            infrared_depth=self.reference_infrared_depth,
            reflection=self.reference_reflection,
            glow=self.reference_glow,
        )

    def camera(self, preset: Preset) -> CameraFlaws:
        """A detector that lags is a bolometer."""
        return self.bolometer if preset.detector_time_constant else self.cooled

    def ripple(self, preset: Preset) -> float:
        """LEDs and lasers run on direct current."""
        return self.mains_ripple if preset.source_kind == "lamp" else 0.0

    def sheet(self, stated: float | None, effusivity: float) -> float | None:
        """The true thickness of a part's substrate, or None if it is endless."""
        if stated is not None:
            return stated * (1 + self.sheet_error)
        return self.sheet_thickness if self.sheet_thickness and effusivity >= METAL else None


IDEAL = World()

# No size is round, so that no fit can be right by a lucky guess.
EVERYDAY = World(
    surface_loss=13.6,
    sheet_thickness=0.94e-3,
    sheet_error=-0.034,
    infrared_depth=7.3e-6,
    roughness=3.4e-6,
    contact_resistance=2.6e-6,
    reflection=0.032,
    glow=0.013,
    reference_surface_loss=12.3,
    reference_infrared_depth=0.7e-6,
    reference_reflection=0.011,
    reference_glow=0.004,
    draught=2.3,
    lag_drift=0.014,
    mains_ripple=0.037,
    blur=0.57,
    cooled=CameraFlaws(
        planck_wavelength=4.3e-6,
        flicker_knee=1.7,
        row_noise=0.41,
        column_noise=0.08,
        frame_noise=0.12,
    ),
    bolometer=CameraFlaws(
        planck_wavelength=10.4e-6,
        flicker_knee=3.8,
        temporal_filter=0.56,
        row_noise=0.17,
        column_noise=0.13,
        frame_noise=1.07,
    ),
)

# The least and the most that is usual of each effect.
_USUAL = {
    "surface_loss": (10.0, 25.0),
    "sheet_thickness": (0.6e-3, 2e-3),
    "sheet_error": (-0.06, 0.06),
    "infrared_depth": (5e-6, 30e-6),
    "clear_depth": (35e-6, 50e-6),
    "roughness": (2e-6, 12e-6),
    "contact_resistance": (1e-6, 4e-6),
    "reflection": (0.02, 0.3),
    "glow": (0.01, 0.1),
    "shadow": (0.3, 0.7),
    "second_colour": (0.2, 0.6),
    "reference_infrared_depth": (0.5e-6, 5e-6),
    "draught": (1.0, 3.0),
    "lag_drift": (0.01, 0.03),
    "mains_ripple": (0.02, 0.08),
    "blur": (0.4, 1.0),
}
_USUAL_OF_CAMERA = {
    "cooled": {
        "planck_wavelength": (3.5e-6, 5e-6),
        "flicker_knee": (1.0, 5.0),
        "temporal_filter": (0.3, 0.75),
        "row_noise": (0.2, 0.6),
        "column_noise": (0.05, 0.2),
        "frame_noise": (0.05, 0.2),
    },
    "bolometer": {
        "planck_wavelength": (9e-6, 12e-6),
        "flicker_knee": (1.0, 5.0),
        "temporal_filter": (0.3, 0.75),
        "row_noise": (0.1, 0.2),
        "column_noise": (0.1, 0.2),
        "frame_noise": (0.9, 1.4),
    },
}
# The reference stands in the same air and light as the part, but is blacker.
_REFERENCE_OVER_PART = {"surface_loss": (0.8, 1.2), "reflection": (0.2, 0.5), "glow": (0.2, 0.5)}
_CHANCE = 0.5
_RARE = {"clear_depth": 0.1, "shadow": 0.1, "second_colour": 0.1}  # their own chances


def random_world(seed: int) -> World:
    """Each effect is there or not, at a usual size. Small sizes are likelier than large ones."""
    rng = np.random.default_rng(seed)

    def size(least: float, most: float) -> float:
        share = rng.random()
        return least * (most / least) ** share if least > 0 else least + (most - least) * share

    def draw(usual: Mapping[str, tuple[float, float]]) -> dict[str, float]:
        return {
            name: size(*span) if rng.random() < _RARE.get(name, _CHANCE) else 0.0
            for name, span in usual.items()
        }

    sizes = draw(_USUAL)
    for name, span in _REFERENCE_OVER_PART.items():
        sizes[f"reference_{name}"] = sizes[name] * size(*span)
    cooled, bolometer = (CameraFlaws(**draw(usual)) for usual in _USUAL_OF_CAMERA.values())
    return World(**sizes, cooled=cooled, bolometer=bolometer)
