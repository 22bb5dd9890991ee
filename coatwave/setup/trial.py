"""The test: a few short bursts on the reference sample."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import tomlkit

from _coatwave_errors import InputError
from acquisition import Block, Burst, CameraInfo, Station, Waveform
from coatwave.config.recipe import Recipe
from coatwave.config.rig import Rig
from coatwave.measuring.session import Progress, connected, with_progress
from coatwave.run import Measured
from processing import is_resolvable

REPEATS = 4  # of the highest frequency, where a trigger's jitter shows most
_LOWEST, _HIGHEST = 0.9, 9.7  # Hz: on either side of a lamp's lag, and up to a bolometer's
_HIGHEST_OF_LAMP = 4.7  # Hz; above it too little is left of the wave
_SURE = 0.8  # the share of a window that is left if frames are lost at its ends
_FRAMES_A_PERIOD = 5.3  # at least
_SECONDS, _FEWEST_PERIODS, _FEWEST_FRAMES = 1.5, 3, 40  # of a window


@dataclass(frozen=True)
class Shot:
    """One burst."""

    measured: Measured
    times: np.ndarray  # s since switch-on
    means: np.ndarray  # counts, of each frame


@dataclass(frozen=True)
class Trial:
    recipe: Recipe  # with the test's own sweep
    info: CameraInfo
    shots: list[Shot]  # by rising frequency, and then the repeats of the last
    dark: np.ndarray  # counts (y, x), before the first burst
    peak: np.ndarray  # counts (y, x), the most that each pixel saw
    seconds: float  # of light

    @property
    def sweep(self) -> list[Shot]:
        return self.shots[: 1 - REPEATS]

    @property
    def repeats(self) -> list[Shot]:
        return self.shots[-REPEATS:]


def run_trial(
    recipe: Recipe,
    rig: Rig,
    power: float,
    dark: np.ndarray,
    progress: Progress,
    station: Station | None = None,
) -> Trial:
    recipe, peak = _test_recipe(recipe, rig, power), dark.copy()
    series: list[np.ndarray] = []

    def record(block: Block) -> None:
        series.append(np.stack([block.times, np.nanmean(block.frames, axis=(1, 2), dtype=float)]))
        np.maximum(peak, block.frames.max(axis=0), out=peak)

    @contextmanager
    def recorder(burst: Burst) -> Iterator[Callable[[Block], None]]:
        series.clear()
        yield record

    with connected(recipe, rig, station=station) as session:
        steps, shots = [*session.steps, *[session.steps[-1]] * (REPEATS - 1)], []
        for step, advance in with_progress(steps, "Test", progress):
            (measured,) = session.measure(step, advance, recorder)
            shots.append(Shot(measured, *np.hstack(series)))
    seconds = sum(step.settling + step.duration for step in steps)
    return Trial(recipe, rig.camera.info, shots, dark, peak, seconds)


def _test_recipe(recipe: Recipe, rig: Rig, power: float) -> Recipe:
    """Without regions, which need not fit yet. The waveform stays: a source may take no other."""
    waveform = recipe.tables.sweep.waveform if recipe.tables.sweep else "sine"
    frame_rate, is_lamp = rig.camera.info.frame_rate, rig.tables.source.kind == "lamp"
    highest = min(_HIGHEST_OF_LAMP if is_lamp else _HIGHEST, frame_rate / _FRAMES_A_PERIOD)
    wanted = np.geomspace(min(_LOWEST, highest / 3), highest, 3)
    bursts = [_resolvable(float(frequency), frame_rate, waveform) for frequency in wanted]
    tables = tomlkit.parse(recipe.text).unwrap()
    tables = {k: x for k, x in tables.items() if k not in ("region", "tolerance", "fit")}
    tables["sweep"] = {
        "frequencies": [f"{frequency:g} Hz" for frequency, _ in bursts],
        "periods": [periods for _, periods in bursts],
        "waveform": waveform,
        "power": f"{100 * power:.6g} %",
    }
    return Recipe.from_text(tomlkit.dumps(tables), "the test")


def _resolvable(near: float, frame_rate: float, waveform: Waveform) -> tuple[float, int]:
    """A frequency just below `near`, and its periods."""
    for stretch in (1, 2, 4):
        seconds = stretch * max(_SECONDS, _FEWEST_FRAMES / frame_rate)
        for percent in range(100, 75, -1):
            frequency = float(f"{near * percent / 100:.3g}")
            periods = max(_FEWEST_PERIODS, math.ceil(seconds * frequency))
            if is_resolvable(frequency, frame_rate, _SURE * periods / frequency, waveform):
                return frequency, periods
    raise InputError(
        f"The test cannot run at {frame_rate:.4g} frames/s. Change the rig's frame_rate."
    )
