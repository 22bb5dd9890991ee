import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from coatwave import Flag, dry_run
from coatwave.analysis.maps import analyse
from coatwave.analysis.observations import under_recipe
from coatwave.config.recipe import Recipe
from coatwave.outputs.flag_key import FLAG_KEY, draw_flags
from coatwave.outputs.phase_fits import phase_fit
from coatwave.outputs.report import report_page
from coatwave.run import netcdf
from tests.coatwave.phases import FREQUENCIES, paint_phase
from tests.coatwave.recipes import PAINT, cli, small_recipe


def words(run):
    return re.sub(r'src="data:[^"]*"', "", report_page(run, "run.nc"))


def test_the_page_in_a_browser(mapped, tmp_path, missing_tool):
    chromium = shutil.which("chromium") or missing_tool("chromium")
    from playwright.sync_api import sync_playwright

    netcdf.save(mapped, tmp_path / "run.nc")
    assert cli("report", tmp_path / "run.nc", "-o", tmp_path / "report.html").exit_code == 0
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page.url]
        assert page.locator("script, i, a, link").count() == 0
        assert page.inner_text(".verdict strong") == "FAIL"
        cells = page.locator("tbody tr").first.locator("td").all_inner_texts()
        assert cells[1:3] == ["<script>alert(1)</script>", "+$x^$"]
        assert float(cells[3].split()[0]) == pytest.approx(50, abs=0.01)
        for expected in (
            "SIMULATED",
            "Cam <i>7</i>",
            "4321",
            "too bright for the camera",
            "not calibrated",
        ):
            assert expected in page.inner_text("body")
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 5
        page.emulate_media(media="print")
        page.set_viewport_size({"width": 688, "height": 1000})  # A4 less its margins
        assert page.evaluate("document.documentElement.scrollWidth") <= 688


def test_layers_that_blur_leave_the_total(two_layers):
    page = words(two_layers)
    assert "<h2>Thickness: total</h2>" in page
    assert "<h2>Thickness: top, paint</h2><p>Too few pixels are valid" in page
    assert page.count('class="flagged"') == 2


def test_a_table_lists_its_samples(tabled):
    page = words(tabled)
    assert all(text in page for text in ("@$a^$ 右", "phases.csv", "estimated", "poor_fit"))
    assert "SIMULATED" not in page


def test_nothing_sound(phases_only):
    dark = replace(phases_only, rows=phases_only.rows[:1]).noting(complete=False)
    page = words(analyse(Recipe.from_text(PAINT), dark.with_waves(phase=dark.phase * np.nan)))
    assert all(text in page for text in ("No valid result", "no signal to fit", "interrupted"))


@pytest.mark.parametrize(
    ("attributes", "reason"),
    [({"complete": 0}, "--resume"), ({"phase_reference": "relative"}, "zero is arbitrary")],
)
def test_phases_without_thickness(phases_only, attributes, reason):
    page = words(replace(phases_only, rows=phases_only.rows[:1]).noting(**attributes))
    assert all(text in page for text in ("No thickness", reason, "Phase map at 1.1 Hz"))


def test_a_calibrated_run_under_a_beam(tmp_path):
    calibration = (
        '[calibration]\ndate = "2031-02-03"\nsamples = ["P1"]\nproperties = ["paint.diffusivity"]\n'
        'covariance = [[4e-4]]\nranges = [["30 um", "90 um"]]'
    )
    recipe = small_recipe(stack=f'beam_radius = "3 mm"\n{PAINT}', more=calibration)
    dry_run(recipe, tmp_path / "run.nc")
    run = netcdf.load(tmp_path / "run.nc")
    page = words(run)
    assert all(text in page for text in ("0.12 ± 0.0024", "paint 30 to 90 µm"))
    assert "Against the simulated truth" in page
    fit = phase_fit(run, under_recipe(recipe, run)[1], run.result.flags == 0)
    assert (np.abs(fit.residual) < 4 * fit.std).all()


def test_an_uneven_coat_leaves_no_residual_but_an_offset_does(mapped):
    observed = under_recipe(Recipe.from_text(PAINT), mapped)[1]
    lower_half = np.indices((16, 24))[0] >= 8
    fit = phase_fit(mapped, observed, lower_half)
    mean = paint_phase(FREQUENCIES, np.array([50e-6, 80e-6])).mean(axis=1)
    np.testing.assert_allclose(np.degrees(fit.measured), mean, atol=1e-3)
    np.testing.assert_allclose(fit.residual, 0, atol=1e-4)
    shifted = phase_fit(mapped.with_waves(phase=mapped.phase + 0.01), observed, lower_half)
    np.testing.assert_allclose(shifted.residual, 0.01, atol=1e-4)


def test_every_flag_has_its_own_colour_and_entry(phases_only):
    assert set(FLAG_KEY) == set(Flag)
    axes = Figure().subplots()
    draw_flags(axes, phases_only, np.array([[0, *Flag]]))
    assert len(np.unique(axes.images[0].get_array().data[0], axis=0)) == len(Flag) + 1
    names = {text.get_text().split()[0] for text in axes.get_legend().get_texts()}
    assert names == {"valid", *(flag.name.lower() for flag in Flag)}
