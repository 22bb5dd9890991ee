"""Random parts of every kind, each measured once: how well does the stated uncertainty hold?

    python -m benchmarks.random_parts [number of worlds]

The worlds vary thickness, colour, porosity, substrate, the number of layers and the noise. Four in
ten are calibrated, on panels that may differ from the part. The phases come from finite volumes, so
they share no formula with the fit.
"""

import logging
import sys
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded

from coatwave.analysis.maps import analyse
from coatwave.calibration.workflow import calibrate_files
from coatwave.config.recipe import Recipe, load_recipe
from coatwave.run import Measured, Provenance, Reading, Run
from processing.reference import PhaseMap

SHAPE = (24, 32)
PARTS_PER_SHOP = 5  # worlds that share a recipe, a rig and a calibration
# Conductivity in W/(m K), and heat capacity in J/(m³ K).
SUBSTRATES = {"steel": (50.0, 3.51e6), "aluminium": (160.0, 2.46e6), "plastic": (0.18, 1.56e6)}
COATS = [(0.208, 1.73e6), (0.75, 2.3e6), (0.3, 1.6e6)]
BLACK_PLASTIC = (0.18, 1.77e6)
# How deep light and infrared reach, in m.
COLOURS = {"black": (0.5e-6, 2e-6), "grey": (2e-6, 8e-6), "red": (15e-6, 12e-6)}
COLOURS |= {"white": (5e-6, 14e-6), "opaque": (1e-9, 1e-9)}


@dataclass(frozen=True)
class Part:
    coats: tuple[tuple[float, float], ...]  # from the top
    thickness: tuple[float, ...]  # m
    substrate: tuple[float, float]
    sheet: float  # m
    colour: tuple[float, float] = COLOURS["opaque"]
    loss: float = 0.0  # W/(m² K)
    contact: float = 0.0  # m² K/W
    roughness: float = 0.0  # m RMS
    reflection: float = 0.0  # share of the wave at 1 Hz

    def scaled(self, factors):
        return replace(self, thickness=tuple(np.multiply(self.thickness, factors)))


def _smooth_wave(part, frequency):
    """What the camera sees for each unit of absorbed light."""
    s = 2j * np.pi * frequency
    reach = min(part.sheet, 8 * np.sqrt(part.substrate[0] / part.substrate[1] / np.pi / frequency))
    steps = [np.diff((1 - np.cos(np.linspace(0, np.pi, 81))) / 2) * x for x in part.thickness]
    steps.append(np.diff(np.linspace(0, 1, 161) ** 3) * reach)
    conductivity, capacity = np.repeat([*part.coats, part.substrate], [*map(len, steps)], 0).T
    width, coated = np.concatenate(steps), 80 * len(part.coats)
    resistance = width / conductivity / 2
    between = resistance[1:] + resistance[:-1]
    between[max(coated - 1, 0)] += part.contact
    bands = np.zeros((3, len(width)), complex)
    bands[0, 1:] = bands[2, :-1] = -1 / between
    bands[1] = s * capacity * width - bands[0] - bands[2]
    bands[1, [0, -1]] += 5.5 * np.sqrt(s) + part.loss
    top = np.append(0, width[: 80 if coated else -1].cumsum())

    def reaching(depth):
        shares = np.zeros(len(width))
        shares[: len(top)] = -np.diff(np.append(np.exp(-top / depth), 0))
        return shares

    light, seen = map(reaching, part.colour)
    if len(part.coats) == 1 and part.substrate[0] > 10:  # metal mirrors the coat's infrared
        mirrored = 0.8 * seen[80]
        seen[80] -= mirrored
        seen[:80] += mirrored * -np.diff(np.exp(-(top[-1] - top[::-1]) / part.colour[1]))[::-1]
    return seen @ solve_banded((1, 1), bands, light)


def waves(part, frequencies):
    """(frequency), with the phase counted from that of black plastic in the same air and light."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(3 if part.roughness else 1)
    first, *others = part.thickness
    rough = [replace(part, thickness=(first + part.roughness * x, *others)) for x in nodes]
    seen = np.array([[_smooth_wave(one, f) for one in rough] for f in frequencies])
    glare = part.reflection * abs(_smooth_wave(part, 1.0))
    black = Part((), (), BLACK_PLASTIC, 1.0, loss=part.loss)
    reference = np.array([_smooth_wave(black, f) for f in frequencies]) + glare / 3
    return (seen @ weights / weights.sum() + glare) / reference


@dataclass(frozen=True)
class Shop:
    """What several parts have in common."""

    usual: Part
    frequencies: tuple[float, ...]
    noise: float  # rad, of a pixel
    common: float  # rad, shared by all pixels
    recipe: str
    calibrated: bool


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@cache
def shop(seed):
    rng = np.random.default_rng([0, seed])
    layers = rng.choice([1, 2, 3], p=[0.65, 0.25, 0.1])
    total = _log_uniform(rng, 23e-6 * layers**0.5, 175e-6)
    thickness = total * rng.dirichlet(np.full(layers, 12.0))
    name = rng.choice(list(SUBSTRATES), p=[0.75, 0.25, 0] if layers == 1 else [0.6, 0.2, 0.2])
    coats = tuple(tuple(coat * np.exp(rng.normal(0, 0.1, 2))) for coat in COATS[:layers])
    is_sheet = name != "plastic" and rng.random() < 0.6
    sheet = _log_uniform(rng, 0.6e-3, 2e-3) if is_sheet else 1.0
    usual = Part(coats, tuple(thickness), SUBSTRATES[name], sheet if seed % 8 else 1.0)
    if seed % 8:  # the others are clean
        usual = replace(
            usual,
            colour=COLOURS[rng.choice(list(COLOURS), p=[0.25, 0.35, 0.15, 0.15, 0.1])],
            loss=rng.uniform(6, 25),
            contact=(rng.random() < 0.6) * rng.uniform(0, 4e-6),
            roughness=(rng.random() < 0.6) * min(rng.uniform(1e-6, 8e-6), 0.15 * thickness[0]),
            reflection=(rng.random() < 0.6) * _log_uniform(rng, 0.01, 0.15),
        )
    hertz = np.array([1.1, 2.3, 4.7, 9.1] if layers == 1 else [0.53, 1.3, 3.1, 7.3, 17.3, 37, 83])
    hertz = np.round(hertz * np.clip((60e-6 / total) ** 1.5, 0.3, 4.0 if layers == 1 else 1.0), 3)
    calibrated = bool(rng.random() < 0.4)
    doubt = 0.2 if calibrated else rng.choice([0.0, 0.1], p=[0.6, 0.4])
    stated = "" if calibrated or not doubt else f" ± {100 * doubt:g} %"
    recipe = ""
    for index, ((conductivity, capacity), x) in enumerate(zip(coats, 1e6 * thickness, strict=True)):
        typed = np.exp(rng.normal(0, doubt, 2))
        recipe += (
            f'[[layer]]\nname = "coat {index}"\nthickness = "{x:.1f} um"\n'
            f'bounds = ["{x / 3:.1f} um", "{x * 2.5:.1f} um"]\n'
            f'diffusivity = "{1e6 * typed[0] * conductivity / capacity:.5f} mm^2/s{stated}"\n'
            f'effusivity = "{typed[1] * (conductivity * capacity) ** 0.5:.1f}{stated}"\n'
        )
    recipe += f"[substrate]\neffusivity = {np.prod(SUBSTRATES[name]) ** 0.5:.0f}\n"
    noise, common = np.radians([_log_uniform(rng, 0.1, 1.5), _log_uniform(rng, 0.015, 0.08)])
    return Shop(usual, tuple(hertz), noise, common, recipe, calibrated)


def measured(part, scale, rig, rng):
    """A run of this part, whose layers are all `scale` (y, x) times as thick."""
    nodes = np.linspace(0.98 * scale.min(), 1.02 * scale.max(), 5)
    clean = CubicSpline(nodes, [waves(part.scaled(x), rig.frequencies) for x in nodes])(scale)
    rows = []
    for frequency, wave in zip(rig.frequencies, np.moveaxis(clean, -1, 0), strict=True):
        wave = 0.9 * wave / np.sqrt(frequency) * np.exp(1j * rig.common * rng.standard_normal())
        size = rig.noise * np.median(abs(wave))
        wave += size * (rng.standard_normal(wave.shape) + 1j * rng.standard_normal(wave.shape))
        phases = PhaseMap(abs(wave), np.angle(wave), size / abs(wave), rig.common)
        rows.append(Measured(frequency, phases, np.zeros(wave.shape, np.uint16)))
    light = np.full(scale.shape, max(rig.frequencies) ** -0.5)
    return Run(rows, Provenance(pixel_size=0.5e-3), illumination=light)


@cache
def recipe_of(seed):
    """The shop's recipe. Its calibration is on panels that are gauged to 1 %."""
    own, rng = shop(seed), np.random.default_rng([1, seed])
    if not own.calibrated:
        return own.recipe
    layers = len(own.usual.thickness)
    steps = np.linspace(0.7, 1.45, 4 + 2 * layers)
    factors = np.transpose([rng.permutation(steps) for _ in range(layers)])
    table = "file," + ",".join(f"coat {j} (um),coat {j} std (um)" for j in range(layers))
    with TemporaryDirectory() as name:
        folder = Path(name)
        for index, panel in enumerate(map(own.usual.scaled, factors)):
            phases = np.angle(waves(panel, own.frequencies))
            phases = np.degrees(phases + own.common * rng.standard_normal(len(phases)))
            rows = zip(own.frequencies, phases, strict=True)
            (folder / f"{index}.csv").write_text(
                "frequency_hz,phase_deg,phase_std_deg\n"
                + "".join(f"{f},{phase},{np.degrees(own.common)}\n" for f, phase in rows)
            )
            gauged = 1e6 * np.multiply(panel.thickness, 1 + rng.normal(0, 0.01, layers))
            table += f"\n{index}.csv," + ",".join(f"{x:.3f},{x / 100:.3f}" for x in gauged)
        (folder / "panels.csv").write_text(table)
        out = folder / "calibrated.toml"
        calibrate_files(Recipe.from_text(own.recipe), folder / "panels.csv", out, overwrite=True)
        return load_recipe(out).text


@dataclass(frozen=True)
class World:
    recipe: str
    run: Run
    truth: list[float]  # the mean of each layer and, where there are several, of their total
    kind: str


def world(seed):
    """The part's total is within the limits of its recipe, and within 2 % of one in a third."""
    own, rng = shop(seed // PARTS_PER_SHOP), np.random.default_rng([2, seed])
    part = own.usual.scaled(np.exp(rng.normal(0, 0.12, len(own.usual.thickness))))
    kind = "clean" if part.loss == 0 else "real"
    if own.calibrated:
        kind, change = "calibrated", rng.random()
        if change < 0.2:
            kind = "another colour"
            part = replace(part, colour=COLOURS[rng.choice(["black", "grey", "red", "white"])])
        elif change < 0.35:
            kind, pores = "porous", rng.uniform(0.05, 0.2)
            top = (part.coats[0][0] * (1 - 1.4 * pores), part.coats[0][1] * (1 - pores))
            part = replace(part, coats=(top, *part.coats[1:]))
    wedge = np.linspace(-1, 1, SHAPE[1]) * rng.choice([0, 0.05, 0.15]) + np.zeros(SHAPE)
    scale = 1 + wedge + rng.choice([0, 0.02]) * rng.standard_normal(SHAPE)
    truth = [x * scale.mean() for x in part.thickness]
    room = rng.choice([0.02, 0.1, 0.25])
    lower, upper = 1e6 * sum(part.thickness) * np.array([scale.min() - room, scale.max() + room])
    limits = f'layer = "total"\nmin = "{lower:.2f} um"\nmax = "{upper:.2f} um"\n'
    rule = rng.choice(['rule = "every spot"\n', ""])
    recipe = f"{recipe_of(seed // PARTS_PER_SHOP)}\n[[tolerance]]\n{limits}{rule}"
    truth += [sum(truth)] * (len(truth) > 1)
    return World(recipe, measured(part, scale, own, rng), truth, kind)


def readings(one: World) -> tuple[Reading, ...]:
    return analyse(Recipe.from_text(one.recipe), one.run).analysed.readings


def main(count):
    logging.getLogger("coatwave").setLevel(logging.ERROR)
    rows, verdicts = [], []
    for one in map(world, range(count)):
        found = readings(one)
        verdicts.append(found[-1].verdict)
        for reading, truth in zip(found, one.truth, strict=True):
            error = abs(reading.thickness - truth)
            rows.append((one.kind, bool(reading.flags), error / truth, reading.std / truth))
    print(f"{'':16}readings  flagged  within 2σ  over 4σ  median error  median 1σ")
    for kind in (*sorted({row[0] for row in rows}), "all"):
        flagged, error, std = np.transpose([row[1:] for row in rows if kind in (row[0], "all")])
        error, std = error[flagged == 0], std[flagged == 0]
        print(
            f"{kind:16}{len(flagged):8}{flagged.mean():9.1%}{np.mean(error < 2 * std):11.1%}"
            f"{np.sum(error > 4 * std):9}{np.median(error):14.1%}{np.median(std):11.1%}"
        )
    counts = (f"{verdicts.count(name)} {name}" for name in ("pass", "undecided", "fail"))
    print(f"Of {count} good parts: {', '.join(counts)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 500)
