"""Tables as thickness gauges export them, and as people copy them from a gauge's display."""

import json
from math import hypot, sqrt

import numpy as np
import pytest

from coatwave import InputError, Layer, Stack, Substrate
from coatwave.calibration.sample_table import read_entries
from tests.coatwave.recipes import cli
from tests.coatwave.tables.saving import EXPORTS, as_workbook, saved
from tests.coatwave.tables.test_sample_table import read
from tests.test_docs import ROOT, blocks

GAUGES = EXPORTS.parent / "gauges"
# Student's t for 68.27 %, by the number of readings, from table G.2 of the GUM.
T = {2: 1.84, 3: 1.32, 5: 1.14}


def both_ways(folder, text):
    return saved(folder, text), as_workbook(folder, text)


def expect(path, expected, *layers):
    found = read(path, *layers)
    assert list(found) == list(expected)
    for name, values in expected.items():
        assert found[name] == pytest.approx(values, rel=3e-3), name


@pytest.mark.parametrize("table", ["gauge-min-mean-max.xlsx", "gauge-readings.csv"])
def test_a_calibration_on_a_gauges_table_reads_an_unknown_panel_right(tmp_path, table):
    recipe = tmp_path / "calibrated.toml"
    assert cli("calibrate", GAUGES / "recipe.toml", GAUGES / table, "-o", recipe).exit_code == 0
    result = json.loads(cli("invert", recipe, GAUGES / "panel-unknown.csv", "--json").stdout)
    (reading,) = result["readings"]
    assert reading["thickness_um"] == pytest.approx(100, abs=0.2)
    assert 1.4 < reading["std_um"] < 3  # two panels, each gauged to 2 % at best


# Each has the readings 78, 80 and 82 of panel A, and 117, 120 and 123 of panel B.
A, B = "A,a.nc", "B,b.nc"
COLUMNS = f"{A},78,80,82\n{B},117,120,123"
ROWS = f"{A},78\n{A},80\n{A},82\n{B},117\n{B},120\n{B},123"
READINGS = {
    "rows": f"sample,file,DFT (µm)\n{ROWS}",
    "rows in any order": f"sample,file,paint_um\n{A},78\n{B},117\n{A},80\n{B},120\n{B},123\n{A},82",
    "rows without names": "file,Reading (µm)\nA.nc,78\nA.nc,80\nA.nc,82\nB.nc,117\nB.nc,120\n"
    "B.nc,123",
    "merged": f"sample,file,Coating Thickness [um]\n{A},78\n,,80\n,,82\n{B},117\n,,120\n,,123",
    "the file once": f"sample,file,paint [um]\n{A},78\nA,,80\nA,,82\n{B},117\nB,,120\nB,,123",
    "numbered rows": f"sample,file,Reading,Value,Unit\n{A},1,78,µm\n,,2,80\n,,3,82\n,,4,-\n"
    f"{B},1,0.117,mm\n,,2,120,µm\n,,3,0.123",
    "rows of statistics": f"sample,file,No.,DFT um\n{A},1,78\n,,2,80\n,,3,82\n,,Mean,80\n,,Max,82\n"
    f",,SD,2\n{B},1,117\n,,2,120\n,,3,123\n,,Mean,120\n,,Range,6",
    "columns": f"sample,file,Reading 1 (µm),Reading 2 (µm),Reading 3 (µm)\n{COLUMNS}",
    "short headings": f"Gauge 7\n\nsample,file,R1,R2,R3\n,,µm,µm,µm\n{COLUMNS}",
    "named columns": f"sample,file,paint #1 [um],paint #2,paint #3\n{COLUMNS}",
    "columns and their mean": f"sample,file,DFT 1,DFT 2,DFT 3,DFT 4,Average,SD,Units\n"
    f"{A},78,80,82,,80,2,microns\n{B},117,,120,123,120,3,microns",
    "merged over numbers": f"sample,file,Thickness (µm),,\n,,1,2,3\n{COLUMNS}",
    "merged above numbers": f",,Thickness (µm),,\nsample,file,1,2,3\n{COLUMNS}",
    "merged over words": f"sample,file,Readings [µm],,\n,,1st,2nd,3rd\n{COLUMNS}",
    "a column for each panel": "sample,A,B\nfile,a.nc,b.nc\nSpot 1 (µm),78,117\n"
    "Spot 2 (µm),80,120\nSpot 3 (µm),82,123",
    "statistics alone": f"sample,file,n,Mean (µm),Std. Dev.\n{A},3,80,2\n{B},3,120,3",
    "statistics in per cent": f"sample,file,Mean (µm),SD (%),Count\n{A},80,2.5,3\n{B},120,2.5,3",
    "statistics in rows": f"sample,file,what,DFT um\n{A},n,3\n{A},mean,80\n{A},sd,2\n"
    f"{B},n,3\n{B},mean,120\n{B},sd,3",
}


@pytest.mark.parametrize("form", READINGS)
def test_readings_are_averaged_and_their_spread_counts(tmp_path, caplog, form):
    std = hypot(0.02, T[3] * 0.025 / sqrt(3))
    for path in both_ways(tmp_path, READINGS[form]):
        expect(path, {"A": [80, 80 * std], "B": [120, 120 * std]})
    assert "gauge's own error, which is taken as 2 %" in caplog.text
    assert "not used" not in caplog.text


VALUES = f"{A},76,80,84\n{B},114,120,126"
MIN_MEAN_MAX = {
    "merged over": f"sample,file,Thickness (µm),,\n,,Min,Mean,Max\n{VALUES}",
    "merged above": f",,Thickness (µm),,\nsample,file,Min,Mean,Max\n{VALUES}",
    "units below": f"sample,file,DFT,,\n,,Min.,Avg.,Max.\n,,µm,µm,µm\n{VALUES}",
    "units in the labels": f"Lot 7\nsample,file,paint,,\n,,Min [µm],Mean [µm],Max [µm]\n{VALUES}",
    "repeated": f"sample,file,paint um,paint um,paint um\n,,min,mean,max\n{VALUES}",
    "one row": f"sample,file,Min Thickness (µm),Mean Thickness (µm),Max Thickness (µm)\n{VALUES}",
    "in brackets": f"sample,file,DFT (min) [µm],DFT (mean) [µm],DFT (max) [µm]\n{VALUES}",
    "bare": f"Operator,Max\nsample,file,Min (µm),Mean (µm),Max (µm)\n{VALUES}",
    "one is missing": f"sample,file,Min (µm),Mean (µm),Max (µm)\n{A},,80,84\n{B},114,120,n/a",
    "beside roughness": f",,Roughness (µm),,Thickness (µm)\nsample,file,Mean,SD,Min,Mean,Max\n"
    f"{A},50,9,76,80,84\n{B},50,9,114,120,126",
}


@pytest.mark.parametrize("form", MIN_MEAN_MAX)
def test_the_mean_is_taken_and_the_range_counts(tmp_path, form):
    std = hypot(0.02, 0.1 / sqrt(12))
    for path in both_ways(tmp_path, MIN_MEAN_MAX[form]):
        expect(path, {"A": [80, 80 * std], "B": [120, 120 * std]})


def test_a_range_of_a_known_number_of_readings(tmp_path):
    path = saved(tmp_path, f"sample,file,n,Min,Mean [um],Max,uncertainty\n{A},5,70,80,90,0.1")
    d2 = 2.326  # the control charts' constant for five readings
    assert read(path)["A"][1] == pytest.approx(T[5] * 20 / d2 / sqrt(5), rel=0.02)


@pytest.mark.parametrize(
    "table",
    [
        f"sample,file,top (µm),,,primer (mil),\n,,1,2,±,Mean,SD\n{A},39,41,1,1,0.1",
        f",,top (µm),,,primer (mil),\nsample,file,R1,R2,error,Mean,SD\n{A},39,41,1,1,0.1",
        f"sample,file,top 1,top 2,unit,top error,primer mean,SD,unit\n{A},39,41,µm,1,1,0.1,mil",
    ],
)
def test_each_layer_has_its_own_columns(tmp_path, table):
    expected = [40, 25.4, hypot(1, T[2]), hypot(0.508, 2.54)]
    for path in both_ways(tmp_path, table):
        expect(path, {"A": expected}, "top", "primer")


@pytest.mark.parametrize(
    "heading", ["Coating Thickness", "DFT", "Mean", "Dry film thickness", "paint DFT", "Reading"]
)
def test_usual_headings_with_a_column_of_units(tmp_path, heading):
    table = f"sample,file,{heading},Unit,Temp,Unit\n{A},80,µm,23,°C\n{B},5,mils,23,°C"
    for path in both_ways(tmp_path, table):
        assert read(path) == {"A": [80, 0], "B": [127, 0]}


@pytest.mark.parametrize(("stated", "std"), [("", 1.6), ("3", 3), ("1 %", 0.8)])
def test_no_number_of_readings_removes_the_gauges_own_error(tmp_path, stated, std):
    rows = f"{A},79.9,{stated}\n{A},80.1,{stated}\n" * 200
    expect(saved(tmp_path, f"sample,file,paint [um],uncertainty\n{rows}"), {"A": [80, std]})


def test_a_panel_with_one_reading_is_not_taken_as_exact_beside_an_averaged_one(tmp_path):
    path = saved(tmp_path, f"sample,file,paint [um]\n{A},80\n{A},80\n{B},120")
    expect(path, {"A": [80, 1.6], "B": [120, 2.4]})


def test_a_stated_deviation_that_the_readings_do_not_show_counts_in_full(tmp_path):
    path = saved(tmp_path, f"sample,file,R1 [um],R2,R3,std\n{A},80,80,80,4")
    expect(path, {"A": [80, hypot(4, 1.6)]})


def test_the_stated_uncertainty_covers_the_truth(tmp_path):
    random = np.random.default_rng(1)
    errors = []
    for _ in range(4):
        readings = 80 + random.normal(0, 0.5, (100, 1)) + random.normal(0, 3, (100, 4))
        rows = [f"{k}.nc,0.5," + ",".join(f"{x:.1f}" for x in r) for k, r in enumerate(readings)]
        path = saved(tmp_path, "\n".join(["file,gauge error,R1 [um],R2,R3,R4", *rows]))
        errors += [abs(mean - 80) / std for mean, std in read(path).values()]
    assert np.mean(np.array(errors) < 1) == pytest.approx(0.68, abs=0.06)


@pytest.mark.parametrize(
    "more", ["T1,T2", "Min,Max", "Value,N", "Mean phase,Wet thickness", "Mean (°C),Unit"]
)
def test_other_columns_leave_a_plain_thickness_alone(tmp_path, more):
    assert read(saved(tmp_path, f"sample,file,paint [um],{more}\n{A},80,60,70")) == {"A": [80, 0]}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (f"Thickness um,DFT um\n{A},80,90", "'Thickness um', 'DFT um' could each be"),
        (f"DFT um,DFT um\n{A},80,90", "could each be.*number them"),
        (f"DFT um,DFT 2 um\n{A},80,90", "'DFT um', 'DFT 2 um' could each be"),
        (f"Mean um,Average um\n{A},80,90", "'Mean um', 'Average um' could each be"),
        (f"Thickness um,Mean um\n{A},80,81", "'Mean um'.*differs from the 80 µm.*'Thickness um'"),
        (f"R1 um,R2 um,Mean um\n{A},80,82,90", "differs from the 81 µm"),
        (f"DFT um,\n,,Min,Max\n{A},76,84", "which of 'DFT um Min', 'DFT um Max'"),
        (f"DFT um,\n,,Before,After\n{A},76,84", "which of 'DFT um Before', 'DFT um After'"),
        (f"DFT 1 um,DFT left um\n{A},76,84", "not clear which of 'DFT 1 um'"),
        (f"DFT um,,note\n{A},76,84,ok", "'DFT um' and column 4, which has no heading"),
        (f"Min um,Mean um,Max um\n{A},80,76,84", "cannot be the lowest reading"),
        (f"Mean um,SD\n{A},80,-1", "not between 0 and the thickness"),
        (f"Mean um,SD,n\n{A},80,1,0", "not a number of readings"),
        (f"DFT um,Unit\n{A},80,mil", "'mil' contradicts the heading 'DFT um'"),
        (f"DFT,Unit\n{A},80,µm\n{B},120", "line 3.*has no unit"),
        (f"DFT,Unit\n{A},80,µm\n{A},70,°F", "line 3.*not a known unit"),
        (f"DFT um\n{A},80\n{A},8.1\n{A},82", "line 4.*more than 2 times the 8.1 µm in line 3"),
        (f"DFT um\n{A},80\n{A},0", "more than 2 times the 0 µm"),
        (f"DFT um\n{A},80\n{A},8o", "line 3"),
        (f"DFT um\n{A},199\n{A},209", "belongs to a mean that is outside the bounds"),
        (f"DFT um\n{A},80\n{B},120\n,,100", "line 4.*names no file"),
        (f"DFT um\n{A},80\nA,b.nc,82", "line 3.*also named 'A'"),
        (f"DFT um\n{A},40\nB,a.nc,50\nB,a.nc,60\nD,a.nc,70", "line 4.*named 'B'.*number them"),
        (f"DFT um,use\n{A},80,test\n{A},82,fit", "line 3.*the same use"),
        (f"layer,DFT um\n{A},primer,40\n{A},top,50", "line 3.*another layer"),
    ],
)
def test_what_could_be_meant_in_several_ways_is_refused(tmp_path, table, message):
    for path in both_ways(tmp_path, f"sample,file,{table}"):
        with pytest.raises(InputError, match=message):
            read(path)


def test_dft_is_not_taken_for_one_layer_of_several(tmp_path):
    paint = Layer("paint", thickness=6e-5, bounds=(1e-5, 2e-4), diffusivity=1e-7, effusivity=600)
    primer = Layer("primer", thickness=2e-5, diffusivity=1e-7, effusivity=600)
    stack = Stack([paint, primer], Substrate("steel", effusivity=13000))
    with pytest.raises(InputError, match="'DFT um' could be one layer or all of them"):
        read_entries(saved(tmp_path, "file,DFT um\na.nc,80"), stack)
    (entry,) = read_entries(saved(tmp_path, "file,primer DFT um,paint DFT um\na.nc,20,60"), stack)
    assert entry.thickness == [6e-5]


def test_the_limit_counts_samples_and_readings_apart(tmp_path):
    assert len(read(saved(tmp_path, "file,DFT um\n" + "a.nc,80\n" * 500))) == 1
    for rows in ("a.nc,80\n" * 20_001, "".join(f"{k}.nc,80\n" for k in range(101))):
        with pytest.raises(InputError, match="more than 100 samples or 20000 readings"):
            read(saved(tmp_path, f"file,DFT um\n{rows}"))


def test_the_tables_in_the_manual(tmp_path):
    layers, *others = blocks(ROOT / "docs/reference/sample-tables.md", "csv")
    panels = [table for table in others if "panel-a.nc" in table]  # the rest are of stages
    assert read(saved(tmp_path, layers), "top coat", "primer")["thin"] == [25.1, 61, 0.5, 1.22]
    assert len(panels) == 3
    for table in panels:
        assert read(saved(tmp_path, table)) == {"A": pytest.approx([80, 2.2], abs=0.2)}
