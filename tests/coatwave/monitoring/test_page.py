import shutil

import pytest

from tests.coatwave.monitoring.rigs import ODD_NAME, fed_site, wait_for

sync_api = pytest.importorskip("playwright.sync_api")
expect = sync_api.expect
expect.set_options(timeout=30_000)


@pytest.fixture
def page(missing_tool):
    path = shutil.which("chromium") or shutil.which("chromium-browser") or missing_tool("chromium")
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path)
        yield browser.new_page(viewport={"width": 1280, "height": 760})
        browser.close()


def test_the_page_follows_the_monitor_through_every_state(page, tmp_path):
    errors, asked = [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: asked.append(request.url))
    headline, value, no_map = (page.locator(name) for name in ("#headline", ".value", "#no-map"))
    with fed_site(tmp_path) as site:
        site.publish(60, part_id="<b>7</b>")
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
        expect(page.locator("#alarm")).to_have_text("⚠ ALARM")

        site.publish(lasts=-1)
        expect(headline).to_have_text("⚠ STALE")
        expect(value).to_have_text("–")
        expect(no_map).to_be_visible()

        site.board.fail("The generator does not answer.", True)
        expect(page.locator("#detail")).to_have_text("The generator does not answer.")
        expect(page.locator("#danger")).to_be_visible()

        page.click("#start")
        wait_for(lambda: page.wait_for_timeout(10) or site.board.running)
        site.board.connected((24, 32))
        site.board.begin(600, 0)
        site.publish(61)
        expect(value).to_have_text("61.0")
        expect(no_map).to_be_hidden()
        page.click("#stop")
        wait_for(lambda: page.wait_for_timeout(10) or not site.board.running)
        site.board.settle()
        expect(headline).to_have_text("■ STOPPED")
        expect(page.locator("#source")).to_have_text("○ Source off")
    expect(headline).to_have_text("⚠ NO CONNECTION")
    assert errors == []
    assert all(url.startswith(site.address) for url in asked)
