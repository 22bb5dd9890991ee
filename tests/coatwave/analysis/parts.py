"""Made-up runs of painted steel, from the closed form, with amplitudes as they really are."""

import numpy as np

from coatwave.analysis.maps import analyse
from coatwave.config.recipe import Recipe
from coatwave.run import Measured, Provenance, Run
from processing.reference import PhaseMap

HERTZ = (1.1, 2.3, 4.7, 9.1)
SHAPE = (48, 64)
PAINT, PRIMER, STEEL = (1.2e-7, 600), (3e-7, 1500), (1.2e-5, 13000)  # diffusivity, effusivity
LIMITS = 'min = "52 um"\nmax = "66 um"'


def surface_wave(frequency, coats, sheet=None):
    """Over that of thick paint. `coats` are (material, µm), from the top."""
    below = 5.5 if sheet else STEEL[1]
    for (diffusivity, effusivity), microns in reversed(coats + [(STEEL, sheet)] * bool(sheet)):
        depth = np.tanh((1 + 1j) * np.sqrt(np.pi * frequency / diffusivity) * 1e-6 * microns)
        below = effusivity * (below + effusivity * depth) / (effusivity + below * depth)
    return (PAINT[1] + 5.5) / (below + 5.5)


def coat(microns=59.0, *flaws, shape=SHAPE):
    """Each flaw is an index and its thickness."""
    thickness = np.full(shape, microns, float)
    for where, own in flaws:
        thickness[where] = own
    return thickness


def measured(
    paint,
    primer=None,
    *,
    hertz=HERTZ,
    noise=0.3,
    lines=0.0,
    gain=1.0,
    shine=0.2,
    sheet=None,
    spoil=lambda wave, frequency: wave,
    lit=True,
    flags=0,
    seed=0,
):
    """`noise` and `lines` are in degrees on 59 µm, and `shine` is bare steel's emissivity."""
    rng, rows = np.random.default_rng(seed), []
    coats = [(PAINT, paint)] + ([] if primer is None else [(PRIMER, primer)])
    bare = sum(microns for _, microns in coats) == 0
    common, lines = np.radians(0.02), np.radians(lines)
    for frequency in hertz:
        scale = 0.9 / np.sqrt(frequency)
        wave = scale * surface_wave(frequency, coats, sheet) * np.where(bare, shine, 1) * gain
        wave = spoil(wave, frequency) * np.exp(1j * common * rng.standard_normal())
        usual = scale * abs(surface_wave(frequency, [(PAINT, 59)]))
        height, width = paint.shape
        parts = (np.radians(noise), paint.shape), (lines, (height, 1)), (lines, (1, width))
        for size, shape in parts:
            wave += usual * size * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape))
        std = usual * np.sqrt(np.radians(noise) ** 2 + 2 * lines**2) / abs(wave)
        phases = PhaseMap(abs(wave), np.angle(wave), std, common, lines, lines)
        rows.append(Measured(frequency, phases, np.where(np.isnan(wave), 1, flags)))
    illumination = np.full(paint.shape, 600 / 564.4 / np.sqrt(max(hertz))) if lit else None
    return Run(rows, Provenance(pixel_size=0.4e-3), illumination=illumination)


def layer(name, material, microns, bounds, spread=""):
    return (
        f'[[layer]]\nname = "{name}"\nthickness = "{microns} um"\n'
        f'bounds = ["{bounds[0]} um", "{bounds[1]} um"]\n'
        f'diffusivity = "{material[0] * 1e6:g} mm^2/s{spread}"\neffusivity = {material[1]}\n'
    )


def recipe_text(rule=None, limits=LIMITS, bounds=(30, 120), more="", spread="", under=""):
    text = layer("paint", PAINT, 60, bounds, spread) + under
    text += '[substrate]\nname = "steel"\neffusivity = 13000\n'
    if limits:
        text += f"[[tolerance]]\n{limits}\n" + (f'rule = "{rule}"\n' if rule else "")
    return text + more


def judged(run, rule=None, **keys):
    """The run's result."""
    return analyse(Recipe.from_text(recipe_text(rule, **keys)), run).analysed
