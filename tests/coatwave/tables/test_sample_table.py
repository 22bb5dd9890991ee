import pytest

from coatwave import InputError, Layer, Stack, Substrate
from coatwave.calibration.sample_table import read_entries
from tests.coatwave.tables.saving import EXPORTS, as_workbook, saved, workbook


def read(path, *layers):
    """By sample: each layer's thickness and then each uncertainty, in µm."""
    coats = [
        Layer(name, thickness=6e-5, bounds=(1e-5, 2e-4), diffusivity=1e-7, effusivity=600)
        for name in layers or ["paint"]
    ]
    entries = read_entries(path, Stack(coats, Substrate("steel", effusivity=13000)))
    return {e.name: [round(x * 1e6, 4) for x in (*e.thickness, *e.thickness_std)] for e in entries}


def test_panels_listed_with_a_share_of_error():
    listed = (38.0, 50.7, 61.7, 72.6, 84.7, 96.5)
    expected = {f"panel {k}": [um, round(um / 100, 4)] for k, um in enumerate(listed, 1)}
    assert read(EXPORTS / "mix-panels.csv") == expected


@pytest.mark.parametrize(
    "cell",
    [
        *("63,5 ± 2", "63.5±2", "63,5 +/- 2,0", "63,5 +- 2", "(63,5 ± 2) µm", "63,5 (± 2)"),
        *("63,5 µm ± 2", "0,0635 ± 0,002 mm", "63,5 ± 3,1496 %", "2,5 mil ± 2 um"),
    ],
)
def test_a_thickness_may_be_typed_with_its_uncertainty(tmp_path, cell):
    assert read(saved(tmp_path, f"file;paint [µm]\nA.nc;{cell}")) == {"A": [63.5, 2]}
    path = workbook(tmp_path, data=[["file", "paint [µm]"], ["A.nc", cell]])
    assert read(path) == {"A": [63.5, 2]}


@pytest.mark.parametrize(
    ("headings", "cells", "stds"),
    [
        ("top [um],SD,primer [um],SD", "40,1,20,2", [1, 2]),
        ("top [um],primer [um],±", "40,20,2", [0, 2]),
        ("top [um],primer [um],error of primer,top thickness SD [%]", "40,20,2,2.5", [1, 2]),
        ("top [um],thickness error,primer [um],Rz [um],SD [um]", "40,1,20,9,2", [1, 0]),
        ("top [um],primer [um],roughness SD", "40,20,2", [0, 0]),
    ],
)
def test_an_uncertainty_belongs_to_what_it_names_or_follows(tmp_path, headings, cells, stds):
    path = saved(tmp_path, f"file,{headings}\nA.nc,{cells}")
    assert read(path, "top", "primer") == {"A": [40, 20, *stds]}


HEADING = "sample,file,paint [um],SD\n"
LAYOUTS = {
    "blocks": f"May\n{HEADING}A,a.nc,40,1\n\nJune\nBy,Kim\nfile,name,paint\nb.nc,B,60±2um",
    "titles": f"{HEADING}thin\nA,a.nc,40,1\nthick\nB,b.nc,60,2",
    "Origin": "sample,file,paint,SD\n,,µm,µm\n,,by gauge,\nA,a.nc,40,1\nB,b.nc,60,2",
    "a column for each": "Trial 3\nsample,A,B\nfile,a.nc,b.nc\npaint [um],40,60\nSD,1,2",
}


@pytest.mark.parametrize("form", LAYOUTS)
def test_layouts(tmp_path, caplog, form):
    for path in (saved(tmp_path, LAYOUTS[form]), as_workbook(tmp_path, LAYOUTS[form])):
        assert read(path) == {"A": [40, 1], "B": [60, 2]}
    assert ("are read as one list" in caplog.text) == (form in ("blocks", "titles"))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A,a.nc\nB,b.nc,60", "line 2.*gives no thickness"),
        (",a.nc\nB,b.nc,60", "line 2.*gives no thickness"),
        (f"A,a.nc,40\nB,,60\n{HEADING}C,c.nc,70", "line 3.*names no file"),
        ("A,a.nc,63,5 ± 2", "line 2"),
        ("A,a.nc,40 ± 50", "not between 0 and the thickness"),
    ],
)
def test_no_row_is_passed_over(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, HEADING + rows))


def test_two_sheets_of_samples_are_refused(tmp_path):
    rows = [["file", "paint [um]"], ["a.nc", 40]]
    with pytest.raises(InputError, match=r"'one' and .*'two' both"):
        read(workbook(tmp_path, one=rows, two=rows))
