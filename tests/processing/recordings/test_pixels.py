import cv2
import numpy as np
import pytest
import tifffile
from fasthcc import write_hcc

from tests.processing.recordings.writers import fff, load

RANDOM = np.random.default_rng(0)
SCENE = (RANDOM.normal(8300, 60, (10, 64)) + RANDOM.normal(0, 2, (6, 10, 64))).astype(np.uint16)


def test_swapped_bytes_in_a_stack_and_within_flirs_frames(tmp_path, caplog):
    tifffile.imwrite(tmp_path / "a.tif", SCENE.byteswap())
    for name, frames in (("swapped.seq", SCENE.byteswap()), ("straight.seq", SCENE)):
        pngs = [fff(frame, pixels=cv2.imencode(".png", frame)[1].tobytes()) for frame in frames]
        (tmp_path / name).write_bytes(b"".join(pngs))
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(load(path, frame_rate=50)[0], SCENE)
    assert "a.tif: the two bytes of each pixel are swapped" in caplog.text


@pytest.mark.parametrize(
    "frames",
    [
        SCENE * 4,
        SCENE % 200 * 256,
        SCENE % 200 * 257,
        SCENE.astype(np.int16) - 8300,
        np.broadcast_to(SCENE[0], SCENE.shape),
        np.where(np.arange(10)[:, None] < 5, 16383, SCENE).astype(np.uint16),
        np.where(np.arange(10)[:, None] < 2, SCENE + 5000, SCENE),
    ],
    ids=["14 bits", "8 bits", "8 bits spread", "signed", "still", "saturated", "hot edge"],
)
def test_sound_frames_are_left_alone(tmp_path, frames, caplog):
    np.save(tmp_path / "a.npy", frames)
    np.testing.assert_array_equal(load(tmp_path / "a.npy", frame_rate=50, time_axis=0)[0], frames)
    assert not caplog.records


@pytest.mark.parametrize("rows", [[0, 1], [9]])
def test_rows_of_metadata_get_no_values(tmp_path, rows, caplog):
    frames = SCENE.copy()
    frames[:, rows] = 0
    frames[:, rows[0], :3] = [[17236, 512, number] for number in range(6)]
    tifffile.imwrite(tmp_path / "a.tif", frames)
    expected = SCENE.astype(float)
    expected[:, rows] = np.nan
    np.testing.assert_array_equal(load(tmp_path / "a.tif", frame_rate=50)[0], expected)
    assert f"y = {rows[-1]} hold metadata" in caplog.text


@pytest.mark.parametrize("mode", [1, 2, 3, 4])
def test_a_telops_scale_that_changes(tmp_path, mode):
    scales = [{"DataExp": -k, "DataOffset": 10.0 * k} for k in range(6)]
    write_hcc(tmp_path / "a.hcc", SCENE, calibration_mode=mode, metadata=scales)
    k = np.arange(6)[:, None, None]
    np.testing.assert_allclose(load(tmp_path / "a.hcc", frame_rate=50)[0], SCENE / 2.0**k + 10 * k)


def test_frames_that_were_each_stretched_get_a_warning(tmp_path, caplog):
    for number, frame in enumerate(SCENE):
        stretched = cv2.normalize(frame, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
        cv2.imwrite(str(tmp_path / f"{number}.png"), stretched)
    load(tmp_path, frame_rate=50)
    assert "automatic gain" in caplog.text


def flir(tmp_path, frames, settings):
    records = [fff(frame, **each) for frame, each in zip(frames, settings, strict=True)]
    (tmp_path / "a.seq").write_bytes(b"".join(records))
    return load(tmp_path / "a.seq", frame_rate=50)[0]


def test_an_emissivity_that_changes_makes_no_step(tmp_path):
    frames = flir(tmp_path, [SCENE[0]] * 2, [{"emissivity": 1.0}, {"emissivity": 0.8}])
    kelvin = 1415 / np.log(15900 / (0.0154 * SCENE[0]) + 1)
    np.testing.assert_allclose(frames, [kelvin - 273.15] * 2, atol=1e-3)


def test_settings_that_leave_some_temperatures_undefined_give_counts(tmp_path, caplog):
    # The surroundings at 40 °C give 11380 counts, of which 8300 are then taken as reflected.
    np.testing.assert_array_equal(flir(tmp_path, SCENE, [{"emissivity": 0.27}] * 6), SCENE)
    assert "emissivity (0.27)" in caplog.text


def test_undefined_temperatures_across_a_change_of_range(tmp_path):
    counts = [np.full((4, 4), round(15900 / 0.0154 / np.expm1(b / 295))) for b in (1415, 1500)]
    frames = flir(tmp_path, counts, [{"emissivity": 0.05, "planck_b": b} for b in (1415, 1500)])
    np.testing.assert_allclose(frames, 295 - 273.15, atol=0.01)
