"""Phase tables as people and programs lay them out."""

import logging
import math
import random

import pytest

from coatwave import InputError
from coatwave.tables.phase_rows import read_phase_rows
from tests.coatwave.tables.saving import EXPORTS, as_workbook, saved, workbook


def read(path):
    """By sample: frequency in Hz, phase in degrees, and its uncertainty if it has one."""
    found = {}
    for one in read_phase_rows(path, radians=False, lag_positive=False, phase_std=None):
        angles = [round(math.degrees(x), 2) for x in (one.phase, one.std) if not math.isnan(x)]
        found.setdefault(one.sample, []).append((one.frequency, *angles))
    return found


def sweep(*phases, std=()):
    return [(f, phase, *std) for f, phase in zip((1.1, 2.3, 4.7, 9.1), phases, strict=True)]


PANEL = (36.59, 33.35, 26.23, 15.46)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (
            "two-blocks.csv",
            {"panel A": sweep(*PANEL), "panel B": sweep(35.91, 32.47, 24.96, 13.46)},
        ),
        ("phase-error.csv", {"sample": sweep(*PANEL, std=[1.5])}),
        ("wide.csv", {"A": sweep(*PANEL), "B": sweep(35.59, 32.35, 25.23, 14.46)}),
        ("origin.dat", {"panel A": sweep(*PANEL)}),
        ("sweeper.csv", {"sample": sweep(*PANEL)}),
    ],
)
def test_exports(name, expected):
    assert read(EXPORTS / name) == expected


A, B = [(1, 36), (2, 33)], [(1, 35), (2, 31)]
H, ROWS_A, ROWS_B = "f,phase\n", "1,36\n2,33\n", "1,35\n2,31\n"
WIDE, PAIRS = "1,36,35\n2,33,31\n", "1,36,1,35\n2,33,2,31\n"
TWO_SAMPLES = {
    "titles": f"Trial 3\nA\n{H}{ROWS_A}B\n{H}{ROWS_B}",
    "titles under one heading": f"{H}A\n{ROWS_A}B\n{ROWS_B}",
    "comments under one heading": f"# A\n{H}{ROWS_A}# B\n{ROWS_B}",
    "settings": f"Day,5\nSample,A\nGain,3\n{H}{ROWS_A}\nDay,6\nSample,B\nGain,4\n{H}{ROWS_B}",
    "a shared title": f"Sweep\n[A]\n{H}{ROWS_A}Mean,34.5\n\nSweep\n[B]\n{H}{ROWS_B}Mean,33\n",
    "blocks that differ": f"A\n{H}{ROWS_A}\nB\nPhase (mrad),f (kHz)\n610.87,.001\n541.05,.002",
    "units stated once": f"A\n{H}kHz,°\n.001,36\n.002,33\nB\n{H}.001,35\n.002,31",
    "double spacing": f"A\n{H}{ROWS_A}B\n{H}{ROWS_B}".replace("\n", "\n\n"),
    "suffixes": f"frequency_hz,phase_A_deg,phase_B_deg\n{WIDE}",
    "prefixes": f"Freq,A phase,B phase\n{WIDE}",
    "brackets": f"Freq,Phase (A),Phase (B)\n{WIDE}",
    "unit first": f"Freq,Phase [°] A,Phase [°] B\n{WIDE}",
    "names and units": f"Frequency (Hz),A (deg),B (deg)\n{WIDE}",
    "bare names": f"Phase by frequency\nFrequency (Hz),A,B\n{WIDE}",
    "amplitudes between": "f,Amp A,Phase A,Amp B,Phase B\n1,5,36,6,35\n2,4,33,5,31",
    "side by side": f"A,,B\nf,phase,f,phase\n{PAIRS}",
    "frequencies of their own": f"Freq A,Phase A,Freq B,Phase B\n{PAIRS}",
    "merged cells": "Frequency,A,,B\n,R,Phase,R,Phase\n1,5,36,6,35\n2,4,33,5,31",
    "Origin": f"Frequency,Phase,Phase\nHz,deg,deg\n,A,B\n{WIDE}--,--,--",
    "Origin with short names": f"A,B,C\nFrequency,Phase,Phase\nHz,°,°\nlamp,A,B\n{WIDE}",
    "Origin with row labels": "Long Name,f,φ,φ\nUnits,Hz,°,°\nComments,,A,B\n,1,36,35\n,2,33,31",
    "Origin with names first": "x,A,B\nkHz,deg,deg\nf,Phase,Phase\n.001,36,35\n.002,33,31",
    "wide brackets": f"f（Hz）,Phase A（deg）,Phase B（deg）\n{WIDE}",
    "a line for each": "Frequency (Hz),1,2\nPhase A,36,33\nPhase B,35,31",
}


@pytest.mark.parametrize("form", TWO_SAMPLES)
@pytest.mark.parametrize("delimiter", [",", ";", "\t", "xlsx"])
def test_two_samples_stay_two(tmp_path, form, delimiter):
    text = TWO_SAMPLES[form]
    if delimiter == "xlsx":
        assert read(as_workbook(tmp_path, text)) == {"A": A, "B": B}
    else:
        assert read(saved(tmp_path, text.replace(",", delimiter))) == {"A": A, "B": B}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (f"{H}{ROWS_A}{H}{ROWS_B}", ["block 1", "block 2"]),
        (f"{H}{ROWS_A}\n{ROWS_B}", ["block 1", "block 2"]),
        (f"Export\n{H}{ROWS_A}Export\n{H}{ROWS_B}", ["block 1", "block 2"]),
        (f"# panel 1\n{H}{ROWS_A}\n# panel 2\n{ROWS_B}".replace(",", " "), ["panel 1", "panel 2"]),
        (f"{H}Sample,1\n{ROWS_A}Sample,2\n{ROWS_B}", ["1", "2"]),
        (f"f,phase,f,phase\n{PAIRS}", ["column 2", "column 4"]),
        (f"f,Phase,Phase.1\n{WIDE}", ["Phase", "Phase.1"]),
        (f"f,Phase,Phase\nHz,deg,deg\n,60 µm,63 µm\n{WIDE}", ["60 µm", "63 µm"]),
        (f"f,60 µm,63 µm\n{WIDE}", ["60 µm", "63 µm"]),
        ("wet\nname,f,phi\nX,1,36\nX,2,33\ndry\nname,f,phi\nX,1,35\nX,2,31", ["wet, X", "dry, X"]),
    ],
)
def test_samples_get_the_best_name_that_there_is(tmp_path, text, names):
    assert read(saved(tmp_path, text)) == dict(zip(names, (A, B), strict=True))


def test_titled_blocks_need_not_share_their_frequencies(tmp_path):
    assert list(read(saved(tmp_path, f"# A\n{H}{ROWS_A}# B\n{H}5,20\n9,10"))) == ["A", "B"]


def test_a_sample_may_be_called_like_a_heading(tmp_path):
    text = "name,f,phi\nX,1,36\nF1,1,36\nPhase 2,1,36\n3,1,36"
    assert list(read(saved(tmp_path, text))) == ["X", "F1", "Phase 2", "3"]


def test_each_sheet_is_a_sample(tmp_path):
    heading = ["f", "phase"]
    path = workbook(tmp_path, A=[heading, *A], notes=[["phase", "ok"]], B=[heading, *B])
    assert read(path) == {"A": A, "B": B}


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (f"{H}1,36\n{H}2,33\n", "2 blocks from here on are read as one sweep"),
        (f"{H}1,36\n# gain changed\n2,33\n", "2 blocks from here on are read as one sweep"),
        (f"{H}1,36\n# frequency doubled, gain up\n2,33", "read as one sweep"),
        ("f;phase\n1;36\n# run, 2\n2;33", "read as one sweep"),
        (f"{H}{ROWS_A}{ROWS_B}", "(1.0, 2.0 Hz) are averaged as repeats"),
        (
            "part,f,phi\nX,1,36\nX,2,33\n\nX,1,35\nX,2,31",
            "joined across blocks, by their name: 'X'",
        ),
        (f"{H}{ROWS_A}\nf,amplitude\n1,5\n2,4", "line 5: this block has no phases"),
        ("f;phase\n1;36;35", "not used: 'column 3'"),
        ("# low\npart,f,phi\nX,1,36\n\n# high\nX,2,33", "joined across blocks"),
        (f"{H}{ROWS_A}End of data", "left out as text under the table: line 4"),
    ],
)
def test_nothing_is_joined_or_dropped_in_silence(tmp_path, caplog, text, told):
    assert len(read(saved(tmp_path, text))) == 1
    assert told in caplog.text


@pytest.mark.parametrize(
    ("headings", "cells", "std"),
    [
        *[
            (f"Phase,Amplitude,{heading}", "36,5,0.5", 0.5)
            for heading in (
                *("Phase error", "phase_err", "PhaseStdDev", "SD of phase", "u(phase)", "σ_φ"),
                *("SD (phase)", "Phase (SD)", "SD (deg)", "Phase ± [°]", "Phasenfehler"),
            )
        ],
        *[(f"Phase,{heading}", "36,0.5", 0.5) for heading in ("SD", "±", "Error", "yEr±", "S.D.")],
        ("Phase,Amplitude,SD", "36,5,0.5", None),
        ("Phase,Amplitude SD", "36,0.5", None),
        ("Phase,SD (mV)", "36,0.5", None),
        ("Phase,Error", "36,0", None),
        ("Phase,Error code", "36,3", None),
        ("Amplitude,SD,Phase", "5,0.5,36", None),
        ("Amplitude,SD,Phase,SD", "5,0.2,36,0.5", 0.5),
        ("Phase,SD,Amplitude,SD", "36,0.5,5,0.2", 0.5),
        ("Phase,Reference phase,SD (deg)", "36,5,0.5", None),
        ("Phase,Operator,SD", "36,Kim,0.5", 0.5),
        ("Phase ± SD (deg)", "36 ± 0.5", 0.5),
        ("Phase std,Phase", "0.5,36", 0.5),
        ("Phase,SD", "0.6283 rad,±0.008727", 0.5),
        *[
            ("Phase", cell, 0.5)
            for cell in ('"36,0 ± 0,5"', "36+/-0.5", "(36 ± 0.5)°", "628.3 ± 8.727 mrad")
        ],
    ],
)
def test_an_uncertainty_belongs_to_what_it_names_or_follows(tmp_path, headings, cells, std):
    (found,) = read(saved(tmp_path, f"f,{headings}\n1,{cells}"))["sample"]
    assert found == ((1, 36, std) if std else (1, 36))


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("Phase A,SD,Phase B,SD", "36,0.1,35,0.2"),
        ("Phase A,Phase B,SD B,SD A", "36,35,0.2,0.1"),
        ("Phase A,Phase B,Phase error A,Phase B error", "36,35,0.1,0.2"),
        ("A (deg),Phase error,B (deg),Phase error", "36,0.1,35,0.2"),
    ],
)
def test_each_sample_has_its_own_uncertainty(tmp_path, headings, cells):
    found = read(saved(tmp_path, f"f,{headings}\n1,{cells}"))
    assert found == {"A": [(1, 36, 0.1)], "B": [(1, 35, 0.2)]}


def test_the_columns_are_told(tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "coatwave")
    read(saved(tmp_path, "f (kHz),Phase,Amplitude,SD\n1,36,5,0.5"))
    assert "used 'f (kHz)' as frequency in kHz, 'Phase' as phase in deg (assumed)." in caplog.text
    assert "not used: 'Amplitude', 'SD'." in caplog.text
    read(EXPORTS / "phase-error.csv")
    assert "'Phase error (deg)' as uncertainty of the phase. No column was ignored" in caplog.text


def labone(chunk, **fields):
    return "".join(f"{chunk};{77 + chunk};3;{name};{values}\n" for name, values in fields.items())


LABONE = "chunk;timestamp;size;fieldname;;;\n" + "".join(
    labone(
        chunk,
        auxin0="0;0;0",
        frequency="1.000;2.000;nan",
        frequencystddev="0;0;nan",
        grid="1;2;3",
        phase=phases,
        phasepwr="0.39;0.33;nan",
        phasestddev="0.001745;0.001745;nan",
        r="1e-3;7e-4;nan",
        rstddev="1e-5;1e-5;nan",
    )
    for chunk, phases in enumerate(["0.62832;0.57596;nan", "0.61087;0.54105;nan"])
)


def test_labone_has_a_sweep_in_each_chunk_and_phases_in_radians(tmp_path):
    expected = {"chunk 0": [(*one, 0.1) for one in A], "chunk 1": [(*one, 0.1) for one in B]}
    assert read(saved(tmp_path, LABONE)) == expected
    assert read(as_workbook(tmp_path, LABONE.replace(";", ",").replace("nan", "NA"))) == expected
    for unaveraged in ("nan", "0"):
        text = LABONE.replace("0.001745", unaveraged)
        assert read(saved(tmp_path, text)) == {"chunk 0": A, "chunk 1": B}


def test_headings_in_a_comment_may_have_their_own_delimiter(tmp_path):
    text = "% Module: Sweeper\n% Frequency (Hz), Phase (deg)\n1; 36\n2; 33\n"
    assert read(saved(tmp_path, text)) == {"sample": A}


def labview(*segments, mark="."):
    top = f"LabVIEW Measurement|\nSeparator|Tab\nDecimal_Separator|{mark}\n***End_of_Header***|\n"
    return (top + "".join(segments)).replace("|", "\t")


def segment(tags, headings, rows, samples=2):
    return (
        f"|\nChannels|2||\nSamples|{samples}|{samples}|\nDate|2024/05/06|2024/05/06|\n{tags}\n"
        f"***End_of_Header***|||\nX_Value|{headings}|Comment\n{rows}\n"
    )


TIMED = ("Y_Unit_Label|kHz|rad|\nX_Dimension|Time|Time|\nX0|0|0|\nDelta_X|1|1|", "Frequency|Phase")
SPECTRUM = "Y_Unit_Label|Volts|deg|\nX_Dimension|Frequency|Frequency|\nX0|1|1|\nDelta_X|1|1|"
TIMED_A, TIMED_B = "0|0.001|0.62832|A\n1|0.002|0.57596", "0|0.001|0.61087|B\n1|0.002|0.54105"
LABVIEW = {
    "channels": labview(segment(*TIMED, TIMED_A)),
    "decimal commas": labview(segment(*TIMED, TIMED_A.replace(".", ",")), mark=","),
    "unnamed channels": labview(segment(TIMED[0], "Untitled|Untitled 1", TIMED_A)),
    "X renamed": labview(
        segment("Y_Unit_Label|V|mrad", "R|Phase", "1|5|628.32\n2|4|575.96")
    ).replace("X_Value", "f"),
    "a header for each point": labview(*(segment(*TIMED, row, 1) for row in TIMED_A.split("\n"))),
    "frequency as X": labview(segment(SPECTRUM, "R|Phase", "1.000|5|36\n2.000|4|33")),
    "no X column": labview(segment(SPECTRUM, "R|Phase", "|5|36\n|4|33")),
    "an X column for each": labview(
        segment(
            "Y_Unit_Label|V||rad|\nX_Dimension|Frequency||Frequency|",
            "R|X_Value|Phase",
            "7|5|1|0.62832\n8|4|2|0.57596",
        )
    ),
}


@pytest.mark.parametrize("form", LABVIEW)
def test_labview_has_its_units_in_the_header(tmp_path, form):
    assert read(saved(tmp_path, LABVIEW[form])) == {"sample": A}


def test_labviews_segments_stay_apart(tmp_path):
    headed = labview(segment(*TIMED, TIMED_A), segment(*TIMED, TIMED_B))
    for text in (headed, labview(segment(*TIMED, f"{TIMED_A}\n{TIMED_B}"))):
        assert read(saved(tmp_path, text)) == {"A": A, "B": B}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("f,Amplitude\n1,5", "no column 'phase'"),
        ("f,X,Y\n1,5,6", "no column 'phase'"),
        ("f,Reference phase\n1,5", "no column 'phase'"),
        ("√f,phase\n1,36", "no column 'frequency'"),
        ("Angular frequency,phase\n1,36", "no column 'frequency'"),
        ("f,phase\nrpm,turns\n60,0.1", "not a known unit"),
        ("f,Phase (deg),Phase (rad)\n1,36,0.63", "could both be the column 'phase'"),
        ("Set freq,Measured freq,phase\n1,1.1,36", "could both be the frequency"),
        ("f,-Phase\n1,36", "--lag-positive"),
        ("f,phase_lag\n1,36", "--lag-positive"),
        ("f,phase,SD,SD\n1,36,1,2", "two columns 'SD'"),
        ("f,phase,SD\n1,36 ± 1,2", "contradicts the ±"),
        ("f,phase\n1,36 ±", "lacks a number"),
        ("f,phase\n1,36 ± 2 %", "is in %"),
        ("f,phase\n1,36,5 ± 2", "3 cells under 2"),
        ("f,phase,note\n1,36,5 ± 2\n2,33,1 ± 2", "may be the start of 36,5"),
        ("f,Phase A,SD,Phase B\n1,36,1,35", "'Phase B'.*--phase-std"),
        ("f,phase\nHz,deg\n,36.5\n2,33", "line 3.*is not a frequency"),
        ("f,phase\nabout 1,thirty\n2,33", "line 2.*is not a number"),
        (LABONE[:-10], "line 19: there are 1 values in a sweep of 3"),
        ("chunk;timestamp;x;y;frequency;phase;dio\n0;1;1;1;2;3;0", "that of the oscillator"),
        (LABVIEW["channels"].replace("rad", "Volts"), "'Volts', which is not a known unit"),
        (LABVIEW["channels"] + "Channels\t2", "ends within a header"),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read(saved(tmp_path, text))


def damaged(text, rng):
    start = rng.randrange(len(text))
    end = start + rng.choice([0, 1, 3, 20, len(text)])
    return text[:start] + rng.choice(["", *',;\t\n "±#(²-', "1e999", text[:start]]) + text[end:]


def test_a_damaged_table_is_read_or_refused(tmp_path):
    rng, refused = random.Random(0), 0
    for text in [*TWO_SAMPLES.values(), *LABVIEW.values(), LABONE] * 20:
        try:
            assert read(saved(tmp_path, damaged(text, rng)))
        except InputError as error:
            assert "table.csv" in str(error)
            refused += 1
    assert refused > 50
