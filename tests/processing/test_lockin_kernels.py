"""The kernel's sums, beside their plain twin in float64."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import processing
from processing import LockIn, demodulate
from processing.kernels import PASS, TILE
from processing.lines import Lines
from processing.sums import Sums
from tests.processing.test_lockin import clock, counts


@pytest.mark.parametrize("dtype", [np.uint16, np.float32, np.float64])
@pytest.mark.parametrize("pixels", [1, 37, TILE + 70])
def test_the_sums_are_those_of_a_plain_product(dtype, pixels):
    random = np.random.default_rng(0)
    frames = random.integers(0, 65536, (PASS + 43, pixels)).astype(dtype)
    weights = random.normal(size=(7, len(frames)))
    sums = Sums(len(weights), pixels, frames.dtype)
    for piece in (slice(0, PASS + 5), slice(PASS + 5, None)):
        sums.add(frames[piece], weights[:, piece])
    plain = weights @ (frames - frames[0].astype(float))
    assert np.abs(sums.weighted - plain).max() < 4 * np.finfo(np.result_type(dtype, "f4")).eps * 1e6
    assert sums.mean() == pytest.approx(frames.mean(axis=0, dtype=float), rel=1e-14)


@pytest.mark.parametrize("waveform", ["sine", "square"])
@pytest.mark.parametrize("amplitude", [20, 700, 9000])
def test_counts_give_what_float64_gives_whether_streamed_or_not(amplitude, waveform):
    times = clock(1.3, 4.3, lost=0)
    frames, _ = counts(times, 1.3, amplitude, warming=3000, pixels=100)
    real = demodulate(frames * 1.0, times, 1.3, waveform=waveform)
    lock_in = LockIn(1.3, (times[0], times[-1]), waveform=waveform)
    lock_in.add(frames, times)
    for whole in (demodulate(frames, times, 1.3, waveform=waveform), lock_in.result()):
        assert np.abs((whole.phase - real.phase) / real.phase_std).max() < 1e-3 + 2e-6 * amplitude
        assert whole.amplitude == pytest.approx(real.amplitude, abs=1e-3 + 3e-7 * amplitude)
        assert whole.phase_std == pytest.approx(real.phase_std, rel=1e-3 + 2e-6 * amplitude)


def test_extremes_are_seen_in_every_frame_of_a_pass():
    times = np.arange(2 * PASS + 1) / 100
    frames = np.random.default_rng(0).integers(1, 9, (len(times), 2 * len(times)), dtype=np.uint16)
    every = np.arange(len(times))
    frames[every, every], frames[every, len(times) + every] = 0, 20
    flagged = np.flatnonzero(demodulate(frames, times, 3.1, saturation=20).flags)
    assert flagged.tolist() == [*every, *(len(times) + every)]


def test_the_phase_has_all_its_digits_around_the_circle():
    times, phase = np.arange(200) / 100, np.linspace(-np.pi, np.pi, 721)
    wave = demodulate(np.cos(2 * np.pi * 3.1 * times[:, None] + phase), times, 3.1)
    assert np.abs(wave.phase).max() <= np.pi
    assert np.abs(np.exp(1j * wave.phase) - np.exp(1j * phase)).max() < 1e-12


def test_lines_and_blocks_are_plain_sums_up_to_ragged_edges():
    random = np.random.default_rng(0)
    images, weight = random.random((3, 19, 42), np.float32), random.random((19, 42), np.float32)
    lines, plain = Lines.of(images, weight), images.astype(float) * weight
    assert lines.along("y") == pytest.approx(plain.sum(axis=2))
    assert lines.along("x") == pytest.approx(plain.sum(axis=1))
    assert lines.blocks.shape == (3, 3, 4)
    assert lines.blocks[:, -1, -1] == pytest.approx(plain[:, 16:, 33:].sum(axis=(1, 2)))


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
