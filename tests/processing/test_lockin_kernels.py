"""The integer sums of 16-bit counts, beside float64 and at the edge of overflow."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import processing
from processing import demodulate
from processing.kernels import PASS, TILE
from tests.processing.test_lockin import clock, counts


@pytest.mark.parametrize("waveform", ["sine", "square"])
@pytest.mark.parametrize("amplitude", [20, 700, 9000])
def test_counts_give_what_their_floats_give(amplitude, waveform):
    times = clock(1.3, 4.3, lost=0)
    assert len(times) % 2
    frames, _ = counts(times, 1.3, amplitude, warming=3000, pixels=TILE + 64)
    whole, real = (demodulate(f, times, 1.3, waveform=waveform) for f in (frames, frames * 1.0))
    assert np.abs((whole.phase - real.phase) / real.phase_std).max() < 1e-3
    assert whole.amplitude == pytest.approx(real.amplitude, abs=1e-3)
    assert whole.phase_std == pytest.approx(real.phase_std, rel=1e-3 + 2e-6 * amplitude)
    assert whole.mean == pytest.approx(frames.mean(axis=0), rel=1e-14)


@pytest.mark.parametrize("swing", [1023, 1700, 2896, 5792, 8192, 16384, 32766])
@pytest.mark.parametrize("shape", ["spike", "step", "square"])
def test_no_swing_overflows_or_touches_a_neighbour(shape, swing):
    times = np.arange(3 * PASS) / 100
    frames, _ = counts(times, 7.3, pixels=64)
    clean = demodulate(frames, times, 7.3)
    n = np.arange(len(times))
    square = np.sign(np.cos(2 * np.pi * 7.3 * times)) * (n % PASS > 0)  # the largest weighted sum
    frames[:, 5] = 32768 + swing * {"spike": n == 70, "step": n > 70, "square": square}[shape]
    wave = demodulate(frames, times, 7.3)
    assert wave.mean[5] == pytest.approx(frames[:, 5].mean())
    # A lone pixel fills no vector, and so is summed in float64.
    alone = demodulate(frames[:, 5], times, 7.3)
    for name in ("amplitude", "phase", "phase_std"):
        assert getattr(wave, name)[5] == pytest.approx(getattr(alone, name), rel=1e-9)
        assert (np.delete(getattr(wave, name) == getattr(clean, name), 5)).all()


def test_extremes_are_seen_in_every_frame_of_a_pass():
    times = np.arange(2 * PASS + 1) / 100
    frames = np.random.default_rng(0).integers(1, 9, (len(times), 320), dtype=np.uint16)
    every = np.arange(len(times))
    frames[every, every], frames[every, 160 + every] = 0, 20
    flagged = np.flatnonzero(demodulate(frames, times, 3.1, saturation=20).flags)
    assert flagged.tolist() == [*every, *(160 + every)]


def test_the_cache_follows_the_vectors_and_may_be_unwritable(tmp_path):
    copy = tmp_path / "processing"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(processing.__file__).parent, copy, ignore=ignore)

    def cache(**settings):
        code = "from processing.kernels import accumulate as a"
        code += "; print(hasattr(a._cache, '_impl') and a._cache._impl.filename_base)"
        command, environment = [sys.executable, "-c", code], os.environ | settings
        return subprocess.check_output(command, cwd=tmp_path, env=environment).split()[-1]

    before = cache()
    with (copy / "vectors.py").open("a", encoding="utf-8") as file:
        file.write("# changed\n")
    assert cache() != before
    nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": ""}
    assert cache(**nowhere) == b"False"
