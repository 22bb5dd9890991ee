"""Speed and accuracy of `invert` beside a per-pixel SciPy loop and lumafit, on the same phases.

    python -m benchmarks inversion_speed

The peers get a lean copy of the model and start from the nominal thickness. They are timed on a
sample of the pixels, and errors are compared on the smallest sample. lumafit is optional.

On a processor with AVX-512, these make numba and OpenBLAS keep to AVX2:

    NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx2,+fma OPENBLAS_CORETYPE=Haswell
"""

import itertools
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from inversion import Layer, Stack, Substrate, invert, warm_up
from inversion.model import response_at
from inversion.properties import with_properties
from inversion.stack import AIR_EFFUSIVITY

FREQUENCIES = np.geomspace(0.5, 64, 8)
NOISE = np.radians(0.1)
HEIGHT, WIDTH = 512, 640
SCIPY_PIXELS, LUMAFIT_PIXELS = 300, 20_000


def _on_steel(*coats: tuple[float, float, float]) -> Stack:
    """Coats are (µm, mm²/s, effusivity), each bounded at a third and three times its thickness."""
    layers = [
        Layer(
            f"coat {number}",
            microns * 1e-6,
            bounds=(microns / 3 * 1e-6, microns * 3e-6),
            diffusivity=diffusivity * 1e-6,
            effusivity=effusivity,
        )
        for number, (microns, diffusivity, effusivity) in enumerate(coats, 1)
    ]
    return Stack(layers, Substrate("steel", 13000))


STACKS = {
    "one layer": _on_steel((60, 0.12, 600)),
    "two layers": _on_steel((40, 0.11, 500), (40, 0.3, 1250)),
    "four layers": _on_steel((40, 0.11, 520), (15, 0.18, 750), (30, 0.25, 1000), (20, 0.16, 700)),
}
SCIPY_TARGETS = {"one layer": 6000, "two layers": 4000, "four layers": 1000}
LUMAFIT_TARGET = 50
EFFECTS = {
    "surface_loss": 15,
    "substrate.thickness": 1e-3,
    "infrared_depth": 8e-6,
    "roughness": 6e-6,
    "reflection": 0.05,
    "reference_infrared_depth": 2e-6,
}
EFFECTS_TARGETS = {"one layer": 1.5, "two layers": 1.5, "four layers": 4}  # times the plain fit


def _phase(microns: NDArray, exponent: NDArray, reflection: NDArray) -> NDArray:
    echo = reflection[-1] * np.exp(exponent[-1] * microns[-1])
    for j in range(len(microns) - 1, 0, -1):
        gamma = (reflection[j] + echo) / (1 + reflection[j] * echo)
        echo = gamma * np.exp(exponent[j - 1] * microns[j - 1])
    return np.angle((1 + echo) / (1 - reflection[0] * echo))


def _constants(stack: Stack) -> tuple[NDArray, NDArray]:
    diffusivity = np.array([layer.diffusivity for layer in stack.layers])
    coats = [layer.effusivity for layer in stack.layers]
    e = np.array([AIR_EFFUSIVITY, *coats, stack.substrate.effusivity])
    reflection = (e[:-1] - e[1:]) / (e[:-1] + e[1:])
    reflection[0] *= -1
    return -2e-6 * (1 + 1j) * np.sqrt(np.pi * FREQUENCIES / diffusivity[:, None]), reflection


def _nominal(stack: Stack) -> NDArray:
    return np.array([layer.thickness for layer in stack.layers])


def _scipy_loop(stack: Stack, phase: NDArray) -> NDArray:
    constants, start = _constants(stack), _nominal(stack) * 1e6
    bounds = np.array([layer.bounds for layer in stack.layers]).T * 1e6

    def residuals(microns: NDArray, measured: NDArray) -> NDArray:
        return (_phase(microns, *constants) - measured) / NOISE

    fits = [least_squares(residuals, start, bounds=bounds, args=(pixel,)) for pixel in phase.T]
    return np.array([fit.x for fit in fits]).T * 1e-6


@cache
def _compiled_phase() -> Callable:
    return numba.njit(_phase)


def _lumafit(stack: Stack, phase: NDArray) -> NDArray:
    from lumafit import levenberg_marquardt_pixelwise

    found, *_ = levenberg_marquardt_pixelwise(
        _compiled_phase(),
        _nominal(stack) * 1e6,
        np.ascontiguousarray(phase.T[None]),
        args_for_each_pixel=_constants(stack),
    )
    return found[0].T * 1e-6


def _scene(
    stack: Stack, distance: NDArray | float = 0.0, random: bool = False
) -> tuple[NDArray, NDArray]:
    """Thickness and noisy phase.

    Each layer swings by 30 %: over the image in its own direction, or else from pixel to pixel.
    """
    rng, (y, x) = np.random.default_rng(0), np.indices((HEIGHT, WIDTH)) / WIDTH
    swings = np.array(
        [np.sin(9 * (x * np.cos(j) + y * np.sin(j))) for j in range(len(stack.layers))]
    )
    if random:
        swings = rng.uniform(-1, 1, swings.shape)
    truth = _nominal(stack)[:, None, None] * (1 + 0.3 * swings)
    if stack.beam_radius is None:
        waves = [response_at(stack, FREQUENCIES, column.T) for column in truth.T]
    else:  # one layer, whose thickness is the same down each column
        columns = zip(truth[0, 0], np.asarray(distance).T, strict=True)
        waves = [response_at(stack, FREQUENCIES, [t], distance=d) for t, d in columns]
    phase = np.angle(np.stack(waves, axis=-1))
    return truth, phase + rng.normal(0, NOISE, phase.shape)


def _timed(job: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def _error(found: NDArray, truth: NDArray) -> str:
    """RMS error of the total thickness."""
    return f"{100 * np.sqrt(np.mean((found.sum(0) / truth.sum(0) - 1) ** 2)):.2f} %"


def _beside_peers(name: str, random: bool = False) -> list[dict]:
    stack, job = STACKS[name], f"{name}, random" if random else name
    truth, phase = _scene(stack, random=random)
    seconds, fit = _timed(
        partial(invert, stack, FREQUENCIES, phase, np.full(phase.shape, NOISE)), 7
    )
    sample = np.random.default_rng(1).permutation(HEIGHT * WIDTH)
    truth, phase, ours = (a.reshape(len(a), -1)[:, sample] for a in (truth, phase, fit.thickness))
    peers = [("SciPy loop", _scipy_loop, SCIPY_PIXELS, SCIPY_TARGETS[name])]
    if name == "two layers" and not random and find_spec("lumafit"):
        peers.append(("lumafit", _lumafit, LUMAFIT_PIXELS, LUMAFIT_TARGET))
    rows = []
    for peer, solve, pixels, target in peers:
        theirs, found = _timed(partial(solve, stack, phase[:, :pixels]), 3)
        ratio = theirs * HEIGHT * WIDTH / pixels / seconds
        errors = (_error(a[:, :SCIPY_PIXELS], truth[:, :SCIPY_PIXELS]) for a in (ours, found))
        rows.append(
            _row(job, peer, seconds, ratio, f"≥ {target}", ratio >= target, " vs ".join(errors))
        )
    return rows


def _with_effects(name: str) -> list[dict]:
    """An image with the effects held, and what a new stack costs before its first pixel."""
    plain, target = STACKS[name], EFFECTS_TARGETS[name]
    stack = with_properties(plain, EFFECTS)
    without, _ = _timed(partial(invert, plain, FREQUENCIES, _scene(plain)[1], NOISE), 5)
    truth, phase = _scene(stack)
    held, fit = _timed(partial(invert, stack, FREQUENCIES, phase, NOISE), 5)
    stacks = (with_properties(stack, {"surface_loss": 16 + k}) for k in itertools.count())
    tables, _ = _timed(lambda: invert(next(stacks), FREQUENCIES, phase[:, 0, 0], NOISE), 5)
    ratio, error = held / without, _error(fit.thickness, truth)
    return [
        _row(f"{name}, effects", "none", held, ratio, f"≤ {target}", ratio <= target, error),
        _row(
            f"{name}, new tables",
            "an image",
            tables,
            tables / held,
            "≤ 0.5",
            tables <= held / 2,
            "",
        ),
    ]


def _beside_itself() -> list[dict]:
    stack = STACKS["one layer"]
    phase = _scene(stack)[1]
    plain, _ = _timed(partial(invert, stack, FREQUENCIES, phase, NOISE), 7)
    tenfold, _ = _timed(partial(invert, stack, FREQUENCIES, np.tile(phase, 10), NOISE), 3)

    laser = replace(stack, beam_radius=2e-3)
    y, x = np.indices((HEIGHT, WIDTH))
    distance = np.hypot(y - HEIGHT / 2, x - WIDTH / 2) * 10e-6  # the corners lie at two radii
    truth, phase = _scene(laser, distance)
    beam, fit = _timed(partial(invert, laser, FREQUENCIES, phase, NOISE, distance=distance), 5)
    error = _error(fit.thickness, truth)
    return [
        _row("under a beam", "even light", beam, beam / plain, "≤ 10", beam <= 10 * plain, error),
        _row("10× the pixels", "1×", tenfold, tenfold / plain, "≤ 12", tenfold <= 12 * plain, ""),
    ]


def _row(
    job: str, beside: str, seconds: float, ratio: float, target: str, met: bool, error: str
) -> dict:
    return {
        "job": f"Inversion, {job}",
        "beside": beside,
        "seconds": seconds,
        "ratio": ratio,
        "target": target,
        "met": met,
        "error": error,
    }


def run() -> list[dict]:
    """One row for each comparison. The ratio is of speed beside a peer, and of time otherwise."""
    warm_up()
    rows = [row for name in STACKS for row in _beside_peers(name)]
    rows += _beside_peers("two layers", random=True)
    rows += [row for name in STACKS for row in _with_effects(name)]
    return rows + _beside_itself()


def main() -> None:
    print(f"{WIDTH}×{HEIGHT} pixels, {len(FREQUENCIES)} frequencies; RMS error of the total")
    if not find_spec("lumafit"):
        print("lumafit is not installed, and is left out")
    for row in run():
        print(
            "{job:35} {seconds:6.3f} s  beside {beside:10} {ratio:8.1f}×  ".format(**row)
            + f"{row['target']:7} {'met' if row['met'] else 'MISSED':7}{row['error']}"
        )


if __name__ == "__main__":
    main()
