"""The `car` example, measured after each of its four coats on the everyday bench.

The typed properties are 20 % off. Eight panels, gauged to 0.5 µm, calibrate the recipe. Then:

- parts: new parts, whose properties differ from the panels' by 1 %;
- patch: a thin patch in the primer, on a part that is shifted and turned between the stages;
- speed: the last stage at 640 × 512, with its earlier runs and alone.
"""

import argparse
import logging
import time
import timeit
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tomlkit

from coatwave.analysis.maps import analyse
from coatwave.calibration.recipe_text import with_truth
from coatwave.calibration.workflow import calibrate_files
from coatwave.config.recipe import Recipe, load_recipe
from coatwave.config.rig import Rig
from coatwave.examples import example_text
from coatwave.measuring.dry_runs import Rehearsal, rehearsal
from coatwave.measuring.referencing import Correction, reference
from coatwave.measuring.session import connected, with_progress
from coatwave.run import Result, Run, netcdf
from inversion.properties import SHEET, nominal_of, properties_of

CAR = Recipe.from_text(example_text("car"))
LAYERS = [layer.name for layer in CAR.stack.layers]
NOMINAL = nominal_of(CAR.stack)
PROPERTIES = [f"{layer}.{key}" for layer in LAYERS for key in ("diffusivity", "effusivity")]
TYPED_OFF, PARTS_DIFFER, GAUGE = 0.2, 0.01, 0.5e-6
PANELS, PANEL_RANGE, PART_RANGE = 8, 0.25, 0.2  # the ranges are shares of the nominal thickness
PARTS_FOR_EACH_REFERENCE = 10
MOST_RMS, MOST_STD, LEAST_COVERED, MOST_TIME = 0.7e-6, 0.8e-6, 0.9, 2.0
# Five seconds of light, as on a line. The example's own sweep takes 44 s.
SHORT_SWEEP = {
    "frequencies": ["2.1 Hz", "5.3 Hz", "12.7 Hz", "31.3 Hz", "73 Hz"],
    "periods": [4, 5, 9, 22, 54],
}

# On the part, in shares of the image's width from its middle: x + iy and the radius.
PATCH, PATCH_RADIUS, PATCH_THICKNESS = 0.12 - 0.06j, 0.06, 0.6
# By the layer on top: the shift, counted likewise, and the turn in degrees.
POSES = [(0j, 0.0), (0.06 - 0.04j, 4.0), (-0.09 + 0.05j, -5.0), (0.03 + 0.07j, 2.0)]


class Shop:
    """One true coating, and a bench whose noise never repeats."""

    def __init__(self, folder: Path, seed: int, sweep_keys: dict | None = None) -> None:
        self.folder, self.rng, self._seed = folder, np.random.default_rng(seed), seed
        self._benches = count(1)
        self.recipe = _changed(CAR, sweep=sweep_keys or {})
        typed, signs = properties_of(CAR.stack), self.rng.choice([-1, 1], len(PROPERTIES))
        self.truth = {
            name: typed[name] / (1 + TYPED_OFF * sign)
            for name, sign in zip(PROPERTIES, signs, strict=True)
        }
        self.truth[SHEET] = properties_of(rehearsal(CAR).truth)[SHEET]
        self.set_up((24, 16))

    def set_up(self, size: tuple[int, int]) -> None:
        """Takes a new reference, for images of this size."""
        self.size = size
        stage = self._bench(self.truth, None)
        stage.place_reference()
        self._reference = reference(self.recipe, stage.rig)

    def _bench(self, truth: dict[str, float], top: str | None) -> Rehearsal:
        bench = _changed(CAR, dry_run={"size": self.size, "seed": self._seed})
        stage = rehearsal(Recipe.from_text(with_truth(bench.text, truth)).up_to(top))
        for _ in range(len(LAYERS) * next(self._benches)):
            stage.bench.change_noise()
        return stage

    def stages(self, thickness: Callable[[int], np.ndarray], differs: float = 0.0) -> list[Run]:
        """A part's runs, top first. `thickness` gives its maps as it lies with that coat on top."""
        factors = {key: 1 + differs * self.rng.standard_normal() for key in PROPERTIES}
        truth = {key: value * factors.get(key, 1) for key, value in self.truth.items()}
        return [
            self._swept(top, self._bench(truth, top).place_part(thickness(index)[index:]))
            for index, top in enumerate(LAYERS)
        ]

    def _swept(self, top: str, rig: Rig) -> Run:
        """As `coatwave.sweep`, without the fit and the files, which would take most of the time."""
        recipe, correction = self.recipe.up_to(top), Correction(self._reference)
        with connected(recipe, rig, correction.stored, None) as session:
            provenance = replace(correction.admit(session), up_to=recipe.top)
            rows = [
                correction.corrected(measured, rig.tables.timing.repeatability)
                for step, advance in with_progress(session.steps, "Sweep", None)
                for measured in session.measure(step, advance, None)
            ]
        return correction.run(rows, provenance)

    def result(self, runs: list[Run]) -> Result:
        return analyse(self.recipe, runs[0], runs[1:]).analysed

    def even(self, thickness: np.ndarray) -> Callable[[int], np.ndarray]:
        return lambda top: thickness[:, None, None] * np.ones(self.size[::-1])

    def calibrate(self, panels: int = PANELS) -> None:
        steps = np.linspace(1 - PANEL_RANGE, 1 + PANEL_RANGE, panels)
        true = NOMINAL * np.transpose([self.rng.permutation(steps) for _ in LAYERS])
        rows = [",".join(["sample,file", *(f"{layer} [m]" for layer in LAYERS)])]
        for number, own in enumerate(true):
            cells = [f"{x:.4e} ± {GAUGE}" for x in self.rng.normal(own, GAUGE)]
            for top, run in enumerate(self.stages(self.even(own))):
                labels = [f"panel{number}", f"panel{number}-{top}.nc"]
                netcdf.save(run, self.folder / labels[1])
                rows.append(",".join([*labels, *["absent"] * top, *cells[top:]]))
        table, out = self.folder / "panels.csv", self.folder / "calibrated.toml"
        table.write_text("\n".join(rows), encoding="utf-8")
        calibrate_files(self.recipe, table, out, overwrite=True)
        self.recipe = load_recipe(out)


def _changed(recipe: Recipe, **changes: dict | list) -> Recipe:
    tables = tomlkit.parse(recipe.text).unwrap()
    for name, keys in changes.items():
        tables[name] = tables[name] | keys if isinstance(keys, dict) else keys
    return Recipe.from_text(tomlkit.dumps(tables))


@dataclass(frozen=True)
class Parts:
    """Each is (part, layer). Lengths are in metres."""

    error: np.ndarray
    std: np.ndarray
    flagged: np.ndarray

    @property
    def rms(self) -> np.ndarray:
        return np.sqrt(np.mean(self.error**2, axis=0))

    @property
    def covered(self) -> np.ndarray:
        return np.mean(np.abs(self.error) < 2 * self.std, axis=0)


def new_parts(shop: Shop, parts: int) -> Parts:
    found = []
    for number in range(parts):
        if number % PARTS_FOR_EACH_REFERENCE == 0:
            shop.set_up(shop.size)
        true = NOMINAL * shop.rng.uniform(1 - PART_RANGE, 1 + PART_RANGE, len(LAYERS))
        readings = shop.result(shop.stages(shop.even(true), PARTS_DIFFER)).readings
        pairs = zip(readings, true, strict=False)  # without the total
        found.append([(r.thickness - x, r.std, bool(r.flags)) for r, x in pairs])
    return Parts(*np.moveaxis(np.array(found), -1, 0))


def _on_the_part(size: tuple[int, int], top: int) -> np.ndarray:
    """(y, x): each pixel's place, counted as `PATCH` is."""
    (y, x), (shift, turn) = np.indices(size[::-1]), POSES[top]
    place = (x - (size[0] - 1) / 2 + 1j * (y - (size[1] - 1) / 2)) / size[0]
    return (place - shift) * np.exp(-1j * np.radians(turn))


def patched_part(shop: Shop, size: tuple[int, int]) -> list[Run]:
    """A coated rectangle on bare steel. Every spot of each layer must be within ±20 %."""

    def thickness(top: int) -> np.ndarray:
        place = _on_the_part(size, top)
        maps = NOMINAL[:, None, None] * ((abs(place.real) < 0.36) & (abs(place.imag) < 0.27))
        maps[LAYERS.index("primer"), abs(place - PATCH) < PATCH_RADIUS] *= PATCH_THICKNESS
        return maps

    width, height = round(0.56 * size[0]), round(0.38 * size[0])
    inside = [(size[0] - width) // 2, (size[1] - height) // 2, width, height]
    limits = [
        {"layer": name, "min": f"{0.8 * x} m", "max": f"{1.2 * x} m", "rule": "every spot"}
        for name, x in zip(LAYERS, NOMINAL, strict=True)
    ]
    region = [{"name": "door", "rectangle": inside}]
    shop.recipe = _changed(shop.recipe, region=region, tolerance=limits)
    shop.set_up(size)
    return shop.stages(thickness, PARTS_DIFFER)


def failing_place(result: Result) -> tuple[float, float]:
    """Of the primer's failing area: its distance from the patch in pixels, and its share of it."""
    failing = result.layers[LAYERS.index("primer")].failing
    assert failing is not None
    height, width = failing.shape
    place = _on_the_part((width, height), 0)
    if not failing.any():
        return np.nan, 0.0
    patch = abs(place - PATCH) < PATCH_RADIUS
    return abs(place[failing].mean() - PATCH) * width, failing.sum() / patch.sum()


def _lines_on_parts(parts: Parts) -> Iterator[str]:
    yield f"{'':12} RMS error  median 1σ  most 1σ  flagged  within 2σ"
    for index, name in enumerate(LAYERS):
        std, flagged = 1e6 * parts.std[:, index], parts.flagged[:, index].mean()
        yield (
            f"{name:12} {1e6 * parts.rms[index]:6.2f} µm {np.median(std):7.2f} µm "
            f"{std.max():5.2f} µm {flagged:8.0%} {parts.covered[index]:10.0%}"
        )
    yield (
        f"{'target':12} {1e6 * MOST_RMS:6.2f} µm {'':10} {1e6 * MOST_STD:5.2f} µm {0:8.0%} "
        f"{LEAST_COVERED:10.0%}"
    )


def _cpu_time(work: Callable[[], object]) -> float:
    """The first call also builds the model's tables."""
    return min(timeit.repeat(work, timer=time.process_time, repeat=2, number=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-speed", action="store_true", help="leave out the large images")
    parser.add_argument("--short", action="store_true", help="sweep for 5 s in place of 44 s")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with TemporaryDirectory() as folder:
        shop = Shop(Path(folder), options.seed, SHORT_SWEEP if options.short else None)
        shop.calibrate()
        print(*_lines_on_parts(new_parts(shop, options.parts)), sep="\n", flush=True)

        result = shop.result(patched_part(shop, (96, 72)))
        verdicts = ", ".join(f"{r.layer}: {r.verdict}" for r in result.readings if r.verdict)
        distance, share = failing_place(result)
        print(f"With a thin patch in the primer, the verdicts are {verdicts}.")
        print(f"The failing area is {distance:.1f} pixels from it, and {share:.0%} of its size.")
        if options.no_speed:
            return

        runs = patched_part(shop, (640, 512))
    joint, alone = (_cpu_time(partial(shop.result, some)) for some in (runs, runs[:1]))
    print(f"The last stage at 640 × 512 takes {joint:.1f} s of CPU time, and alone {alone:.1f} s.")
    print(f"That is {joint / alone:.1f} times as long. The target is at most {MOST_TIME:g}.")


if __name__ == "__main__":
    main()
