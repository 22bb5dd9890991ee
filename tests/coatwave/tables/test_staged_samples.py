"""Tables of panels that were measured at several stages."""

import numpy as np
import pytest

from coatwave import InputError, Layer, Stack, Substrate
from coatwave.calibration.panels import known_thickness
from coatwave.calibration.sample_table import read_entries
from tests.coatwave.tables.saving import as_workbook, saved

NAN = np.nan
LAYERS = "sample,file,top [um],base [um],primer [um]"


def coat(name, bounds=(1e-5, 1e-4)):
    return Layer(name, thickness=3e-5, bounds=bounds, diffusivity=1e-7, effusivity=600)


STEEL = Substrate("steel", effusivity=13000)
STACK = Stack([coat("top"), coat("base"), coat("primer")], STEEL)


def read(path, stack=STACK, **stages):
    return read_entries(path, stack, lambda file: stages.get(file.stem))


def in_microns(values):
    return pytest.approx(np.multiply(values, 1e-6), nan_ok=True)


@pytest.mark.parametrize("absent", ["0", "0.0", "absent", "Absent ", "0 um"])
def test_absent_coats_give_the_stage_and_an_empty_cell_is_not_gauged(tmp_path, absent):
    text = f"{LAYERS}\nA,1.nc,{absent},{absent},20\nA,2.nc,{absent},15,\nA,3.nc,,,\nB,4.nc,0,12,25"
    for path in (saved(tmp_path, text), as_workbook(tmp_path, text)):
        entries = read(path)
        assert [(e.panel, e.top) for e in entries] == [
            *[("A", "primer"), ("A", "base"), ("A", None), ("B", "base")]
        ]
        assert [e.name for e in entries] == ["A up to primer", "A up to base", "A", "B"]
        assert np.array([e.thickness for e in entries]) == in_microns(
            [[0, 0, 20], [0, 15, NAN], [NAN] * 3, [0, 12, 25]]
        )


@pytest.mark.parametrize("heading", ["total [um]", "Total thickness (µm)", "Total DFT um"])
def test_totals_alone_give_the_coats_between_them(tmp_path, heading):
    rows = "A,a.nc,20,0.3\nA,b.nc,35,0.4\nA,c.nc,75,0.4"
    entries = read(saved(tmp_path, f"sample,file,{heading},±\n{rows}"), a="primer", b="base")
    known, std = known_thickness(entries[-1], entries)
    assert known == in_microns([40, 15, 20, 75])
    assert std == in_microns([0.32**0.5, 0.5, 0.3, 0.4])
    assert known_thickness(entries[1], entries[1:2])[0] == in_microns([NAN, NAN, NAN, 35])


def test_a_total_includes_held_layers_and_is_never_exact(tmp_path, caplog):
    stack = Stack([coat("top"), coat("base"), coat("primer", None)], STEEL)
    (entry,) = read(saved(tmp_path, "file,total [um]\na.nc,100"), stack)
    assert [entry.total, entry.total_std] == in_microns([70, 2])
    assert "total states no uncertainty" in caplog.text


def test_a_total_beside_all_its_layers_does_not_count_again(tmp_path, caplog):
    entries = read(saved(tmp_path, f"{LAYERS},total [um]\nA,a.nc,40,15,20,75\nB,b.nc,40,15,20,95"))
    assert np.isnan([entry.total for entry in entries]).all()
    assert "line 3: the total of 95 µm is not the sum" in caplog.text
    assert "line 2" not in caplog.text


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A,a.nc,,15,20\nA,b.nc,40,15,20", "line 3.*also named 'A'.*write 0 or 'absent'"),
        ("A,a.nc,0,15,20\nA,b.nc,40,0,20", "line 3.*lacks it at a later one"),
        ("A,a.nc,0,0,\nB,b.nc,40,15,20", "line 2.*gives no thickness"),
        ("A,early.nc,40,15,20", "line 2.*'40'.*early.nc was measured up to 'base'"),
        ("A,other.nc,40,15,20", "line 2.*measured up to 'zinc'"),
        ("A,a.nc,0,0,0,30", "line 2.*contradicts the layers"),
        ("A,a.nc,,,50,40", "line 2.*the total is 40 µm"),
        ("A,a.nc,,,,7500", "line 2.*Check the unit"),
    ],
)
def test_what_cannot_be_is_refused(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, f"{LAYERS},total [um]\n{rows}"), early="base", other="zinc")
