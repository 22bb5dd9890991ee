import cv2
import numpy as np
import pytest

from _coatwave_errors import InputError
from processing.recordings import open_recording
from tests.processing.recordings.writers import load, video

TIMES = np.arange(60) / 25
LAG = np.radians(30) * (np.arange(32) >= 16)
WAVE = np.cos(2 * np.pi * 1.31 * TIMES[:, None, None] - LAG) * np.ones((16, 1))
GREY = (120 + 60 * WAVE + np.random.default_rng(0).normal(0, 3, WAVE.shape)).astype(np.uint8)


@pytest.mark.parametrize(
    ("name", "codec"), [("a.avi", "MJPG"), ("a.mp4", "mp4v"), ("a.wmv", "WMV2"), ("a.mkv", "FFV1")]
)
def test_a_grey_video_gives_the_phase_and_a_warning(tmp_path, name, codec, caplog, capfd):
    video(tmp_path / name, np.stack([GREY] * 3, -1), codec)
    frames, times = load(tmp_path / name)
    np.testing.assert_allclose(times, TIMES, atol=1e-3)
    angle = 2 * np.pi * 1.31 * times
    design = np.stack([np.cos(angle), np.sin(angle), np.ones(60)], 1)
    cosine, sine, _ = np.linalg.lstsq(design, frames.mean(axis=1))[0]
    np.testing.assert_allclose(np.arctan2(sine, cosine), LAG, atol=np.radians(1))
    (warning,) = caplog.messages
    assert "Automatic gain and compression" in warning
    assert not capfd.readouterr().err


def test_all_sixteen_bits_are_kept_and_the_option_overrides_the_rate(tmp_path):
    counts = GREY.astype(np.uint16) + 8000
    video(tmp_path / "a.mkv", counts)
    frames, times = load(tmp_path / "a.mkv", frame_rate=100)
    np.testing.assert_array_equal(frames, counts)
    np.testing.assert_allclose(times, TIMES / 4)


@pytest.mark.parametrize(("name", "codec"), [("a.avi", "MJPG"), ("a.mkv", "FFV1")])
def test_a_truncated_video_gives_its_whole_frames(tmp_path, name, codec, caplog, capfd):
    video(path := tmp_path / name, GREY, codec)
    whole = load(path)[0]
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    frames = load(path)[0]
    assert 20 < len(frames) < 60
    np.testing.assert_array_equal(frames, whole[: len(frames)])
    assert "truncated" in caplog.text
    assert not capfd.readouterr().err


def test_false_colour_a_playlist_and_a_missing_index_are_refused(tmp_path, capfd):
    video(tmp_path / "iron.avi", np.stack([255 - GREY, GREY // 4, GREY], -1), "MJPG")
    (tmp_path / "list.avi").write_text("ffconcat version 1.0\nfile iron.avi\n")
    video(cut := tmp_path / "cut.mp4", np.stack([GREY] * 3, -1), "mp4v")
    cut.write_bytes(cut.read_bytes()[:900])
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="colour" if path.stem == "iron" else "not a video"):
            open_recording(path)
    assert not capfd.readouterr().err


@pytest.mark.parametrize(
    ("name", "codec", "size"),
    [("a.avi", "FFV1", 3000), ("a.mkv", "MJPG", 40), ("a.mkv", "FFV1", 40), ("a.mp4", "mp4v", 200)],
)
def test_a_video_that_is_damaged_in_the_middle_is_refused(tmp_path, name, codec, size):
    video(path := tmp_path / name, np.stack([GREY] * 3, -1), codec)
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + size] = bytes(size)
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"is damaged at frame \d\d"):
        open_recording(path)


def test_opencv_gets_no_path_of_a_compressed_tiff(tmp_path, monkeypatch):
    """On Windows it cannot open one that is not ASCII."""
    cv2.imwritemulti(str(tmp_path / "a.tif"), list(GREY[:5]), [cv2.IMWRITE_TIFF_COMPRESSION, 5])
    (tmp_path / "Prüfung").mkdir()
    path = (tmp_path / "a.tif").rename(tmp_path / "Prüfung" / "a.tif")
    before = path.read_bytes()
    for name in ("imread", "imreadmulti"):
        monkeypatch.delattr(cv2, name)
    np.testing.assert_array_equal(load(path, frame_rate=25)[0], GREY[:5])
    assert path.read_bytes() == before
