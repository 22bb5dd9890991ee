"""Editing on the page and in a text editor at once, in a browser."""

import tomllib

import pytest

from tests.coatwave.recipes import recipe_text
from tests.coatwave.setup.test_merging import STACK

expect = pytest.importorskip("playwright.sync_api").expect

WIDTH = 40
TABLES = """\
# by the hinge
[[region]]
name = "door"
rectangle = [2, 2, 10, 8]

# under the aerial
[[region]]
name = "roof"
rectangle = [20, 2, 10, 8]

[[tolerance]]
layer = "total"
region = "door"
min = "50 um"
max = "70 um"
"""


class Operator:
    """Has the page and the recipe's file open."""

    def __init__(self, page, path):
        self.page, self.path = page, path

    def by_hand(self, old, new):
        text = self.path.read_text("utf-8")
        assert old in text
        self.path.write_text(text.replace(old, new), "utf-8")

    def at(self, x, y):
        box = self.page.locator("#map").bounding_box()
        zoom = box["width"] / WIDTH
        return box["x"] + (x + 0.5) * zoom, box["y"] + (y + 0.5) * zoom

    def drag(self, start, end):
        self.page.mouse.move(*self.at(*start))
        self.page.mouse.down()
        self.page.mouse.move(*self.at(*end), steps=2)
        self.page.mouse.up()

    def saved(self):
        self.page.click("#save-step")
        expect(self.page.locator("#save")).to_be_enabled()
        self.page.click("#save")
        expect(self.page.locator("#save-state")).to_contain_text("nothing left")
        return tomllib.loads(self.path.read_text("utf-8"))


@pytest.fixture
def user(page, start, tmp_path):
    path = tmp_path / "recipe.toml"
    path.write_text(recipe_text(more=TABLES, stack=STACK, size=(WIDTH, 32)), "utf-8")
    page.goto(start(path).address)
    expect(page.locator("#outlines")).to_contain_text("roof")
    return Operator(page, path)


def test_limits_from_both_sides_are_merged_or_asked_about(page, user):
    page.click("text=4 Measure")
    least, most = page.get_by_label("Minimum").last, page.get_by_label("Maximum").last
    user.by_hand('"70 um"', '"71 um"')  # with no change waiting on the page
    expect(most).to_have_value("71")
    least.fill("55")
    page.click("#save-step")
    expect(page.locator("#changes")).to_contain_text('+min = "55 um"')
    user.by_hand('"71 um"', '"75 um"')
    user.by_hand("[[tolerance]]", '[[tolerance]]\nlayer = "top"\nmin = "20 um"\n\n[[tolerance]]')
    expect(page.locator(".tolerance")).to_have_count(2)
    added, own = user.saved()["tolerance"]
    assert (added["min"], own["min"], own["max"]) == ("20 um", "55 um", "75 um")

    page.click("text=4 Measure")
    most.fill("80")
    user.by_hand('"75 um"', '"76 um"')  # while the field still holds what was typed
    expect(page.locator("#notes")).to_contain_text("edited outside")
    most.press("Enter")
    expect(page.locator("#tolerances")).to_contain_text("changed to “76” while you typed “80”")
    page.click("text=Use “80”")
    expect(page.locator("#undo")).to_be_enabled()
    user.by_hand('"76 um"', '"90 um"')
    expect(page.locator("#conflict .page")).to_contain_text('max = "80 um"')
    expect(page.locator("#conflict .file")).to_contain_text('max = "90 um"')
    expect(page.locator("#reference")).to_be_disabled()
    page.click("text=Keep the page's")
    assert user.saved()["tolerance"][1]["max"] == "80 um"

    user.by_hand('"80 um"', "80 um")
    line = user.path.read_text("utf-8").splitlines().index("max = 80 um") + 1
    expect(page.locator("#unreadable")).to_contain_text(f"line {line}:")


def test_tolerances_are_added_chosen_and_removed(page, user):
    page.click("text=4 Measure")
    first, second = (page.locator(".tolerance").nth(index) for index in (0, 1))
    expect(first.locator("option:checked").first).to_have_text("Total of all layers")
    first.get_by_label("Minimum").fill("80")  # above max, until that is typed too
    page.click("#save-step")
    expect(page.locator("#save-state")).to_contain_text("has not been accepted")
    page.click("text=4 Measure")
    page.click("#reference")
    expect(page.locator("#error")).to_contain_text("Nothing was started")
    first.get_by_label("Maximum").fill("100")

    page.click("#add-tolerance")
    second.get_by_label("Layer").select_option("top")
    second.get_by_label("Region").select_option(label="roof")
    second.get_by_label("Rule").select_option("80/20")
    second.get_by_label("Minimum").fill("30")
    page.keyboard.press("Tab")
    expect(page.locator("#undo")).to_contain_text("adding a tolerance")
    page.keyboard.type("45,5")
    page.click("#save-step")
    expect(page.locator("#changes")).to_contain_text("45.5 um")
    assert user.saved()["tolerance"] == [
        {"layer": "total", "region": "door", "min": "80 um", "max": "100 um"},
        {"layer": "top", "region": "roof", "min": "30 um", "max": "45.5 um", "rule": "80/20"},
    ]
    page.click("text=4 Measure")
    first.get_by_label("Remove this tolerance").click()
    assert [one["layer"] for one in user.saved()["tolerance"]] == ["top"]


def test_regions_keep_their_identity(page, user):
    page.click("text=2 Regions")
    names, numbers = page.get_by_label("Name"), page.get_by_label("x, y, width, height")
    names.first.fill("flap")
    page.keyboard.press("Tab")
    expect(page.locator("#outlines")).to_contain_text("flap")
    expect(numbers.first).to_be_focused()
    names.first.fill("lid")
    user.drag((6, 6), (7, 9))  # without Enter
    expect(numbers.first).to_have_value("3, 5, 10, 8")
    user.drag((25, 6), (25, 8))
    expect(numbers.last).to_have_value("20, 4, 10, 8")
    user.by_hand('"roof"', '"top"')
    expect(names.last).to_have_value("top")

    page.click("[data-tool=polygon]")
    for corner in ((5, 20), (30, 20), (15, 25), (20, 30)):
        page.mouse.click(*user.at(*corner))
    page.keyboard.press("Backspace")
    page.mouse.click(*user.at(5, 20))
    expect(names).to_have_count(3)
    assert user.saved()["region"] == [
        {"name": "lid", "rectangle": [3, 5, 10, 8]},
        {"name": "top", "rectangle": [20, 4, 10, 8]},
        {"name": "region 1", "polygon": [[5, 20], [30, 20], [15, 25]]},
    ]

    page.click("text=2 Regions")
    page.get_by_label("Remove lid").click()
    expect(page.locator("#regions")).to_contain_text("total, 50 to 70 µm")
    page.click("text=Remove region and limits")
    expect(names).to_have_count(2)
    page.dblclick("#undo")
    expect(names).to_have_count(3)
    expect(page.locator("#save-step")).to_have_text("Save")

    page.get_by_label("Remove top").click()
    expect(names).to_have_count(2)
    user.by_hand('"top"', '"sun roof"')
    expect(page.locator("#conflict .file")).to_contain_text("sun roof")
    page.click("text=Keep the page's")
    assert [region["name"] for region in user.saved()["region"]] == ["lid", "region 1"]
    text = user.path.read_text("utf-8")
    assert "aerial" not in text and '# by the hinge\n[[region]]\nname = "lid"' in text
