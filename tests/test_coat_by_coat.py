"""The `car` example after each coat: the how-to page, and a small version of the benchmark."""

import shlex

import numpy as np
import pytest
import tomlkit
import xarray as xr

import coatwave
from benchmarks import coat_by_coat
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


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    shop = coat_by_coat.Shop(tmp_path_factory.mktemp("shop"), 0, coat_by_coat.SHORT_SWEEP)
    shop.calibrate(panels=6)
    return shop


def test_each_layer_of_new_parts_is_within_the_targets(shop):
    parts = coat_by_coat.new_parts(shop, 3)
    assert not parts.flagged.any()
    assert np.sqrt(np.mean(parts.error**2)) < coat_by_coat.MOST_RMS  # too few for each layer
    assert parts.std.max() < coat_by_coat.MOST_STD
    assert np.abs(parts.error / parts.std).max() < 3


def test_a_thin_patch_in_the_primer_fails_only_the_primer_and_only_there(shop):
    result = shop.result(coat_by_coat.patched_part(shop, (96, 72)))
    assert [reading.layer for reading in result.readings if reading.verdict == "fail"] == ["primer"]
    distance, share = coat_by_coat.failing_place(result)
    assert distance < 1.5
    assert 0.5 < share < 1.5
