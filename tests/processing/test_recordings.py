import struct

import cv2
import h5py
import numpy as np
import pytest
import tifffile
from fasthcc import write_hcc
from scipy.io import savemat

from processing.recordings import is_irbis, open_recording, read_irbis
from processing.recordings import recording as recording_module

FRAMES = np.random.default_rng(0).integers(1000, 9000, (12, 5, 8), dtype=np.uint16)
UNEVEN = np.array([0, 1, 2, 3, 5, 6, 7, 8, 9, 10, 11, 13]) / 50


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(recording_module, "_BLOCK_PIXELS", 200)


def load(path, **options):
    with open_recording(path, **options) as recording:
        frames, times = (np.concatenate(part) for part in zip(*recording.blocks(), strict=True))
        assert frames.shape == (recording.count, *recording.shape)
    return frames, times


def npy(path):
    np.save(path, FRAMES)


def fortran_npy(path):
    np.save(path, np.asfortranarray(FRAMES.astype(">f4")))


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/frames", data=FRAMES, compression="gzip")
        file["mask"] = FRAMES[0]


def mat(path):
    savemat(path, {"run": {"frames": np.moveaxis(FRAMES, 0, -1)}, "note": "text"})


def mat73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["frames"] = np.moveaxis(FRAMES, 0, -1).T


def tiff(path):
    tifffile.imwrite(path, FRAMES)


def imagej(path):
    tifffile.imwrite(path, FRAMES, imagej=True, byteorder=">", metadata={"axes": "TYX"})


def paged_tiff(path):
    with tifffile.TiffWriter(path) as file:
        for frame in FRAMES:
            file.write(frame, compression="zlib", metadata=None)


def lzw_tiff(path):
    cv2.imwritemulti(str(path), list(FRAMES))


def sfmov(path):
    header = b"xPixls 8\r\nyPixls 5\r\nDaType Int16\r\nNumDPs 12\r\nDATA\r\n"
    path.write_bytes(header + FRAMES.astype("<u2").tobytes())


def ptw(path, times=0 * UNEVEN):
    header = bytearray(b"CED".ljust(500, b"\0"))
    struct.pack_into("<II8xI", header, 11, 500, 200, 12)
    struct.pack_into("<3H", header, 377, 8, 5, 14)
    for frame, time in zip(FRAMES, times, strict=True):
        minutes, hundredths = divmod(round((86399.9 + time) * 100) % 8640000, 6000)
        clock = bytes([minutes % 60, minutes // 60, hundredths % 100, hundredths // 100])
        header += (bytes(80) + clock).ljust(200, b"\0") + frame.astype("<u2").tobytes()
    path.write_bytes(header)


def seq(path, times=0 * UNEVEN):
    data = b""
    for frame, time in zip(FRAMES, times, strict=True):
        image = struct.pack(">3H26x", 2, 8, 5) + frame.astype(">u2").tobytes()
        camera = struct.pack("<H898xII", 2, 1_700_000_000, round(time * 1000))
        data += struct.pack(">4s16xIII32x", b"FFF", 100, 64, 2)
        data += struct.pack(">H10xII12x", 0x20, 128, len(camera))
        data += struct.pack(">H10xII12x", 1, 128 + len(camera), len(image)) + camera + image
    path.write_bytes(data)


WRITERS = {
    "a.npy": npy,
    "fortran.npy": fortran_npy,
    "a.h5": hdf5,
    "a.mat": mat,
    "v73.mat": mat73,
    "a.tif": tiff,
    "imagej.tif": imagej,
    "paged.TIFF": paged_tiff,
    "lzw.tif": lzw_tiff,
    "a.sfmov": sfmov,
    "a.ptw": ptw,
    "a.seq": seq,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_its_frames_and_asks_for_a_missing_rate(tmp_path, name, caplog):
    WRITERS[name](tmp_path / name)
    frames, times = load(tmp_path / name, frame_rate=50)
    np.testing.assert_array_equal(frames, FRAMES)
    np.testing.assert_allclose(times, np.arange(12) / 50)
    assert not caplog.records
    with pytest.raises(ValueError, match=rf"{name}: .*--frame-rate"):
        open_recording(tmp_path / name)


@pytest.mark.parametrize(
    "name", ["a.npy", "a.tif", "imagej.tif", "paged.TIFF", "lzw.tif", "a.sfmov", "a.ptw", "a.seq"]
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
        except ValueError as error:
            assert name in str(error)
        else:
            assert name == "a.hcc" or (frames == FRAMES[: len(frames)]).all()


def test_impossible_sizes_and_pickles_are_refused(tmp_path):
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": (10**9, 10**5, 10**5)}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("frames", (10**6, 512, 640), "u2", chunks=True)
    (tmp_path / "huge.sfmov").write_bytes(
        b"xPixls 99999\nyPixls 99999\nDaType Flt32\nNumDPs 9\nDATA\n"
    )
    for path in list(tmp_path.iterdir()):
        with pytest.raises(ValueError, match="impossible size"):
            open_recording(path, frame_rate=50)
    np.save(tmp_path / "pickle.npy", np.array([{}, {}]))
    with pytest.raises(ValueError, match="not frames of real numbers"):
        open_recording(tmp_path / "pickle.npy", frame_rate=50)


@pytest.mark.parametrize(("name", "write"), [("a.ptw", ptw), ("a.seq", seq)])
def test_a_cameras_timestamps_beat_the_rate(tmp_path, name, write, caplog):
    write(tmp_path / name, UNEVEN)
    np.testing.assert_allclose(load(tmp_path / name, frame_rate=30)[1], UNEVEN, atol=1e-9)
    assert "timestamps show 50 frames/s, not 30" in caplog.text


def test_timestamps_that_go_back_need_a_rate(tmp_path):
    seq(tmp_path / "a.seq", np.roll(UNEVEN, 3))
    with pytest.raises(ValueError, match=r"frame 3.*--frame-rate"):
        open_recording(tmp_path / "a.seq")
    assert load(tmp_path / "a.seq", frame_rate=10)[1][-1] == pytest.approx(1.1)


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
    with pytest.raises(ValueError, match=r"--variable.*one/frames"):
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
    with pytest.raises(ValueError, match="--time-axis"):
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
    with pytest.raises(ValueError, match="no numbered"):
        open_recording(tmp_path, frame_rate=50)
    for name in ("a1.png", "a2.png"):
        cv2.imwrite(str(tmp_path / name), np.full((4, 4, 3), [1, 2, 3], np.uint8))
    with pytest.raises(ValueError, match=r"a1\.png: is in colour"):
        open_recording(tmp_path, frame_rate=50)
    for name in ("b1.png", "b2.png"):
        cv2.imwrite(str(tmp_path / name), FRAMES[0])
    with pytest.raises(ValueError, match="several series"):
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
        with pytest.raises(ValueError, match=words):
            read_irbis(path)
