"""The `car` example after each coat: the how-to page, and a small version of the benchmark."""

import shlex

import numpy as np
import pytest
import tomlkit
import xarray as xr

import coatwave
from benchmarks import coat_by_coat
from coatwave.calibration import workflow
from coatwave.calibration.validation import Validation
from tests.coatwave.calibration.conftest import no_plot  # noqa: F401
from tests.coatwave.recipes import cli
from tests.test_docs import NUMBER, ROOT, blocks

pytestmark = pytest.mark.usefixtures("no_plot")


def test_the_how_to_page_runs_and_gives_every_layer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, printed = ROOT / "docs/how-to/coat-by-coat.md", ""
    for command in "".join(blocks(page, "sh")).splitlines():
        result = cli(*shlex.split(command)[1:])
        assert result.exit_code == 0, f"{command}\n{result.stderr}"
        printed += result.stdout
        if "init" in command:  # a smaller image and a shorter sweep, so the figures differ
            tables = tomlkit.parse((tmp_path / "recipe.toml").read_text(encoding="utf-8"))
            tables["sweep"].update(coat_by_coat.SHORT_SWEEP)
            tables["dry_run"]["size"] = [72, 48]
            (tmp_path / "recipe.toml").write_text(tomlkit.dumps(tables), encoding="utf-8")
    words = [NUMBER.sub("#", line).split() for line in printed.splitlines()]
    for line in "".join(blocks(page, "text")).splitlines():
        assert NUMBER.sub("#", line).split() in words, f"{line}\nis not in\n{printed}"

    names = {"coatwave": coatwave}
    exec(blocks(page, "python")[0], names)
    for run in (xr.load_dataset("4.nc"), names["runs"][-1]):
        true = run.true_thickness.where(run.layer_flags == 0).mean(["y", "x"]).values
        readings = coatwave.readings(run)[:-1]
        assert [reading.flags for reading in readings] == [0] * 4
        assert [reading.thickness for reading in readings] == pytest.approx(true, abs=1.5e-6)


def test_new_parts_are_within_the_targets_and_a_thin_patch_fails_its_layer(tmp_path, monkeypatch):
    # The test of a calibration takes as long as all the rest, and the page above covers it.
    monkeypatch.setattr(workflow, "validate", lambda *arguments: Validation(True, [], []))
    periods = [2 * count for count in coat_by_coat.SHORT_SWEEP["periods"]]
    shop = coat_by_coat.Shop(tmp_path, 0, coat_by_coat.SHORT_SWEEP | {"periods": periods})
    shop.calibrate()

    parts = coat_by_coat.new_parts(shop, 2)
    assert not parts.flagged.any()
    assert parts.rms.max() < coat_by_coat.MOST_RMS
    assert parts.std.max() < coat_by_coat.MOST_STD
    assert np.abs(parts.error / parts.std).max() < 3

    result = shop.result(coat_by_coat.patched_part(shop, (96, 72)))
    assert [reading.layer for reading in result.readings if reading.verdict == "fail"] == ["primer"]
    distance, share = coat_by_coat.failing_place(result)
    assert distance < 1.5
    assert share < 1.5
