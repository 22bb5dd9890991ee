import numpy as np
import pytest

from _coatwave_errors import InputError
from processing.recordings import open_recording
from tests.processing.recordings.writers import FRAMES, UNEVEN, load, rows

VALUES = FRAMES / 100 - 20


def saved(tmp_path, above, delimiter=",", top="", encoding="utf-8", edit=str):
    text = top
    for k, (frame, t) in enumerate(zip(VALUES, UNEVEN, strict=True)):
        text += above.format(k=k, n=round(t * 50) + 1, t=t, ms=round(t * 1000))
        text += rows(np.char.mod("%.2f", frame), delimiter)
    (tmp_path / "a.csv").write_bytes(edit(text).encode(encoding))
    return tmp_path / "a.csv"


def commas(text):
    return text.replace(".", ",")


@pytest.mark.parametrize(
    "layout",
    [
        {"above": "\n"},
        {"above": ";;;\n", "delimiter": ";", "edit": commas},
        {"above": "\n", "edit": lambda text: text.replace("\n", "\r\r\n")},
        {"above": "# New slice\n", "delimiter": " ", "top": "# Array shape: (12, 5, 8)\n"},
        {"above": "\nFrame {k}\n\n", "top": "File:,a.seq\nParameters:,Emissivity:,0.95\n"},
        {"above": "Frame {k},"},
        {"above": '"Frame {k}";', "delimiter": ";", "encoding": "utf-16", "edit": commas},
        {"above": "Frame;{k}\n", "delimiter": ";", "top": "Einheit;°C\n", "encoding": "cp1252"},
        {"above": "[Bild {k}]\n", "delimiter": "\t", "edit": lambda text: text.replace("\n", "\r")},
        {"above": "\n", "edit": lambda text: text.replace("\n", "\n\n", 2)},
        {"above": "8,5\n"},
        {"above": "8,5,{k}\n", "top": "emissivity,distance,air\n0.95,1,20\n"},
        {"above": "5;8;;;\n", "delimiter": ";", "edit": commas},
        {"above": "", "top": "8 x 5\n"},
        {"above": "{k}\n"},
        {"above": "0,1,2,3,4,5,6,7\n", "edit": lambda text: text.replace("\n0,1", "\n\n0,1")},
        {"above": "-----\n", "edit": lambda text: text + "End of export"},
    ],
)
def test_many_frames_in_one_file(tmp_path, layout, caplog):
    frames, times = load(saved(tmp_path, **layout), frame_rate=50)
    np.testing.assert_allclose(frames, VALUES, atol=1e-5)
    np.testing.assert_allclose(times, np.arange(12) / 50)
    assert not caplog.records


@pytest.mark.parametrize(
    "layout",
    [
        {"above": "Frame {n}\n", "top": "Frame rate: 50 Hz\n"},
        {"above": "Time = 071:10:14:{t:09.6f}\nFrameNumber = {k}\nPreset = 0\n\n"},
        {"above": "Frame {k}, t = {t} s\nIntegration time: 2 ms\n"},
        {"above": "Frame {k};{t:.3f}\n", "delimiter": ";", "edit": commas},
        {"above": "Time (ms),{ms}\n"},
        {"above": "timestamp_ms={ms}\n"},
        {"above": "12.03.2024 10:14:{t:06.3f}\n"},
    ],
)
def test_the_lines_above_the_frames_give_their_times(tmp_path, layout):
    np.testing.assert_allclose(load(saved(tmp_path, **layout))[1], UNEVEN, atol=1e-9)


def test_a_file_that_ends_within_a_number_loses_that_frame(tmp_path, caplog):
    assert len(load(saved(tmp_path, "\n", edit=lambda text: text[:-1]), frame_rate=50)[0]) == 12
    assert len(load(saved(tmp_path, "\n", edit=lambda text: text[:-5]), frame_rate=50)[0]) == 11
    assert "truncated" in caplog.text


def test_frames_as_one_row_each_under_their_size(tmp_path):
    (tmp_path / "a.txt").write_text("8 5\n" + rows(FRAMES.reshape(12, -1), " "))
    np.testing.assert_array_equal(load(tmp_path / "a.txt", frame_rate=50)[0], FRAMES)


def with_line(number, new):
    def edit(text):
        lines = text.split("\n")
        lines[number - 1] = new
        return "\n".join(lines)

    return edit


@pytest.mark.parametrize(
    ("layout", "words"),
    [
        ({"edit": with_line(21, "1,2,3,x,5,6,7,9")}, "'x' in line 21"),
        ({"edit": with_line(21, "1,2,3,4,5,6")}, "line 21 has 6 values"),
        ({"edit": with_line(21, "")}, "starts in line 20 has 8×4"),
        ({"edit": with_line(19, "Frame 0")}, "Frame 0 follows Frame 2"),
        ({"top": "9,5\n"}, "states 9×5"),
        ({"top": "frequency_hz,phase_deg\n"}, "coatwave invert"),
        ({"edit": lambda text: "1,2,3,4\n" * 9000}, "8,192 rows"),
        ({"edit": lambda text: "1," * 5_000_000}, "too long"),
        ({"edit": lambda text: "only words"}, "no rows of numbers"),
    ],
)
def test_what_is_wrong_is_named_with_its_line(tmp_path, layout, words):
    with pytest.raises(InputError, match=rf"a\.csv: .*{words}"):
        open_recording(saved(tmp_path, "Frame {k}\n", **layout), frame_rate=50)
