"""What a reader of the printed report must not miss or misread."""

import io
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from pypdf import PdfReader

from coatwave import Flag
from coatwave.analysis.maps import analyse
from coatwave.config.recipe import Recipe
from coatwave.measuring import dry_runs, referencing, sweeping
from coatwave.outputs.bare_spots import bare_spots
from coatwave.outputs.numbers import reading_text
from coatwave.outputs.report import report_page
from coatwave.outputs.report_tables import readings_section
from coatwave.run import Reading, Verdict
from tests.coatwave.recipes import PAINT, small_recipe

SHAPE = (48, 64)
CENTRES = [(12, 12), (50, 14), (30, 36)]  # x, y
PART_ID = 'Tür "17" </style>\\ a'


@pytest.fixture(scope="module")
def spotted(tmp_path_factory):
    """Three bare spots and a thick one, on the simulated rig."""
    recipe = small_recipe(more='[[tolerance]]\nmin = "50 um"\nmax = "70 um"', size=SHAPE[::-1])
    stage, (y, x) = dry_runs.rehearsal(recipe), np.indices(SHAPE)
    thickness = np.where(np.hypot(x - 52, y - 38) < 5, 260e-6, 60e-6)
    for radius, (across, down) in zip((6, 5, 4), CENTRES, strict=True):
        thickness[np.hypot(x - across, y - down) < radius] = 0
    stage.place_reference()
    options = sweeping.Options(referencing.reference(recipe, stage.rig), part_id=PART_ID)
    path = tmp_path_factory.mktemp("spotted") / "run.nc"
    return sweeping.sweep(recipe, stage.place_part(thickness[None]), path, options)


@pytest.mark.parametrize("tolerance", [None, "", '[[tolerance]]\nmin = "40 um"\nrule = "mean"'])
def test_each_bare_spot_is_found_whatever_the_rule(spotted, tolerance):
    run = spotted if tolerance is None else analyse(Recipe.from_text(PAINT + tolerance), spotted)
    left = np.indices(SHAPE)[1] < 40
    spots = bare_spots(run, {"left": left, "right": ~left})
    np.testing.assert_allclose([(spot.x, spot.y) for spot in spots], CENTRES, atol=1)
    assert [spot.regions for spot in spots] == [("left",), ("right",), ("left",)]
    assert tolerance == "" or all(spot.is_sure for spot in spots)
    assert len(bare_spots(run, {"right": ~left})) == 1


def test_a_dead_pixel_or_an_uneven_coat_is_no_bare_spot(mapped):
    assert bare_spots(mapped, {"all": np.ones(mapped.shape, bool)}) == []


def test_the_printed_sheets(spotted, missing_tool):
    chromium = shutil.which("chromium") or missing_tool("chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.set_content(report_page(spotted, "run.nc"))
        printed = PdfReader(io.BytesIO(page.pdf(format="A4")))
    sheets = [re.sub(r"\s", "", sheet.extract_text()) for sheet in printed.pages]
    assert len(sheets) > 2 and all(PART_ID.replace(" ", "") in sheet for sheet in sheets)
    assert "3barespots" in sheets[0]
    places = [tuple(map(float, xy)) for xy in re.findall(r"B\datx([\d.]+),y([\d.]+)", sheets[0])]
    np.testing.assert_allclose(places, np.add(CENTRES, 0.5), atol=1)  # a pixel is 1 mm


def test_a_pass_does_not_contradict_the_rule_below_it():
    reading = Reading("all", "paint", 60e-6, 3e-6, 3e-6, Flag(0), 1.0, 50e-6, 70e-6, spot=5)
    reading = replace(reading, share_outside=0.33, judged=Verdict.PASS)

    def text(reading):
        return "".join(part.source for part in readings_section([reading], True))

    assert "clearly outside: under 20 %" in text(reading) and "a fifth" in text(reading)
    by_mean = text(replace(reading, rule="mean"))
    assert "does not judge" in by_mean and "a fifth" not in by_mean
    assert "under 20 %" not in text(replace(reading, judged=Verdict.FAIL))


def test_a_reading_shows_its_scatter_under_a_wide_uncertainty():
    reading = Reading("all", "paint", 80.234e-6, np.hypot(14e-6, 0.04e-6), 14e-6, Flag(0), 1.0)
    assert reading_text(reading) == "80.23 ± 14.00"
