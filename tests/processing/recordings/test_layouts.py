"""Recordings as the users of USB cameras save them."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from _coatwave_errors import InputError
from processing.recordings import open_recording
from tests.processing.recordings.writers import load

RANDOM = np.random.default_rng(0)
TIMES = np.delete(np.arange(21), 9) / 25
COUNTS = (18930 + 20 * np.cos(8 * TIMES)[:, None, None] + RANDOM.normal(0, 4, (20, 24, 32))).astype(
    "<u2"
)
PICTURE = RANDOM.integers(0, 256, COUNTS.shape).astype("<u2")


def in_bytes(frames):
    return np.stack([frames % 256, frames // 256], axis=-1).astype(np.uint8)


def check(path, **options):
    frames, times = load(path, **options)
    np.testing.assert_array_equal(frames, COUNTS)
    np.testing.assert_allclose(times - times[0], TIMES, atol=1e-5)


@pytest.mark.parametrize(
    ("stored", "options"),
    [
        (in_bytes(COUNTS), {}),
        (in_bytes(COUNTS)[..., ::-1], {}),
        (in_bytes(np.hstack([PICTURE + 0x8000, COUNTS])), {}),
        (in_bytes(np.hstack([PICTURE + 0x8000, COUNTS]))[..., ::-1], {}),
        (np.hstack([PICTURE, COUNTS]).astype(float), {}),
        (np.hstack([COUNTS, PICTURE + 0x8000]), {}),
        (COUNTS.reshape(20, -1), {"frame_size": (32, 24)}),
        (in_bytes(COUNTS).reshape(20, 1, -1), {"frame_size": (32, 24)}),
    ],
)
def test_bytes_pictures_and_rows_in_an_array(tmp_path, stored, options):
    np.savez(tmp_path / "a.npz", frames=stored, t_s=TIMES)
    check(tmp_path / "a.npz", **options)


def test_two_bytes_in_matlab_in_a_folder_and_in_a_truncated_file(tmp_path):
    savemat(tmp_path / "a.mat", {"frames": np.moveaxis(in_bytes(COUNTS), 0, -1), "t_s": TIMES})
    check(tmp_path / "a.mat")
    (tmp_path / "frames").mkdir()
    for time, frame in zip(TIMES, in_bytes(COUNTS), strict=True):
        np.save(tmp_path / "frames" / f"f{round(time * 25)}.npy", frame)
    check(tmp_path / "frames", frame_rate=25)
    np.save(cut := tmp_path / "cut.npy", in_bytes(COUNTS))
    cut.write_bytes(cut.read_bytes()[:-100])
    np.testing.assert_array_equal(load(cut, frame_rate=25, time_axis=0)[0], COUNTS[:-1])


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        (in_bytes(PICTURE + 0x8000), "contrast is automatic"),
        (np.stack([COUNTS] * 2, -1), "not two bytes"),
    ],
)
def test_a_picture_alone_and_two_real_channels_are_refused(tmp_path, stored, words):
    np.savez(tmp_path / "a.npz", frames=stored, t_s=TIMES)
    with pytest.raises(InputError, match=words):
        open_recording(tmp_path / "a.npz")


def rows(path, start, heading="", delimiter=",", frames=COUNTS):
    lines = [heading + "".join(f"{delimiter}p{k}" for k in range(frames[0].size))] * bool(heading)
    for time, frame in zip(TIMES, frames, strict=True):
        lines.append(delimiter.join([*start(time), *map(str, frame.ravel())]))
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.mark.parametrize(
    ("start", "heading", "delimiter"),
    [
        (lambda t: [f"{t:.3f}"], "", ","),
        (lambda t: [f"{t:.3f}"], "", " "),
        (lambda t: [f"{1.7e9 + t:.3f}"], "timestamp", ","),
        (lambda t: [f"{t * 1000:.0f}"], "Time (ms)", "\t"),
        (lambda t: [f"{t:.3f}".replace(".", ",")], "Zeit [s]", ";"),
        (lambda t: [f"{t * 25:.0f}", f"{t:.3f}"], "frame,time", ","),
        (lambda t: [f"2024-03-12 10:14:{7 + t:09.6f}"], "", ","),
        (lambda t: ["12.03.2024", f"10:14:{7 + t:06.3f}"], "", ";"),
    ],
)
def test_a_time_and_a_whole_frame_in_each_row(tmp_path, start, heading, delimiter):
    check(rows(tmp_path / "a.csv", start, heading, delimiter))


def test_rows_with_numbered_headings_a_bad_time_or_another_column(tmp_path):
    text = rows(path := tmp_path / "a.csv", lambda t: [f"{t:.3f}"], "time").read_text()
    path.write_text(text.replace(",p", ","))
    check(path)
    path.write_text(text.replace("\n0.000,", "\nn/a,"))
    with pytest.raises(InputError, match="line 2 has 'n/a' in place of a time"):
        open_recording(path)
    path.write_text(text.replace("\n", ",21.5\n"))
    with pytest.raises(InputError, match="Remove the other columns"):
        open_recording(path, frame_size=(32, 24))


def test_rows_of_an_unknown_size_name_the_option(tmp_path):
    path = rows(tmp_path / "a.csv", lambda t: [f"{t:.3f}"], frames=COUNTS[:, :10, :12])
    with pytest.raises(InputError, match=r"120 values in each row.*--frame-size"):
        open_recording(path)
    np.testing.assert_array_equal(load(path, frame_size=(12, 10))[0], COUNTS[:, :10, :12])


def test_times_under_any_name_in_another_group(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["camera/images"] = COUNTS
        file["camera/index"] = np.arange(20)
        file["log/sensor"] = 31 + np.cumsum(RANDOM.exponential(0.01, 20))
        file["log/acquired_at"] = 1.7e9 + TIMES
    check(path)
    with h5py.File(path, "a") as file:
        file["log/uptime_ms"] = 5000 + 1000 * TIMES
    with pytest.raises(
        InputError, match="--time-variable as one of: log/acquired_at, log/uptime_ms"
    ):
        open_recording(path)
    check(path, time_variable="/log/uptime_ms")
    check(path, frame_rate=25)
