"""The lock-in beside its peers, on the same frames: `python -m benchmarks.lockin_speed`.

To stand in for a processor with AVX2 only, set NUMBA_CPU_NAME=haswell,
NUMBA_CPU_FEATURES=+avx2,+fma and OPENBLAS_CORETYPE=Haswell.

pyLIA is measured where it can be imported, and skipped elsewhere.
"""

import time
import tracemalloc
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from processing import demodulate, warm_up
from processing.aliasing import Waveform

SHAPE, FRAMES = (512, 640), 1024
FRAME_RATE, FREQUENCY, PHASE = 100.0, 2.3, 0.6  # Hz, Hz, rad
AMPLITUDE, NOISE = 40.0, 3.0  # counts
PYLIA_ROWS = 32  # it needs some 40 bytes a sample, so it gets the image strip by strip

Row = dict[str, Any]


def run() -> list[Row]:
    """Rows of `job`, `value`, `unit` and `target`; a value of None was not measured."""
    warm_up()
    pylia = _pylia()
    times = 2 / FREQUENCY + np.arange(FRAMES) / FRAME_RATE
    frames = _film(times)
    rows = [*_speed(frames, times, pylia), *_scaling(frames, times)]
    del frames
    return [*rows, *_other_data(times), *_accuracy(pylia)]


def _speed(frames: np.ndarray, times: np.ndarray, pylia: ModuleType | None) -> list[Row]:
    ours, product, read = _best_times(
        lambda: demodulate(frames, times, FREQUENCY),
        lambda: _matrix_product(frames, times),
        frames.max,
    )
    lead = None
    if pylia:
        start = time.perf_counter()
        for top in range(0, SHAPE[0], PYLIA_ROWS):
            pylia.LIA(frames[:, top : top + PYLIA_ROWS], FRAME_RATE, FREQUENCY)
        lead = (time.perf_counter() - start) / ours
    return [
        _row("Lock-in, 640×512 uint16, 1,024 frames", FRAMES / ours, "frames/s"),
        _row("Speed beside a float32 matrix product", product / ours, "×", "≥ 3"),
        _row("Speed beside pyLIA", lead, "×", "≥ 100"),
        _row("Speed beside frames.max()", read / ours, "×", "aim 0.5"),
    ]


def _other_data(times: np.ndarray) -> list[Row]:
    """The speed must not depend on gentle frames."""

    def beside_product(job: str, frames: np.ndarray, target: int, shape: Waveform = "sine") -> Row:
        ours, product = _best_times(
            lambda: demodulate(frames, times, FREQUENCY, waveform=shape),
            lambda: _matrix_product(frames, times),
        )
        return _row(f"Beside the product: {job}", product / ours, "×", f"≥ {target}")

    size = (len(times), *SHAPE)
    return [
        *(beside_product(f"wave of {a:,} counts", _film(times, a), 3) for a in (400, 1500, 5000)),
        beside_product("noise", np.random.default_rng(0).integers(7000, 9000, size, np.uint16), 3),
        beside_product("square wave", _film(times, waveform="square"), 2, "square"),
        beside_product("float32 frames", _film(times, dtype=np.float32), 2),
    ]


def _scaling(frames: np.ndarray, times: np.ndarray) -> list[Row]:
    many, few = (np.ascontiguousarray(frames[:, :rows]) for rows in (510, 51))
    slow, fast = _best_times(
        lambda: demodulate(many, times, FREQUENCY), lambda: demodulate(few, times, FREQUENCY)
    )
    long, short = (_peak_memory(frames[:count], times[:count]) for count in (1020, 102))
    return [
        _row("Time for ten times the pixels", slow / fast, "×", "≤ 12"),
        _row("Memory for ten times the frames", long / short, "×", "about 1"),
    ]


def _accuracy(pylia: ModuleType | None) -> list[Row]:
    """The worst phase error over the wave's phase, without noise, for one flaw at a time."""
    whole = 2 / FREQUENCY + np.arange(1000) / FRAME_RATE  # 23 periods
    kept = np.random.default_rng(0).random(len(whole)) > 0.02
    phases = np.linspace(-np.pi, np.pi, 24, endpoint=False)
    rows = []
    for flaw, times, warming in [
        ("no flaw", whole, False),
        ("drift", whole, True),
        ("2 % lost frames", whole[kept], False),
        ("a partial period", whole[:-11], False),
        ("all three", whole[kept][:-11], True),
    ]:
        elapsed = times - times[0]
        wave = AMPLITUDE * np.cos(2 * np.pi * FREQUENCY * elapsed[:, None] + phases)
        frames = (wave + warming * _warming(times)[:, None])[:, None]
        ours = demodulate(frames, elapsed, FREQUENCY).phase - phases
        rows.append(_row(f"Phase error with {flaw}", _worst(ours, 2 * np.pi), "°", "≤ 0.1"))
        theirs = None
        if pylia:
            # In its favour: the mean is taken off, and its phase, of a sine, counts modulo 180°.
            degrees = pylia.LIA(frames - frames.mean(axis=0), FRAME_RATE, FREQUENCY)[1]
            theirs = _worst(np.radians(degrees - 90) - phases, np.pi)
        rows.append(_row("  the same of pyLIA", theirs, "°"))
    return rows


def _warming(times: np.ndarray) -> np.ndarray:
    """Of a thick sample, by the mean power of a fully modulated light."""
    return np.asarray(AMPLITUDE * np.sqrt(8 * FREQUENCY * times))


def _film(
    times: np.ndarray,
    amplitude: float = AMPLITUDE,
    waveform: Waveform = "sine",
    dtype: type = np.uint16,
) -> np.ndarray:
    wave = np.cos(2 * np.pi * FREQUENCY * times + PHASE)
    signal = 8000 + _warming(times) + amplitude * (np.sign(wave) if waveform == "square" else wave)
    noise = np.random.default_rng(0).normal(0, NOISE, (37, *SHAPE)).astype(np.float32)
    frames: np.ndarray = np.empty((len(times), *SHAPE), dtype)
    for index, level in enumerate(signal):
        frames[index] = noise[index % len(noise)] + np.float32(level)
    return frames


def _matrix_product(frames: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Only the sums of a wave and a cubic: no phase, uncertainty, harmonics or flags."""
    angle, x = 2 * np.pi * FREQUENCY * times, np.linspace(-1, 1, len(times))
    basis = np.array([np.cos(angle), np.sin(angle), x**0, x, x**2, x**3], np.float32)
    pixels = frames.reshape(len(frames), -1)
    sums = np.zeros((len(basis), pixels.shape[1]), np.float32)
    for start in range(0, len(frames), 32):
        sums += basis[:, start : start + 32] @ pixels[start : start + 32].astype(np.float32)
    return sums


def _best_times(*jobs: Callable[[], object]) -> list[float]:
    """Each job's best of seven, taken in turns so that all meet the same load."""
    best = [np.inf] * len(jobs)
    for _ in range(7):
        for index, job in enumerate(jobs):
            time.sleep(0.2)  # BLAS threads spin for a while after their work
            start = time.perf_counter()
            job()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def _peak_memory(frames: np.ndarray, times: np.ndarray) -> int:
    tracemalloc.start()
    try:
        demodulate(frames, times, FREQUENCY)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _worst(errors: np.ndarray, turn: float) -> float:
    return float(np.degrees(np.abs((errors + turn / 2) % turn - turn / 2).max()))


def _pylia() -> ModuleType | None:
    try:
        import pyLIA
    except ImportError:
        return None
    vars(np).setdefault("trapz", np.trapezoid)  # it uses a name that NumPy has dropped
    return pyLIA


def _row(job: str, value: float | None, unit: str, target: str = "") -> Row:
    return {"job": job, "value": value, "unit": unit, "target": target}


def main() -> None:
    for row in run():
        value = row["value"]
        shown = "skipped: pyLIA is not installed" if value is None else f"{value:.4g} {row['unit']}"
        print(f"{row['job']:44}{shown:18}{row['target']}")


if __name__ == "__main__":
    main()
