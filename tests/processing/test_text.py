import numpy as np
import pytest

from processing.text import decode, likely_delimiters, parse_grid

GRID = [[21.5, -3.25, 7.0], [0.125, 22.0, 1e-3]]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_every_encoding_gives_the_same_text(encoding, line_end):
    text = "thickness / µm;Phase (°)\n60;–3\n"
    assert decode(text.replace("\n", line_end).encode(encoding)) == text


@pytest.mark.parametrize("data", [b"PK\x03\x04\0\0\0\x01\x02\x03", "abc".encode("utf-16")[:-1]])
def test_what_is_not_text_is_refused(data):
    with pytest.raises(ValueError, match="UTF-8"):
        decode(data)


@pytest.mark.parametrize(
    "text",
    [
        "21.5,-3.25,7\n0.125,22,1e-3",
        "21.5, -3.25, 7\n0.125, 22, 1e-3\n",
        "21,5;-3,25;7;\n\n;;;\n0,125;22;1E-3;\n",
        "21,5\t−3,25\t7\n0,125\t22\t0,001\n",
        "  21,5  -3,25  7\n  0,125 22 0,001\n",
        '"21,5","-3,25","7"\n"0,125","22","0,001"\n',
        "sep=;\nFile: a.seq\nEmissivity;0,95\n\n21,5;-3,25;7\n0,125;22;0,001\nEnd of export\n",
        "Frame 1,21.5,-3.25,7\n,0.125,22,0.001\n",
        "0,1,2\n21.5,-3.25,7\n0.125,22,0.001\n",
    ],
)
def test_a_grid_however_it_was_saved(text):
    assert parse_grid(text).tolist() == GRID


@pytest.mark.parametrize(
    ("line", "delimiter"),
    [
        ("panel 1;1,1;36,5", ";"),
        ("1 234\t1 235", "\t"),
        ("293,5 294,5", " "),
        ("lot 7 1, 1.1, 36.5", ","),
    ],
)
def test_the_delimiter_is_told_by_the_values_and_not_the_titles(line, delimiter):
    assert likely_delimiters(["Trial 3; a|b", line, line, "# a, b; c"])[0] == delimiter


def test_the_labels_of_a_data_frame_are_not_pixels_and_empty_cells_are_missing():
    grid = parse_grid(",0,1,2\n0,5,6,7\n1,8,,9\n2,NaN,4,4\n")
    np.testing.assert_array_equal(grid, [[5, 6, 7], [8, np.nan, 9], [np.nan, 4, 4]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("5,2,3\n4,x,6\n7,8,9", "'x' in line 2"),
        ("5,2,3\n4,5,6\n7,8", "line 3 has 2 values"),
        ("1.234,5;2,5\n3,5;4,5", "line 1 has a comma"),
        ("998;1,002\n1,001;997", "thousands"),
        ("only words\n", "no rows of numbers"),
        ("", "no numbers"),
    ],
)
def test_what_is_unclear_is_named(text, words):
    with pytest.raises(ValueError, match=words):
        parse_grid(text)
