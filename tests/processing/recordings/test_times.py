import h5py
import numpy as np
import pytest
from scipy.io import savemat

from _coatwave_errors import InputError
from processing.recordings import open_recording
from tests.processing.recordings.writers import FRAMES, UNEVEN, load, ptw, seq

NUMBERS = np.round(UNEVEN * 50)


def saved(tmp_path, **variables):
    savemat(tmp_path / "a.mat", {"frames": np.moveaxis(FRAMES, 0, -1), **variables})
    return tmp_path / "a.mat"


@pytest.mark.parametrize(("name", "write"), [("a.ptw", ptw), ("a.seq", seq)])
def test_the_option_overrides_a_cameras_timestamps_and_keeps_their_gaps(
    tmp_path, name, write, caplog
):
    write(tmp_path / name, UNEVEN)
    np.testing.assert_allclose(load(tmp_path / name)[1], UNEVEN, atol=1e-9)
    np.testing.assert_allclose(load(tmp_path / name, frame_rate=30)[1], NUMBERS / 30)
    assert "says 50 frames/s; using the 30" in caplog.text


def test_timestamps_that_go_back_need_a_rate(tmp_path):
    seq(tmp_path / "a.seq", np.roll(UNEVEN, 3))
    with pytest.raises(InputError, match=r"frame 3.*--frame-rate"):
        open_recording(tmp_path / "a.seq")
    assert load(tmp_path / "a.seq", frame_rate=10)[1][-1] == pytest.approx(1.1)


@pytest.mark.parametrize(
    ("variables", "source"),
    [
        ({"time": UNEVEN}, "time, taken as seconds"),
        ({"timeMs": UNEVEN * 1000}, "timeMs"),
        ({"t_min": UNEVEN / 60}, "t_min"),
        ({"time": UNEVEN * 1000, "fps": 50}, "taken as milliseconds"),
        ({"time": UNEVEN / 86400, "fps": 50}, "taken as days"),
        ({"time": NUMBERS + 1, "FrameRate": 50}, "its frame rate"),
        ({"frame_id": NUMBERS + 7, "fs": 50}, "its frame rate"),
        ({"time": 739_321.4 + UNEVEN / 86400}, "taken as days"),
        ({"time": 45_321.4 + UNEVEN / 86400}, "taken as days"),
        ({"t": 1.7e12 + UNEVEN * 1000}, "taken as milliseconds"),
        ({"t": 1_700_000_000 * 10**9 + NUMBERS.astype(int) * 20_000_000}, "as nanoseconds"),
        ({"time": [[2024, 3, 12, 10, 14, 57 + time] for time in UNEVEN]}, "variable time"),
    ],
)
def test_what_the_file_settles(tmp_path, variables, source):
    with open_recording(saved(tmp_path, **variables)) as recording:
        np.testing.assert_allclose(recording.times, UNEVEN, atol=2e-5)
        assert source in recording.time_source


@pytest.mark.parametrize(
    ("time", "hint"),
    [
        (UNEVEN * 1000, ": 50 if that is milliseconds, or 0.05 if that is seconds"),
        (UNEVEN / 86400, ": 50 if that is days"),
        (NUMBERS + 1, r"\.$"),
        (NUMBERS + 40_000, r"\.$"),
        (NUMBERS * 10, ""),
    ],
)
def test_what_it_does_not_settle_is_asked_and_the_answer_serves(tmp_path, time, hint):
    path = saved(tmp_path, time=time)
    with pytest.raises(InputError, match=f"no unit.*Give --frame-rate{hint}"):
        open_recording(path)
    np.testing.assert_allclose(load(path, frame_rate=50)[1], UNEVEN)


def test_a_time_variable_keeps_its_zero_with_the_option(tmp_path):
    for time in (UNEVEN + 3, UNEVEN * 1000 + 3000):
        np.testing.assert_allclose(load(saved(tmp_path, t=time), frame_rate=50)[1], UNEVEN + 3)


def test_a_rate_that_no_camera_has(tmp_path, caplog):
    load(saved(tmp_path, t=UNEVEN * 25))  # 2 frames/s, or 2000
    assert "no unit; taking them as seconds" in caplog.text
    load(saved(tmp_path, t_s=UNEVEN * 1000))
    assert "0.05 frames/s, from the variable t_s, is unusual" in caplog.text
    with pytest.raises(InputError, match=r"no camera has\. Give --frame-rate"):
        open_recording(saved(tmp_path, t_ns=UNEVEN))


@pytest.mark.parametrize("fault", ["jitter", "pause", "batches"])
def test_the_option_with_timestamps_of_a_busy_computer(tmp_path, fault):
    random = np.random.default_rng(0)
    true = np.arange(300.0) if fault == "batches" else np.delete(np.arange(302.0), [70, 200])
    true[150:] += 20.4 * (fault == "pause")
    stamps = {
        "jitter": true + random.uniform(-0.3, 0.3, 300),
        "pause": true,
        "batches": true // 4 * 4 + true % 4 * random.uniform(0.01, 0.012, 300),
    }[fault]
    np.savez(tmp_path / "a.npz", frames=np.zeros((300, 2, 2)), t_ms=20 * stamps)
    times = load(tmp_path / "a.npz", frame_rate=50)[1]
    np.testing.assert_allclose(times - times[0], true / 50)


def test_a_time_beside_each_frames_variable(tmp_path):
    each = {"File_Header": np.ones(3)}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for number, (frame, time) in enumerate(zip(FRAMES, UNEVEN, strict=True)):
            seconds, milliseconds = divmod(round(900 + time * 1000), 1000)
            each[f"Frame{number}"] = frame
            each[f"Frame{number}_DateTime"] = [2015, 10, 30, 12, 10, 22 + seconds, milliseconds]
            file.create_dataset(f"{number:04}", data=frame).attrs["timestamp"] = time
    savemat(tmp_path / "a.mat", each)
    structs = np.array(list(zip(FRAMES, UNEVEN, strict=True)), [("image", object), ("t", object)])
    savemat(tmp_path / "structs.mat", {"frames": structs})
    for path in tmp_path.iterdir():
        frames, times = load(path)
        np.testing.assert_array_equal(frames, FRAMES)
        np.testing.assert_allclose(times, UNEVEN, atol=1e-9)
    assert len(load(tmp_path / "a.mat", variable="Frame0")[0]) == 12


def folder_named(tmp_path, pattern, start, step):
    """Frame k is filled with k."""
    for k in range(40):
        total = start + k * step  # ms
        h, m, s, ms = total // 3600_000 % 24, total // 60_000 % 60, total // 1000 % 60, total % 1000
        name = pattern.format(
            h=h, m=m, s=s, ms=ms, k=k, total=total, t=total / 1000, cs=ms // 10, nth=ms // step
        )
        np.save(tmp_path / f"{name}.npy", np.full((2, 2), k))
    return tmp_path


@pytest.mark.parametrize("start", [36_897_000, 39_599_400, 86_399_400])  # an hour, a day ends
@pytest.mark.parametrize(
    "pattern",
    [
        "ir_{h:02}-{m:02}-{s:02}-{ms:03}",
        "ir_{h:02}{m:02}{s:02}{ms:03}",
        "cam2_20240312{h:02}{m:02}{s:02}{ms:03}",
        "20240312_{h:02}{m:02}{s:02}_{ms:03}000",
        "12.03.2024 {h}h{m}m{s}s{ms}ms",
        "2024-03-12T{h:02}-{m:02}-{s:02}.{cs:02}_ch1",
        "f{k}_{h:02}{m:02}{s:02}.{ms:03}",
        "{h:02}_{m:02}_{s:02}_{ms:03}_{k:04}",
        "17000{total:08}",
        "t_{total}ms",
        "t_{t:.3f}s",
        "t_{t:.2f}",
    ],
)
def test_names_that_are_a_clock(tmp_path, pattern, start):
    frames, times = load(folder_named(tmp_path, pattern, start, 30))
    assert frames[:, 0, 0].tolist() == list(range(40))
    np.testing.assert_allclose(times, np.arange(40) * 0.03, atol=1e-6)


@pytest.mark.parametrize(
    "pattern",
    [
        "Rec_10-14-57_{k:03}",
        "frame_{k:09}",
        "1014570{k:02}",
        "{h:02}-{m:02}-{s:02}_{k:03}",
        "{h:02}-{m:02}-{s:02}_{nth:02}",
        "{h:02}-{m:02}-{s:02}_{nth}",
        "{h:02}-{m:02}-{s:02}_{nth:03}",
        "every_{total}",
    ],
)
def test_names_that_only_look_like_a_clock(tmp_path, pattern):
    folder_named(tmp_path, pattern, 36_897_000, 40)
    with pytest.raises(InputError, match="--frame-rate"):
        open_recording(tmp_path)
    frames, times = load(tmp_path, frame_rate=25)
    assert frames[:, 0, 0].tolist() == list(range(40))
    np.testing.assert_allclose(times, np.arange(40) / 25)


def test_two_series_in_one_folder_are_not_joined(tmp_path):
    with pytest.raises(InputError, match="each series apart"):
        open_recording(folder_named(tmp_path, "run{s}_{nth:03}", 1000, 50), frame_rate=20)
