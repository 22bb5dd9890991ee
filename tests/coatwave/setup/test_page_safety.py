"""What the page says about the source, and how it stops it, against the simulated lamp itself."""

import pytest

from tests.coatwave.setup.conftest import wait_for
from tests.coatwave.setup.test_rig import SLOW, files

expect = pytest.importorskip("playwright.sync_api").expect


def test_the_page_never_says_off_while_the_lamp_is_lit(page, lab, start):
    bench = lab(sweep=SLOW)
    site, lamp = start(*files(bench)), bench.wired.bench
    page.goto(site.address)
    expect(page.locator("#aim-advice")).to_contain_text("The source is off")
    page.click("text=4 Measure")
    page.dblclick("#reference")
    assert "off" not in page.inner_text("#source")
    expect(page.locator("#source")).to_contain_text("ON")
    wait_for(lambda: lamp.lit)
    assert page.is_hidden("#error")  # the second click was not sent
    for step in page.locator("#steps button").all():
        step.click()
        assert " off" not in page.inner_text("body")
    page.click("text=1 Aim")
    expect(page.locator("#aim-advice")).to_contain_text("The source is ON")
    page.goto("about:blank")
    assert "was closed" in site.until(lambda state: not state["job"])["error"]
    assert not lamp.lit

    page.goto(site.address)
    expect(page.locator("#source")).to_contain_text("Source off")
    page.route("**/api/state*", lambda route: route.abort())
    expect(page.locator("#source")).to_contain_text("unknown")
    assert "source is off" not in page.inner_text("body")


def test_escape_stops_a_start_that_is_still_on_its_way(page, lab, start):
    bench, held = lab(sweep=SLOW), []
    site, lamp = start(*files(bench)), bench.wired.bench
    page.goto(site.address)
    page.click("text=4 Measure")
    page.route("**/api/reference", lambda route: held.append(route), times=1)
    page.click("#reference")
    with page.expect_response("**/api/stop*"):
        page.keyboard.press("Escape")
    with page.expect_response("**/api/reference") as answer:
        held[0].continue_()
    assert answer.value.status == 409
    expect(page.locator("#source")).to_contain_text("Source off")
    assert lamp.highest_voltage <= 0

    with page.expect_response("**/api/reference") as answer:
        page.click("#reference")
    page.keyboard.press("Escape")
    assert answer.value.status == 200
    assert "pressed Stop" in site.until(lambda state: not state["job"])["error"]
    assert not lamp.lit
