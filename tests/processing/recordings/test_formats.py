import struct
import sys
import tempfile
import tracemalloc

import cv2
import h5py
import numpy as np
import pytest
import tifffile
from fasthcc import write_hcc
from scipy.io import savemat

from _coatwave_errors import InputError
from processing.recordings import is_irbis, open_recording, read_irbis
from tests.processing.recordings.writers import (
    FRAMES,
    UNEVEN,
    WRITERS,
    csq,
    fff,
    hdf5,
    load,
    rows,
    video,
)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_its_frames_and_asks_for_a_missing_rate(tmp_path, name, caplog):
    WRITERS[name](tmp_path / name)
    frames, times = load(tmp_path / name, frame_rate=50)
    np.testing.assert_array_equal(frames, FRAMES)
    np.testing.assert_allclose(times, np.arange(12) / 50)
    assert not caplog.records
    with pytest.raises(InputError, match=rf"{name}: .*--frame-rate"):
        open_recording(tmp_path / name)


@pytest.mark.parametrize(
    "name",
    [
        "a.npy",
        "a.tif",
        "imagej.tif",
        "paged.TIFF",
        "lzw.tif",
        "a.sfmov",
        "a.ptw",
        "a.seq",
        "a.csq",
        "a.csv",
    ],
)
def test_a_truncated_recording_yields_its_whole_frames(tmp_path, name, caplog):
    path = tmp_path / name
    WRITERS[name](path)
    data = path.read_bytes()
    last = data.find(FRAMES[8].astype(">u2" if name == "imagej.tif" else "<u2").tobytes())
    path.write_bytes(data[: last + 10 if last > 0 else len(data) * 7 // 10])
    frames, _ = load(path, frame_rate=50)
    np.testing.assert_array_equal(frames, FRAMES[:8])
    assert "truncated" in caplog.text


@pytest.mark.parametrize("name", [*WRITERS, "a.hcc"])
def test_a_damaged_file_gives_frames_or_a_message_with_its_name(tmp_path, name):
    path = tmp_path / name
    WRITERS.get(name, lambda path: write_hcc(path, np.tile(FRAMES, 8)))(path)
    data = path.read_bytes()
    for damaged in (b"", b"not a recording" * 40, data[:30], data[: len(data) // 2], data[:-1]):
        path.write_bytes(damaged)
        try:
            frames, _ = load(path, frame_rate=50)
        except InputError as error:
            assert name in str(error)
        else:
            # Text does not tell how large its first frame should have been.
            unknowable = name == "a.hcc" or (name == "a.csv" and len(frames) == 1)
            assert unknowable or (frames == FRAMES[: len(frames)]).all()


@pytest.mark.parametrize("name", [*WRITERS, "a.avi"])
def test_overwritten_bytes_provoke_nothing_but_a_message(tmp_path, name, capfd):
    path, random = tmp_path / name, np.random.default_rng(1)
    WRITERS.get(name, lambda path: video(path, np.tile(FRAMES, (1, 2, 2))))(path)
    whole = np.fromfile(path, np.uint8)
    for _ in range(6):
        data = whole.copy()
        data[random.integers(len(data), size=4)] = random.integers(256, size=4)
        data.tofile(path)
        try:
            assert load(path, frame_rate=50)[0].size
        except InputError as error:
            assert name in str(error)
    assert not capfd.readouterr().err


def test_impossible_sizes_and_pickles_are_refused(tmp_path):
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": (10**9, 10**5, 10**5)}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("frames", (10**6, 512, 640), "u2", chunks=True)
    (tmp_path / "huge.sfmov").write_bytes(
        b"xPixls 99999\nyPixls 99999\nDaType Flt32\nNumDPs 9\nDATA\n"
    )
    huge = b"\xff\xd8\xff\xf7" + struct.pack(">HBHH", 11, 16, 60000, 60000) + bytes(99)
    (tmp_path / "huge.csq").write_bytes(fff(FRAMES[0], pixels=huge))
    with h5py.File(tmp_path / "each.h5", "w") as file:
        for number in range(5):
            file.create_dataset(f"frame{number}", (6000, 6000), "u2", chunks=True)
    for path in list(tmp_path.iterdir()):
        with pytest.raises(InputError, match="impossible size"):
            load(path, frame_rate=50)
    np.save(tmp_path / "pickle.npy", np.array([{}, {}]))
    with pytest.raises(InputError, match="not frames of real numbers"):
        open_recording(tmp_path / "pickle.npy", frame_rate=50)


def test_telops_temperatures_and_timestamps(tmp_path, caplog):
    path, counts = tmp_path / "a.hcc", np.tile(FRAMES, 8)
    stamps = [{"POSIXTime": 1_700_000_000, "SubSecondTime": round(t * 1e7)} for t in UNEVEN]
    write_hcc(path, counts, frame_rate=50, data_offset=250.0, data_exp=-7, metadata=stamps)
    path.write_bytes(path.read_bytes()[:-5])
    frames, times = load(path)
    np.testing.assert_allclose(frames, 250 + counts[:11] / 128)
    np.testing.assert_allclose(times, UNEVEN[:11])
    assert "truncated" in caplog.text


@pytest.mark.parametrize(
    ("name", "values", "unit", "options"),
    [
        ("time", UNEVEN, None, {}),
        ("t_ms", UNEVEN * 1000, None, {}),
        ("timestamps", np.round(UNEVEN * 1e6).astype(int), "us", {}),
        ("timestamps", np.round(UNEVEN * 12500).astype(int), None, {"frame_rate": 50}),
    ],
)
def test_a_time_variable_gives_the_times_and_the_axis(tmp_path, name, values, unit, options):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["one/frames"], file[f"one/{name}"] = np.moveaxis(FRAMES, 0, 1), values
        file["other/frames"], file["other/time"] = FRAMES, 7 * UNEVEN
        if unit:
            file[f"one/{name}"].attrs["units"] = unit
    with pytest.raises(InputError, match=r"--variable.*one/frames"):
        open_recording(tmp_path / "a.h5")
    frames, times = load(tmp_path / "a.h5", variable="/one/frames", **options)
    np.testing.assert_array_equal(frames, FRAMES)
    np.testing.assert_allclose(times, UNEVEN)


def test_rates_that_files_hold(tmp_path):
    hdf5(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file.attrs["frame_rate"] = 25
    savemat(tmp_path / "a.mat", {"frames": np.moveaxis(FRAMES, 0, -1), "fs": 25.0})
    tifffile.imwrite(
        tmp_path / "a.tif", FRAMES, imagej=True, metadata={"axes": "TYX", "finterval": 0.04}
    )
    for path in tmp_path.iterdir():
        assert load(path)[1][1] == pytest.approx(0.04)


def test_an_unclear_time_axis_is_asked_for(tmp_path):
    np.save(tmp_path / "a.npy", np.ascontiguousarray(np.moveaxis(FRAMES, 0, -1)))
    with pytest.raises(InputError, match="--time-axis"):
        open_recording(tmp_path / "a.npy", frame_rate=50)
    np.testing.assert_array_equal(load(tmp_path / "a.npy", frame_rate=50, time_axis=-1)[0], FRAMES)
    np.save(tmp_path / "short.npy", np.zeros((9, 120, 160), np.uint8))
    assert len(load(tmp_path / "short.npy", frame_rate=50)[0]) == 9


@pytest.mark.parametrize("suffix", ["tif", "png", "csv"])
def test_a_folder_in_natural_order_with_lost_and_unfinished_frames(tmp_path, suffix, caplog):
    for frame, time in zip(FRAMES, UNEVEN, strict=True):
        path = tmp_path / f"cam2_{round(time * 50) + 1}.{suffix}"
        if suffix == "csv":
            np.savetxt(path, frame, "%d", ";", encoding="utf-16")
        else:
            cv2.imwrite(str(path), frame)
    path.write_bytes(path.read_bytes()[:60])
    (tmp_path / "preview.png").write_bytes(b"")
    frames, times = load(tmp_path, frame_rate=50)
    np.testing.assert_array_equal(frames, FRAMES[:11])
    np.testing.assert_allclose(times, UNEVEN[:11])
    assert all(words in caplog.text for words in ("truncated", "preview.png", "as lost"))


def test_folders_that_are_not_one_grey_series_are_refused(tmp_path):
    with pytest.raises(InputError, match="no numbered"):
        open_recording(tmp_path, frame_rate=50)
    for name in ("a1.png", "a2.png"):
        cv2.imwrite(str(tmp_path / name), np.full((4, 4, 3), [1, 2, 3], np.uint8))
    with pytest.raises(InputError, match=r"a1\.png: is in colour"):
        open_recording(tmp_path, frame_rate=50)
    for name in ("b1.png", "b2.png"):
        cv2.imwrite(str(tmp_path / name), FRAMES[0])
    with pytest.raises(InputError, match="several series"):
        open_recording(tmp_path, frame_rate=50)


@pytest.mark.parametrize(
    ("name", "shape", "lowest", "highest", "last_time"),
    [
        ("SampleSEQ.seq", (2, 480, 640), 18.6, 38.3, 4),
        ("frame_000000.fff", (1, 512, 640), 9.6, 12.6, 0),
    ],
)
def test_real_flir_files(samples, name, shape, lowest, highest, last_time):
    frames, times = load(samples / name)
    assert frames.shape == shape
    found = (frames.min(), frames.max(), times[-1])
    assert found == pytest.approx((lowest, highest, last_time), abs=0.05)


def test_a_real_sfmov_file(samples):
    frames, _ = load(samples / "rec.sfmov", frame_rate=400)
    assert frames.shape == (35, 128, 160)
    assert 25 < frames.min() < frames.max() < 35


def test_a_real_ptw_file_that_kept_every_third_frame(samples, caplog):
    frames, times = load(samples / "PyradiSampleLWIR.ptw")
    assert frames.shape == (100, 68, 75)
    np.testing.assert_allclose(np.diff(times), 0.03, rtol=0.01)
    assert "not 100" in caplog.text


def test_a_real_irbis_phase_image(samples):
    image = read_irbis(samples / "irbis-phase-7.547Hz.txt")
    assert (image.frequency, image.phase.shape) == (7.547, (164, 1280))
    assert np.degrees(image.phase[[0, -1], [0, -1]]) == pytest.approx([-41.796, 162.960])


def test_irbis_with_decimal_commas_and_what_is_not_a_phase_image(tmp_path):
    path = tmp_path / "phase.txt"
    text = "[Settings]\nLIT.LockInFrequency=2,5\nContent=Phase\nTempUnit=°\nImageWidth=2\n"
    text += "ImageHeight=2\n\n[Data]\n90,0;-45,0;\n0,0;180,0;\n"
    path.write_text(text, encoding="utf-16")
    image = read_irbis(path)
    assert is_irbis(path)
    assert image.frequency == 2.5
    np.testing.assert_allclose(image.phase / np.pi, [[0.5, -0.25], [0, 1]])
    for old, new, words in [("=Phase", "=Amplitude", "not phase"), ("t=2", "t=9", "claims 2×9")]:
        path.write_text(text.replace(old, new), encoding="cp1252")
        with pytest.raises(InputError, match=words):
            read_irbis(path)


def test_a_real_csq_file(samples, caplog):
    frames, times = load(samples / "SampleCSQ.csq")
    assert frames.shape == (8, 768, 1024)
    assert -20 < np.nanmin(frames) < np.nanmax(frames) < 60
    np.testing.assert_allclose(times, np.arange(8) / 30, atol=1.1e-3)
    assert "up to 20 counts" in caplog.text


def test_a_csq_file_names_the_extra_that_it_needs(tmp_path, monkeypatch):
    csq(tmp_path / "a.csq")
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    with pytest.raises(InputError, match=r"a\.csq: .*extra `csq`.*pip install imagecodecs"):
        open_recording(tmp_path / "a.csq", frame_rate=50)


@pytest.mark.parametrize("suffix", ["seq", "npy", "mat", "asc"])
def test_a_file_for_each_frame_beside_notes(tmp_path, suffix):
    (folder := tmp_path / "unpacked").mkdir()
    for number, (frame, time) in enumerate(zip(FRAMES, UNEVEN, strict=True)):
        path = folder / f"Rec-0007-{number}.{suffix}"
        if suffix == "seq":
            path.write_bytes(fff(frame, time))
        elif suffix == "npy":
            np.save(path, frame)
        elif suffix == "mat":
            savemat(path, {f"Rec_{number}": frame, "Scaling": np.ones(9)})
        else:
            clock = f"[Parameter]\nRecTime=10:14:{time:06.3f}\n[Data]\n"
            path.write_text(clock + rows(frame, "\t"))
        (folder / f"note{number % 2}.txt").write_text("lamp at 80 %")
    timed = suffix in ("seq", "asc")
    frames, times = load(tmp_path, frame_rate=None if timed else 50)
    np.testing.assert_array_equal(frames, FRAMES)
    np.testing.assert_allclose(times, UNEVEN if timed else np.arange(12) / 50, atol=1e-9)


@pytest.mark.parametrize("name", ["a.seq", "a.csv", "a.tif", "a.npy", "each.mat"])
def test_a_folder_of_whole_recordings_is_not_one_recording(tmp_path, name):
    for number in (1, 2):
        WRITERS[name](tmp_path / f"{number}Hz-{name}")
    with pytest.raises(InputError, match=r"several frames\. Give such a file itself"):
        open_recording(tmp_path, frame_rate=50)


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("a.irb", b"", "IRBIS, export"),
        ("a.ATS", b"", "ResearchIR"),
        ("a.seq", b"FLIR ATS-US", "ResearchIR"),
        ("a.ravi", b"RIFF", "PIX Connect"),
        ("a.zip", b"PK", "Unpack"),
        ("a.nc", b"CDF\x01", "netCDF-4"),
    ],
)
def test_a_kind_that_is_not_read_is_told_how_to_export(tmp_path, name, start, words):
    (tmp_path / name).write_bytes(start + bytes(99))
    for path in (tmp_path / name, tmp_path):
        with pytest.raises(InputError, match=words):
            open_recording(path)


def test_all_that_is_missing_is_asked_for_at_once(tmp_path):
    np.save(tmp_path / "a.npy", np.moveaxis(FRAMES, 0, 1))
    with pytest.raises(InputError, match=r"--time-axis.*--frame-rate"):
        open_recording(tmp_path / "a.npy")
    np.save(tmp_path / "a.npy", np.stack([FRAMES] * 3, -1))
    with pytest.raises(InputError, match="one channel"):
        open_recording(tmp_path / "a.npy")


def test_libpng_stays_off_the_terminal(tmp_path, capfd):
    for number, frame in enumerate(FRAMES):
        data = bytearray(cv2.imencode(".png", frame)[1])
        data[60] ^= 255 * (number == 5)
        (tmp_path / f"{number}.png").write_bytes(data)
    with pytest.raises(InputError, match=r"5\.png: is a damaged"):
        load(tmp_path, frame_rate=50)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("name", ["a.csv", "each.mat", "one.mat", "a.npz", "a.mkv", "a.seq"])
def test_no_reader_holds_the_recording_or_leaves_a_copy(tmp_path, name, monkeypatch):
    frames = np.random.default_rng(0).integers(1000, 1100, (200, 8, 512), dtype=np.uint16)
    path = tmp_path / name
    {
        "a.csv": lambda: path.write_text((rows(frames[0]) + "\n") * len(frames)),
        "each.mat": lambda: savemat(path, {f"F{k}": frame for k, frame in enumerate(frames)}),
        "one.mat": lambda: savemat(path, {"T": np.moveaxis(frames, 0, -1)}, do_compression=True),
        "a.npz": lambda: np.savez(path, frames),
        "a.mkv": lambda: video(path, frames),
        "a.seq": lambda: path.write_bytes(b"".join(map(fff, frames))),
    }[name]()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    tracemalloc.start()
    try:
        axis = -1 if name == "one.mat" else 0
        with open_recording(path, frame_rate=25, time_axis=axis) as recording:
            assert sum(len(block) for block, _ in recording.blocks()) == len(frames)
        assert tracemalloc.get_traced_memory()[1] < frames.nbytes * 0.75
    finally:
        tracemalloc.stop()
    assert list(tmp_path.iterdir()) == [path]
