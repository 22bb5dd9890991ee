"""Calibrate on computed panels in many worlds, then measure a part: error against stated 1σ.

    python -m benchmarks.calibrated_parts [--worlds N] [--panels N] [--noise DEGREES]

The phases come from the model itself, so this tests the search, the priors and the uncertainty.
The bench, which shares no formula with it, is the test of the model.
"""

import argparse
import logging
import math
import time
from dataclasses import dataclass, replace

import numpy as np

import simulators
from inversion import Layer, Stack, Substrate
from inversion.calibration.samples import Sample
from inversion.calibration.study import Task, study
from inversion.estimation import Groups, estimate, prior_of
from inversion.model import response_at
from inversion.properties import SHEET, with_properties
from inversion.terms import EFFECTS

FREQUENCIES = np.array([1.1, 2.3, 4.7, 9.1])
STEEL = Substrate("steel", 13250, diffusivity=14.2e-6)
PAINT = Stack(
    [Layer("coat", 60e-6, bounds=(10e-6, 200e-6), diffusivity=1.2e-7, effusivity=600)], STEEL
)
POWDER = Stack(
    [Layer("coat", 150e-6, bounds=(40e-6, 400e-6), diffusivity=1.1e-7, effusivity=260)], STEEL
)
GAUGE = 0.01  # relative uncertainty of the panels' thickness
GUESS_ERROR = 1.4  # factor by which each property is guessed wrong

_AIR = {"surface_loss": 15, "reference_surface_loss": 15}
_MIXTURE = _AIR | {SHEET: 0.9e-3, "infrared_depth": 9e-6, "reference_infrared_depth": 1e-6}
_MIXTURE |= {"reflection": 0.04, "reference_reflection": 0.012, "glow": 0.015, "roughness": 4e-6}
CASES: dict[str, tuple[Stack, dict[str, float]]] = {
    "ideal": (PAINT, {}),
    "surface loss": (PAINT, _AIR),
    "sheet": (PAINT, {SHEET: 0.8e-3}),
    "depth of emission": (PAINT, {"infrared_depth": 15e-6}),
    "the reference's depth": (PAINT, {"reference_infrared_depth": 5e-6}),
    "clear coat": (PAINT, {"clear_depth": 35e-6}),
    "reflection": (PAINT, {"reflection": 0.1, "reference_reflection": 0.03}),
    "glow": (PAINT, {"glow": 0.03, "reference_glow": 0.01}),
    "roughness": (PAINT, {"roughness": 12e-6}),
    "contact resistance": (PAINT, {"contact_resistance": 1e-5}),
    "mixture": (PAINT, _MIXTURE),
    "mixture with clear coat": (PAINT, _MIXTURE | {"clear_depth": 35e-6}),
    "powder on sheet": (POWDER, {SHEET: 0.8e-3}),
    "powder in the mixture": (POWDER, _MIXTURE),
}


@dataclass(frozen=True)
class Outcome:
    """Each for a part within the panels' range, and one half as thick again as the thickest."""

    error: np.ndarray  # relative; NaN if it is flagged
    std: np.ndarray
    warned: bool  # of a misfit, or of samples that disagree


def trial(truth: Stack, seed: int, panels: int = 6, noise: float = math.radians(0.03)) -> Outcome:
    rng, layer = np.random.default_rng(seed), truth.layers[0]

    def phases(thickness: float) -> np.ndarray:
        clean = np.angle(response_at(truth, FREQUENCIES, [thickness]))
        return clean + noise * rng.standard_normal(len(FREQUENCIES))

    true = layer.thickness * (np.linspace(0.65, 1.6, panels) if panels > 1 else np.ones(1))
    samples = [
        Sample(
            str(index),
            FREQUENCIES,
            phases(thickness)[:, None],
            np.full((len(FREQUENCIES), 1), noise),
            np.array([thickness * (1 + GAUGE * rng.standard_normal())]),
            np.array([GAUGE]),
            np.zeros(1),
            0 * FREQUENCIES,
        )
        for index, thickness in enumerate(true)
    ]
    wrong = GUESS_ERROR ** rng.choice([-1.0, 1.0], 2) * [layer.diffusivity, layer.effusivity]
    guess = Stack([replace(layer, diffusivity=wrong[0], effusivity=wrong[1])], STEEL)
    found = study(Task(guess), samples)
    stack, results = found.calibration.stack, []
    for thickness in (1.07 * layer.thickness, 1.5 * true.max()):
        groups = Groups(
            FREQUENCIES,
            phases(thickness)[None],
            np.full((1, len(FREQUENCIES)), noise / 10),
            np.full(len(FREQUENCIES), noise),
            np.array([[thickness]]),
            np.zeros(1),
        )
        read = estimate(stack, prior_of(stack, FREQUENCIES[0]), groups)
        error = math.nan if read.mismatch else read.thickness.item() / thickness - 1
        results.append((error, math.hypot(*(share[0, -1] for share in read.budget.values()))))
    screened = found.screened
    warned = bool(screened.noise.misfit or screened.scatter or screened.left_out)
    error, std = np.transpose(results)
    return Outcome(error, std, warned)


def random_truth(seed: int) -> Stack:
    world = simulators.random_world(seed)
    sizes = {name: getattr(world, name) for name in EFFECTS}
    return with_properties(PAINT, sizes | {SHEET: world.sheet_thickness or math.inf})


def _row(name: str, outcomes: list[Outcome]) -> str:
    error, std = (np.array([getattr(one, key) for one in outcomes]) for key in ("error", "std"))
    cells = []
    for own, stated in zip(error.T, std.T, strict=True):
        sound = np.isfinite(own)
        own, stated = np.abs(own[sound]), stated[sound]
        cells.append(
            f"{sound.mean():5.0%} {own.max(initial=0):6.1%} {np.median(stated):6.2%} "
            f"{stated.max(initial=0):6.2%} {np.mean(own < 2 * stated):5.0%}"
        )
    return f"{name:24} {' | '.join(cells)} | {np.mean([one.warned for one in outcomes]):5.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worlds", type=int, default=200)
    parser.add_argument("--repeats", type=int, default=5, help="of each single case")
    parser.add_argument("--panels", type=int, default=6)
    parser.add_argument("--noise", type=float, default=0.03, help="of a panel's phase, in degrees")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    setting, began = (options.panels, math.radians(options.noise)), time.process_time()
    columns = "sound  worst     1σ   most in 2σ"
    print(f"{'':24} {'within the range':32} | {'outside it':32} |")
    print(f"{'':24} {columns} | {columns} | warned")
    for number, (name, (stack, terms)) in enumerate(CASES.items() if options.repeats else ()):
        seeds = range(number * options.repeats, (number + 1) * options.repeats)
        print(_row(name, [trial(with_properties(stack, terms), s, *setting) for s in seeds]))
    if options.worlds:
        outcomes = [trial(random_truth(seed), seed, *setting) for seed in range(options.worlds)]
        print(_row(f"{options.worlds} random worlds", outcomes))
    count = options.worlds + options.repeats * len(CASES)
    print(f"{(time.process_time() - began) / count:.2f} CPU-seconds each")


if __name__ == "__main__":
    main()
