import pytest

import coatwave
from coatwave.examples import example_text
from coatwave.run import netcdf
from tests.coatwave.setup.conftest import PATIENCE

sync_api = pytest.importorskip("playwright.sync_api")
expect = sync_api.expect

ODD_NAME = "<img src=x> & co"
PATIENCE_MS = 1000 * PATIENCE
WIDTH, HEIGHT = 40, 32


def test_from_the_recipe_of_init_to_a_verdict_and_saved_files(browser, start, tmp_path):
    recipe, text = tmp_path / "recipe.toml", example_text("paint-on-steel").split("[dry_run]")[0]
    text += '\n[[region]]\nname = "far"\nrectangle = [140, 108, 10, 8]\n'
    recipe.write_text(f'{text}[dry_run]\nsize = [{WIDTH}, {HEIGHT}]\npart = "even"\n', "utf-8")
    site, page, errors, asked = start(recipe), browser.new_page(), [], []
    page.set_default_timeout(PATIENCE_MS)
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: asked.append(request.url))

    def shows(selector, words):
        expect(page.locator(selector)).to_contain_text(words, timeout=PATIENCE_MS)

    def at(x, y):
        box = page.locator("#map").bounding_box()
        zoom = box["width"] / WIDTH
        return box["x"] + (x + 0.5) * zoom, box["y"] + (y + 0.5) * zoom

    def drag(start, end, numbers):
        page.mouse.move(*at(*start))
        page.mouse.down()
        page.mouse.move(*at(*end), steps=2)
        page.mouse.up()
        expect(page.locator(".region input").last).to_have_value(numbers, timeout=PATIENCE_MS)

    page.goto(site.address)
    shows("#ticks", "°C")
    shows("#source", "Source off")
    page.mouse.click(*at(5, 10))
    page.mouse.click(*at(30, 10))
    page.fill("#length", "12,5")
    page.keyboard.press("Enter")
    shows("#pixel-size", "500 µm")

    page.click("text=Next: regions")
    page.get_by_role("button", name="Move it in").click()
    shows("#outlines", "far")
    expect(page.get_by_role("button", name="Move it in").first).to_be_hidden(timeout=PATIENCE_MS)
    drag((2, 2), (11, 9), "2, 2, 10, 8")
    drag((6, 6), (9, 8), "5, 4, 10, 8")
    drag((14, 11), (20, 15), "5, 4, 16, 12")
    page.get_by_label("Name").last.fill(ODD_NAME)
    page.keyboard.press("Enter")
    shows("#outlines", ODD_NAME)

    page.click("text=Next: test")
    page.click("#test")
    shows("#findings", "mK in a pixel and frame")
    shows("#ticks", "%")
    page.uncheck("[name=frequencies]")
    page.click("#accept")
    shows("#camera", "87 frames/s")
    page.click("#undo")
    shows("#camera", "100 frames/s")
    shows("#accept", "Use the ticked")
    page.click("#accept")
    shows("#camera", "87 frames/s")

    page.click("text=Next: measure")
    page.click("#reference")
    shows("#reference-state", "Taken")
    page.get_by_label("Maximum").fill("45")
    page.get_by_label("Part id").fill("P-17")
    page.get_by_label("Operator").fill("Ana")
    page.click("#part")
    shows("#verdict", "FAIL")
    shows("#readings", ODD_NAME)
    shows("#ticks", "µm")
    shows("#readings", "scatter ± 0.")
    shows("#key", "Outside the tolerance")
    shows("#key", "No reliable thickness")

    page.click("text=Next: save")
    shows("#changes", "+rectangle = [30, 24, 10, 8]")
    assert "30, 24" not in recipe.read_text("utf-8")
    page.click("#save")
    shows("#save-state", "nothing left")
    page.click("#finish")
    shows("#error", "has ended")

    assert errors == [] and page.locator("main img").count() == 0
    assert all(url.startswith(site.address) for url in asked)
    tables = coatwave.load_recipe(recipe).tables
    assert (tables.region[1].name, tables.tolerance[0].max) == (ODD_NAME, 45e-6)
    stated = netcdf.load(tmp_path / "recipe-simulated-run.nc").provenance
    assert (stated.part_id, stated.batch, stated.operator) == ("P-17", None, "Ana")
    assert {path.name for path in tmp_path.glob("recipe*")} == {
        "recipe.toml",
        "recipe-simulated-reference.nc",
        "recipe-simulated-run.nc",
    }
    page.close()
