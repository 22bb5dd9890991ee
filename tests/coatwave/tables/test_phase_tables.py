import math

import numpy as np
import pytest
import xarray as xr

from coatwave import load_recipe
from coatwave.analysis.stored import invert_files
from coatwave.cli.conventions import chosen_convention
from coatwave.run.dataset import to_dataset
from coatwave.tables.phases import Convention, load_phase_images, load_phases
from tests.coatwave.phases import write_irbis
from tests.coatwave.tables.saving import EXPORTS

HEADING = "sample,frequency_hz,phase_deg,phase_std_deg"


@pytest.fixture
def load(tmp_path):
    def from_lines(*lines, **convention):
        (tmp_path / "phases.csv").write_text("\n".join(lines), encoding="utf-8")
        return load_phases(tmp_path / "phases.csv", Convention(**convention))

    return from_lines


def degrees(variable):
    return np.degrees(variable).squeeze()


def test_samples_are_pixels_whatever_the_order_of_rows(load):
    rows = ["P10,2,20,0.1", "P2,1,31,0.1", "P2,2,21.1,0.2", "P2,2,20.9,0.2"]
    run = load(HEADING, *rows)
    xr.testing.assert_identical(to_dataset(run), to_dataset(load(HEADING, *rows[::-1])))
    assert list(run.samples) == ["P2", "P10"]
    np.testing.assert_allclose(degrees(run.phase), [[31, np.nan], [21, 20]], 1e-6)
    np.testing.assert_allclose(degrees(run.phase_std), [[0.1, np.nan], [0.2 / 2**0.5, 0.1]], 1e-6)


def test_repeats_are_weighted_and_averaged_across_the_seam(load):
    assert degrees(load(HEADING, "A,1,10,1", "A,1,11,2").phase) == pytest.approx(10.2, abs=1e-3)
    assert abs(degrees(load(HEADING, "A,1,179,1", "A,1,-179,1").phase)) == pytest.approx(180)


def test_repeats_that_disagree_widen_the_uncertainty(load, caplog):
    run = load(HEADING, "A,1,10,0.1", "A,1,14,0.1")
    assert degrees(run.phase_std) == pytest.approx(2, rel=1e-4)
    assert "lines 2 and 3" in caplog.text


@pytest.mark.parametrize(
    ("heading", "value", "convention"),
    [
        ("phase", 30, {}),
        ("phase_rad", math.pi / 6, {}),
        ("phase", -30, {"lag_positive": True}),
        ("phase", 345, {"includes_45": True}),
        ("phase", math.pi / 12, {"lag_positive": True, "includes_45": True, "radians": True}),
    ],
)
def test_conventions(load, heading, value, convention):
    run = load(f"frequency,{heading}", f"1,{value}", **convention)
    assert degrees(run.phase) == pytest.approx(30)
    assert Convention.of(run) == Convention(**convention)
    assert not run.provenance.noise_is_known


def test_the_option_fills_in_uncertainties_and_gaps_are_told(load, caplog):
    run = load(HEADING, "A,1,30,0.1", "A,2,20,", "A,3,n/a,", phase_std=math.radians(0.4))
    np.testing.assert_allclose(degrees(run.phase_std), [0.1, 0.4], 1e-6)
    assert run.provenance.noise_is_known
    assert "line 4" in caplog.text


@pytest.mark.parametrize(
    ("row", "convention", "message"),
    [
        ("A,2,0.5,0.1", {"radians": True}, "--radians contradicts the unit of 'phase_deg'"),
        ("A,0,30,0.1", {}, "line 3.*is not a frequency"),
        ("A,2,30,0", {}, "line 3.*is not an uncertainty"),
        ("A,2,30,", {}, "line 3.*--phase-std"),
        (",2,30,0.1", {}, "line 3.*names no sample"),
        ("A,2,36782,0.1", {}, "line 3.*decimal mark"),
    ],
)
def test_bad_rows(load, row, convention, message):
    with pytest.raises(ValueError, match=message):
        load(HEADING, "A,1,30,0.1", row, **convention)


@pytest.mark.parametrize(
    ("name", "microns"),
    [
        ("two-blocks.csv", [60.0, 63.3]),
        ("phase-error.csv", [60.0]),
        ("origin.dat", [60.0]),
        ("sweeper.csv", [60.0]),
    ],
)
def test_exports_give_their_thickness(name, microns):
    run = invert_files(load_recipe(EXPORTS / "recipe.toml"), [EXPORTS / name], Convention(), None)
    assert to_dataset(run).thickness.values.ravel() * 1e6 == pytest.approx(microns, abs=0.1)


def test_phase_std_option():
    for text in ("0.2", "0,2°", "0.2 deg", "3.4907mrad"):
        std = chosen_convention(False, False, False, text).phase_std
        assert std == pytest.approx(math.radians(0.2), rel=1e-4)
    for text, radians in (("0", False), ("-1", False), ("nan", False), ("2um", False), ("1", True)):
        with pytest.raises(ValueError, match="--phase-std"):
            chosen_convention(False, False, radians, text)


def test_images_must_belong_together(tmp_path):
    one = write_irbis(tmp_path / "a.txt", 1.1, np.full((4, 5), 0.5))
    other = write_irbis(tmp_path / "b.txt", 2.3, np.full((4, 6), 0.5))
    for paths, message in (([one, one], "same frequency"), ([one, other], "different sizes")):
        with pytest.raises(ValueError, match=message):
            load_phase_images(paths, Convention())
    with pytest.raises(ValueError, match="Drop --radians"):
        load_phases(one, Convention(radians=True))


def test_a_real_irbis_image(samples):
    run = load_phases(samples / "irbis-phase-7.547Hz.txt", Convention(lag_positive=True))
    assert run.phase.shape == (1, 164, 1280)
    assert run.frequencies.tolist() == [7.547]
    assert degrees(run.phase)[0, :2] == pytest.approx([41.796, -163.132])


def test_a_column_headed_lag_asks_for_its_sign(tmp_path):
    path = tmp_path / "lag.csv"
    path.write_text("Frequency [Hz],Phase lag (°)\n1,30\n", encoding="utf-8")
    with pytest.raises(ValueError, match="--lag-positive"):
        load_phases(path, Convention())
    assert load_phases(path, Convention(lag_positive=True)).phase.item() == pytest.approx(
        -math.pi / 6
    )
