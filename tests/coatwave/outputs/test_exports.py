import csv

import numpy as np
import pytest
import tifffile
from PIL import Image

from coatwave import Flag
from coatwave.outputs.exports import export_run
from coatwave.outputs.spreadsheets import as_text
from coatwave.run import netcdf
from tests.coatwave.phases import paint_phase
from tests.coatwave.recipes import cli


def csv_rows(run, folder, regions=False):
    export_run(run, folder / "out.csv", regions)
    with (folder / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        ("e-coat 1+1", "e-coat 1+1"),
        ("", ""),
        ("=1+1", "'=1+1"),
        (" @A1", "' @A1"),
        ("\tx", "'\tx"),
        ("a;-1+1", "a;'-1+1"),
    ],
)
def test_text_stays_text(text, cell):
    assert as_text(text) == cell


def test_csv_of_pixels(mapped, tmp_path):
    rows = {(row["x"], row["y"]): row for row in csv_rows(mapped, tmp_path)}
    assert len(rows) == 24 * 16
    assert float(rows["20", "1"]["'+$x^$_um"]) == pytest.approx(80, abs=0.01)
    assert list(rows["3", "2"].values()) == ["3", "2", "", "", "saturated", "true"]


def test_csv_of_regions(mapped, tmp_path):
    left, right = csv_rows(mapped, tmp_path, regions=True)
    assert (left["verdict"], right["verdict"], right["region"]) == ("pass", "fail", "'=SUM(A1)")
    assert float(left["thickness_um"]) == pytest.approx(50, abs=0.01)
    assert (right["min_um"], right["max_um"], right["simulated"]) == ("", "70", "true")


@pytest.mark.parametrize(("regions", "column"), [(False, "paint_um"), (True, "thickness_um")])
def test_csv_of_samples(tabled, tmp_path, regions, column):
    good, odd = csv_rows(tabled, tmp_path, regions)
    assert (good["sample"], good["simulated"]) == ("'@$a^$ 右", "false")
    assert float(good[column]) == pytest.approx(60, abs=0.01)
    assert odd[column] == ""
    assert "poor_fit" in odd["flags"]


def test_a_sound_total_is_exported_without_its_layers(two_layers, tmp_path):
    row = csv_rows(two_layers, tmp_path)[0]
    assert (row["top_um"], row["paint_um"], row["total_flags"]) == ("", "", "")
    assert float(row["total_um"]) == pytest.approx(50, abs=0.1)
    export_run(two_layers, tmp_path / "out.tif")
    corner = tifffile.imread(tmp_path / "out.tif")[:, 0, 0]
    np.testing.assert_allclose(corner, [np.nan, np.nan, 50], atol=0.1)


def test_tiff(mapped, tmp_path):
    export_run(mapped, tmp_path / "out.TIFF")
    with tifffile.TiffFile(tmp_path / "out.TIFF") as tiff:
        thickness, std, flags = (series.asarray() for series in tiff.series)
        assert [part["name"] for part in tiff.shaped_metadata] == [
            "thickness_um",
            "std_um",
            "flags",
        ]
        assert "SIMULATED" in tiff.pages[0].description
        assert tiff.pages[0].resolution == (100, 100)
    assert thickness.dtype == np.float32
    assert thickness[0, [0, 23]] == pytest.approx([50, 80], abs=0.01)
    assert np.isnan([thickness[2, 3], std[2, 3]]).all()
    assert flags[2, 3] == Flag.SATURATED
    np.testing.assert_array_equal(np.asarray(Image.open(tmp_path / "out.TIFF")), thickness)


def test_a_run_without_thickness_gives_its_waves(phases_only, tmp_path):
    last = csv_rows(phases_only, tmp_path)[-1]
    assert (last["frequency_hz"], last["amplitude"]) == ("9.1", "7")
    assert float(last["phase_deg"]) == pytest.approx(paint_phase(9.1, 80e-6), abs=1e-4)
    relative = phases_only.noting(phase_reference="relative")
    assert "relative_phase_deg" in csv_rows(relative, tmp_path)[0]
    export_run(phases_only, tmp_path / "out.tif")
    assert tifffile.imread(tmp_path / "out.tif")[3, 0, 23] == pytest.approx(
        float(last["phase_deg"])
    )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["mapped", "tabled", "phases_only"])
def test_png_says_whether_it_is_simulated(request, name, tmp_path):
    export_run(request.getfixturevalue(name), tmp_path / "out.png")
    with Image.open(tmp_path / "out.png") as image:
        assert ("SIMULATED" in image.info["Title"]) == (name != "tabled")


def test_the_commands_refuse_before_they_write(phases_only, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    netcdf.save(phases_only, tmp_path / "run.nc")
    for name in ("old.csv", "old.html"):
        (tmp_path / name).write_bytes(b"keep")
    for command, message in (
        ("export run.nc -o old.csv", "--overwrite"),
        ("report run.nc -o old.html", "--overwrite"),
        ("export run.nc -o run.nc --overwrite", "is the run file"),
        ("export run.nc -o new.jpg", ".tif"),
        ("export run.nc -o new.csv --regions", "coatwave invert"),
        ("export old.csv -o new.csv", "not a run file"),
        ("report run.nc -o new.pdf", "browser"),
    ):
        result = cli(*command.split())
        assert result.exit_code == 2
        assert message in result.stderr
    assert not list(tmp_path.glob("*new*"))
    assert (tmp_path / "old.csv").read_bytes() == (tmp_path / "old.html").read_bytes() == b"keep"
    assert cli("export", "run.nc", "-o", "old.csv", "--overwrite").exit_code == 0
    assert (tmp_path / "old.csv").read_bytes().startswith(b"x,y,frequency_hz,phase_deg,")
