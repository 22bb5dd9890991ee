import math
import zipfile
from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coatwave import InputError
from coatwave.config.quantities import ANGLE, FREQUENCY, LENGTH
from coatwave.tables import sheets
from coatwave.tables.blocks import read_blocks
from coatwave.tables.headings import Vocabulary
from coatwave.tables.phase_columns import VOCABULARY
from tests.coatwave.tables.saving import saved, workbook

CLEAN = "sample,frequency_hz,phase_deg\nTür,1.1,36.5\nB,1200,-0.25\n"
EXPECTED = [("Tür", 1.1, 36.5), ("B", 1200, -0.25)]
CELLS = [["Sample", "Frequency [Hz]", "Phase (°)"], *map(list, EXPECTED)]


def values(path):
    return [
        (
            row.text(block.require("sample").index),
            block.number(row, block.require("frequency"), FREQUENCY),
            round(math.degrees(block.number(row, block.require("phase"), ANGLE)), 6),
        )
        for block in read_blocks(path, VOCABULARY)
        for row in block.rows
    ]


def read_block(path, names):
    (block,) = read_blocks(path, Vocabulary({name: [name] for name in names}))
    return block


GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": GERMAN,
    "tabs": GERMAN.replace(";", "\t"),
    "sep": "sep=!\r\n" + CLEAN.replace(",", "!"),
    "spaces": "# sample Frequency [Hz] Phase (°)\nTür  1.1e0 36.5\nB 1200   -0.25\n",
    "titles": "Phase, by frequency\nFrequency;various\n;;\n\n" + GERMAN.replace("\n", "\n\n"),
    "quoted": '"sample","frequency_hz","phase_deg"\n"Tür","1,1","36,5"\n"B","1.200,0","−0,25"\n',
    "empty columns": "".join(f",{line},,,\n" for line in CLEAN.splitlines()),
    "units row": "Sample;Frequency;Phase\n-;[kHz];°\nTür;0,0011;36,5\nB;1,2;-0,25\n",
    "units in cells": "sample,frequency,phase\nTür,1100 mHz,36.5°\nB,1.2kHz,-0.25 deg\n",
    "other headings": "PHASE / DEG,frequency in Hz,Sample\n36.5,1.1,Tür\n-0.25,1 200,B\n",
    "joined files": CLEAN.replace("B,", "# again\nsample,frequency_hz,phase_deg\nB,"),
    "total": CLEAN + "Total,1201.1,36.25\n",
    "decomposed": CLEAN.replace("ü", "u\u0308").replace("B,", " B\u00a0,"),
    "three decimals": "sample;frequency_hz;phase_deg\nTür;1,100;36,500\nB;1200;-0,250\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(tmp_path, form):
    assert values(saved(tmp_path, FORMS[form])) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace("1200", '"1,200"'),
            r"line 3, column 'frequency_hz': '1,200' is ambig.*1200",
        ),
        (GERMAN.replace("1200", "1.200"), "line 3.*'1.200' is ambiguous"),
        ("sample;frequency_hz;phase_deg\nA;1,234;36\n", "line 2.*ambiguous.*1234.*1,2340"),
        (CLEAN.replace(".", ","), "line 2: there are 5 cells under 3 headings"),
        ("\n\n" + CLEAN.replace("36.5", "about 36"), "line 4.*'about 36' is not a number"),
        (CLEAN.replace("36.5", "1.2.3"), "is not a number"),
        (CLEAN.replace("1.1", "1e999"), "too large"),
        (CLEAN.replace("Tür", '"Tür'), "line 2 has a quote"),
        (CLEAN.replace("_hz", " [rpm]"), "'rpm', which is not a known unit of frequency"),
        (CLEAN.replace("_hz", "_mhz"), "'mhz', which is not a known unit"),
        (CLEAN.replace("_hz", ""), "has no unit"),
        (CLEAN.replace("\n", "\n,Hz,rad\n", 1), "'phase_deg' is also said to be in 'rad'"),
        (CLEAN.replace("sample", "Phase [rad],sample"), "could both be"),
        (CLEAN.replace("phase_deg", "x"), "line 1: there is no column 'phase'"),
        (CLEAN.splitlines()[0], "no rows"),
        ("", "no row of headings"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        values(saved(tmp_path, content))


def test_an_unmarked_code_page_is_pointed_out(tmp_path, caplog):
    text = CLEAN.replace("Tür", b"\x88\x9f".decode("cp932")).replace(
        "B", b"\x89\x9f".decode("cp932")
    )
    first, second = values(saved(tmp_path, ("、\n" + text).encode("cp932")))
    assert first[0] != second[0]
    assert "UTF-8" in caplog.text


@pytest.mark.parametrize("name", ["paint", "top coat (wet)", "A/B", "coat_m", "底漆", "=1+1", "2K"])
@pytest.mark.parametrize("form", ["{}_um", "{} / µm", "{} [μm]", "{} (microns)"])
def test_a_column_may_have_any_name(tmp_path, name, form):
    block = read_block(saved(tmp_path, f"file;{form.format(name)}\na.nc;60,5\nb.nc;\n"), [name])
    first, second = (block.number(row, block.require(name), LENGTH) for row in block.rows)
    assert first == 60.5e-6
    assert math.isnan(second)


def test_the_end_of_a_name_is_not_taken_for_its_unit(tmp_path):
    block = read_block(saved(tmp_path, "coat_m,A+,A-\n60,1 mm,2 mil\n"), ["coat_m", "A+", "A-"])
    lengths = [block.number(block.rows[0], block.require(name), LENGTH) for name in ("A+", "A-")]
    assert lengths == [1e-3, 50.8e-6]
    with pytest.raises(InputError, match="has no unit"):
        block.number(block.rows[0], block.require("coat_m"), LENGTH)


def test_a_workbook_is_searched_for_the_sheet_with_the_table(tmp_path):
    titled = [["Trial 3"], [], *([None, *row] for row in CELLS)]
    assert (
        values(workbook(tmp_path, notes=[["phase", "ok"]], data=titled, hidden=CELLS)) == EXPECTED
    )


def test_a_workbooks_numbers_are_never_ambiguous(tmp_path):
    assert values(workbook(tmp_path, data=[CELLS[0], [7, 1.234, 5]])) == [("7", 1.234, 5)]


@pytest.mark.parametrize(("cell", "remedy"), [("=1+1", "save it"), (date(2024, 1, 1), "Correct")])
def test_a_date_or_an_uncalculated_formula_is_no_number(tmp_path, cell, remedy):
    with pytest.raises(InputError, match=f"sheet 'data', line 2.*not a number.*{remedy}"):
        values(workbook(tmp_path, data=[CELLS[0], ["A", 1, cell]]))


def test_sizes_are_limited(tmp_path, monkeypatch):
    path = workbook(tmp_path, data=CELLS)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/padding.xml", bytes(sheets.MOST_UNPACKED_BYTES))
    with pytest.raises(InputError, match="unpacks to more than 40 MB"):
        values(path)
    with pytest.raises(InputError, match="larger than 10 MB"):
        values(saved(tmp_path, bytes(sheets.MOST_BYTES + 1)))
    monkeypatch.setattr(sheets, "MOST_ROWS", 300)
    with pytest.raises(InputError, match="more than 300 rows"):
        values(saved(tmp_path, CLEAN + "A,1,1\n" * 300))


@given(st.floats(1e-3, 1e6), st.sampled_from([",.", ";,", "\t,", "\t."]))
def test_a_number_comes_back_as_it_was_written(tmp_path_factory, number, marks):
    text = f"sample,frequency_hz,phase_deg\nA,{number:.9f},0.5".translate(
        str.maketrans(",.", marks)
    )
    assert values(saved(tmp_path_factory.mktemp("t"), text))[0][1] == pytest.approx(number)
