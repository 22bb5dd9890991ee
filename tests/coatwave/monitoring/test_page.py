import shutil
import time
from dataclasses import replace

import pytest

from tests.coatwave.monitoring.rigs import (
    ODD_NAME,
    TRIGGERED,
    UNEVEN,
    disk_trouble,
    fed_site,
    outcome,
    recipe_text,
    wait_for,
)
from tests.coatwave.outputs.test_layers import stack_with_a_thin_patch

sync_api = pytest.importorskip("playwright.sync_api")
expect = sync_api.expect
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser(missing_tool):
    path = shutil.which("chromium") or shutil.which("chromium-browser") or missing_tool("chromium")
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path)
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    page, errors = browser.new_page(viewport={"width": 1280, "height": 760}), []
    page.on("pageerror", lambda error: errors.append(error))
    yield page
    page.close()
    assert errors == []


def until(page, find):
    wait_for(lambda: page.wait_for_timeout(10) or find())


def test_the_page_follows_the_monitor_through_every_state(page, tmp_path):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    headline, value, no_map = (page.locator(name) for name in ("#headline", ".value", "#no-map"))
    with fed_site(tmp_path) as site:
        site.board.trigger("<b>7</b>")
        site.publish(60)
        page.goto(site.address)
        expect(headline).to_have_text("✓ PASS")
        expect(value).to_have_text("60.0")
        expect(page.locator(".region")).to_have_text(ODD_NAME)
        expect(page.locator("#part-id")).to_have_text("<b>7</b>")
        expect(page.locator("#simulated")).to_be_visible()
        expect(page.locator("#ticks")).to_contain_text("µm")
        assert page.locator("main img, b").count() == 0

        box = page.locator("#map").bounding_box()
        page.mouse.move(box["x"] + box["width"] * 10.5 / 32, box["y"] + box["height"] * 5.5 / 24)
        expect(page.locator("#pointer")).to_have_text("70.00 ± 0.50 µm at x 10, y 5")
        page.get_by_role("button", name="Phase").press("Enter")
        expect(page.locator("#pointer")).to_have_text("20.00 ° at x 10, y 5")

        site.publish(70)
        expect(headline).to_have_text("✕ FAIL")
        page.get_by_role("button", name="ALARM Acknowledge").click()
        expect(page.locator("#alarm-action")).to_have_text("Acknowledged")
        assert not site.board.latest()["alarm_pending"]

        site.publish(60, **UNEVEN)
        expect(page.locator("#detail")).to_contain_text("spots are too thin")
        expect(page.locator(".spots")).to_have_text("spots 41 to 79 · 25 % out")
        expect(page.locator(".remark")).to_contain_text("scatter 0.3 µm")
        site.publish(30, beyond="bare or thinner than 30 µm", judged=UNEVEN["judged"])
        expect(value).to_have_text("bare or thinner than 30 µm")

        site.publish(stale=True)
        expect(headline).to_have_text("⚠ STALE")
        expect(value).to_have_text("–")
        expect(no_map).to_be_visible()

        site.board.fail("The generator does not answer.", True)
        expect(page.locator("#detail")).to_have_text("The generator does not answer.")
        expect(page.locator("#danger")).to_be_visible()

        page.click("#start")
        until(page, lambda: site.board.running)
        site.connect()
        site.publish(61)
        expect(value).to_have_text("61.0")
        expect(no_map).to_be_hidden()
        page.click("#stop")
        until(page, lambda: not site.board.running)
        site.board.next_task(0)
        expect(headline).to_have_text("■ STOPPED")
        expect(page.locator("#source")).to_have_text("○ Source off")
    expect(headline).to_have_text("⚠ NO CONNECTION")
    assert all(url.startswith(site.address) for url in asked)


def scan(page, text, ending="Enter"):
    """As fast as a reader, however slow this PC is: each key brings its own time."""
    session, start = page.context.new_cdp_session(page), time.time()
    keys = [{"key": key, "text": key} for key in text]
    keys.append({"key": ending, "text": "\r" * (ending == "Enter")})
    for index, key in enumerate(keys):
        event = {"type": "keyDown", "timestamp": start + 0.005 * index}
        session.send("Input.dispatchKeyEvent", event | key)


def test_no_scan_is_lost_joined_or_taken_for_a_button(page, tmp_path):
    (tmp_path / "A.toml").write_text(recipe_text(), encoding="utf-8")
    with fed_site(tmp_path, more=TRIGGERED, jobs=tmp_path) as site:

        def measured():
            until(page, lambda: site.board.latest()["busy"])
            site.publish()
            return site.board.latest()["part_id"]

        page.goto(site.address)
        expect(page.locator("#headline")).to_have_text("READY")
        scan(page, "A-1")
        until(page, lambda: site.board.latest()["busy"])
        scan(page, "A-2")
        expect(page.locator("#unmeasured")).to_contain_text("A-2 was NOT measured")
        assert measured() == "A-1"
        expect(page.locator("#headline")).to_have_text("NOT MEASURED")
        page.click("#part")
        scan(page, "A-3")
        assert measured() == "A-3"
        expect(page.locator("#headline")).to_have_text("✓ PASS")

        page.click("#banner")
        scan(page, "A 4", "Tab")
        assert measured() == "A 4"
        page.get_by_role("button", name="Parts").click()
        for focused in ("#stop", "#job", "#since"):
            page.focus(focused)
            scan(page, f"A-2026{focused}")
            assert measured() == f"A-2026{focused}"
        assert (site.board.running, site.board.job.name) == (True, "line")
        assert page.input_value("#since") == ""

        page.fill("#part", "typed")
        page.click("#trigger")
        assert measured() == "typed"


def test_a_shift_on_an_upright_tablet(page, tmp_path):
    (tmp_path / "2-bonnet.toml").write_text(recipe_text(), encoding="utf-8")
    page.set_viewport_size({"width": 768, "height": 1024})
    with fed_site(tmp_path, more=TRIGGERED, jobs=tmp_path) as site:
        for part_id, micrometres in [("a", 59), ("b", 61), ("<i>c</i>", 72)]:
            site.board.trigger(part_id)
            site.publish(micrometres)
        site.board.acknowledge()
        page.goto(site.address)
        expect(page.locator("#headline")).to_have_text("✕ FAIL")
        for name in ("#stop", "#alarm", "#trigger", "#map", "article", "#open-check"):
            expect(page.locator(name)).to_be_in_viewport(ratio=0.99)
        assert page.locator("#stop").bounding_box()["height"] >= 44

        page.get_by_role("button", name="Parts").click()
        page.click("#today")
        expect(page.locator("#counts strong")).to_have_text(["3", "2", "1", "0", "0"])
        # The mean is 64, and the mean moving range 6.5.
        expect(page.locator("#capability td").nth(5)).to_have_text(f"{2 / 3 / (6.5 / 1.128):.2f}")
        page.get_by_role("cell", name="<i>c</i>").click()
        expect(page.locator("#kept-ticks")).to_contain_text("µm")
        page.locator("#kept [data-closes]").click()
        page.fill("#until", "2020-01-01")
        expect(page.locator("#no-parts")).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 768

        page.select_option("#job", "2-bonnet")
        expect(page.locator(".region")).to_have_text("all")
        expect(page.locator("#headline")).to_have_text("STARTING")


@pytest.fixture
def site(page, tmp_path):
    (tmp_path / "2-bonnet.toml").write_text(recipe_text(), encoding="utf-8")
    with fed_site(tmp_path, more=TRIGGERED, jobs=tmp_path) as site:
        page.goto(site.address)
        expect(page.locator("#headline")).to_have_text("READY")
        yield site


def test_every_screen_tells_of_an_unmeasured_part_until_it_is_measured(page, tmp_path):
    headline, notice = page.locator("#headline"), page.locator("#unmeasured")
    with fed_site(tmp_path) as site:
        page.goto(site.address)
        site.board.trigger("A")
        site.board.stop(patience=0)
        site.board.next_task(0)
        site.board.start()
        site.publish()
        expect(headline).to_have_text("NOT MEASURED")
        expect(notice).to_contain_text("A was NOT measured. The monitor was stopped.")
        site.measure("A", 60)
        expect(headline).to_have_text("✓ PASS")
        expect(notice).to_be_hidden()

        site.client.post("/api/trigger?part_id=B&job=9")
        site.measure("C", 60)
        expect(page.locator("#part-id")).to_have_text("C")
        expect(notice).to_contain_text("B was NOT measured")
        page.click("#dismiss")
        expect(notice).to_be_hidden()

        with disk_trouble(site.history, "locked"):
            site.publish()
            expect(page.locator("#history-fault")).to_contain_text("cannot be written")


def test_what_the_field_shows_is_stored_and_an_empty_one_fires_nothing(page, site):
    page.press("#part", "Enter")
    page.keyboard.type("LOT7-")
    page.wait_for_timeout(750)
    scan(page, "00042")
    until(page, lambda: site.board.latest()["busy"])
    site.publish()
    assert [site.board.latest()[key] for key in ("sequence", "part_id")] == [1, "LOT7-00042"]

    site.measure("x" * 150 + "-END", 60)
    expect(page.locator("#part-id")).to_contain_text("END")
    text, cell = (page.locator(name).bounding_box() for name in ("#part-id", "dd.part"))
    assert text["x"] < cell["x"]
    assert text["x"] + text["width"] == pytest.approx(cell["x"] + cell["width"], abs=1)


def test_an_arrow_key_changes_no_job_until_it_is_confirmed(page, site):
    expect(page.locator("#job option")).to_have_count(2)
    page.press("#job", "ArrowDown")
    expect(page.locator("#change-job")).to_be_visible()
    page.click("#banner")
    expect(page.locator("#job")).to_have_value("line")
    assert site.board.job.name == "line"
    page.press("#job", "ArrowDown")
    page.click("#change-job")
    until(page, lambda: site.board.job.name == "2-bonnet")


def test_a_part_is_looked_up_without_being_measured(page, site):
    site.measure("good", 60)
    site.measure("spotty", 60, **UNEVEN)
    site.check(drifted=True)
    site.measure("late", 60)
    site.board.choose_job("2")
    expect(page.locator("#last-check")).to_contain_text("Rig check failed")
    page.click("#list-doubtful")
    rows = page.locator("#parts tbody tr")
    expect(rows).to_contain_text(["spotty", "good"])
    expect(rows).to_have_count(2)
    for wanted in ("good", "spotty"):
        scan(page, wanted)
        expect(rows).to_have_count(1)
        expect(rows).to_contain_text([wanted])
    expect(rows).to_contain_text(["spots 41 and 79"])
    assert "search=spotty" in page.get_attribute("#csv", "href")
    assert site.history.last_issued == 3
    rows.click()
    expect(page.locator("#kept-outlines")).to_have_text(ODD_NAME)
    expect(page.locator("#kept-legend")).to_be_visible()
    expect(page.locator("#kept-doubt")).to_contain_text("before a failed check")


def test_stop_keeps_its_place_on_a_tablet(page, site):
    for width in (600, 768, 1024):
        page.set_viewport_size({"width": width, "height": 900})
        places = []
        for unknown, words in [(True, "unknown"), (False, "off")]:
            site.board.fail("The generator does not answer.", unknown)
            expect(page.locator("#source")).to_contain_text(words)
            places.append(page.locator("#stop").bounding_box())
        assert places[0] == places[1]


def test_several_layers_show_each_map_and_verdict_and_a_cross_section(page, tmp_path):
    layers, found = stack_with_a_thin_patch(), outcome()
    total = replace(layers[1], name="total", failing=None)
    readings = [
        replace(found.readings[0], region="all", layer=layer.name, thickness=thickness)
        for layer, thickness in zip([*layers, total], [60e-6, 30e-6, 60e-6], strict=True)
    ]
    maps = replace(found.maps, layers=[*layers, total])
    top = recipe_text().partition("[substrate]")[0].replace('"paint"', '"<b>top"')
    text = recipe_text().replace("min =", 'layer = "primer"\nmin =').replace('"paint"', '"primer"')
    region = '[[region]]\nname = "all"\nrectangle = [0, 0, 32, 24]'
    (tmp_path / "two.toml").write_text(top + text + region, "utf-8")
    with fed_site(tmp_path, jobs=tmp_path) as site:
        site.board.choose_job("two")
        site.connect()
        found = replace(found, readings=readings, maps=maps, alone="It has no id.")
        site.board.publish(site.board.next_task(0), found)
        page.goto(site.address)
        expect(page.locator("#layer-maps h3")).to_have_text(["<b>top✓ PASS", "primer✕ FAIL"])
        expect(page.locator("#section-title")).to_contain_text("at y 18")
        expect(page.locator("#alone")).to_have_text("Measured alone. It has no id.")
        box = page.locator("#layer-1-map").bounding_box()
        page.mouse.click(box["x"] + 9, box["y"] + box["height"] * 5.5 / 24)
        expect(page.locator("#section-title")).to_contain_text("at y 5")
        site.board.stop(0)
        expect(page.locator("#layer-maps h3")).to_have_text(["<b>top", "primer"])
        expect(page.locator("#section-title")).to_have_text("No current map")
        page.get_by_role("button", name="Thickness").click()
        expect(page.locator("#live-map")).to_be_visible()
