"""Thin sheet in the everyday world: it warms by tens of kelvin, in a draught and coloured noise."""

import pytest

from coatwave.config.recipe import Recipe
from coatwave.monitoring.cycle import Cycle
from tests.coatwave.monitoring.rigs import ONE, SEVERAL, Stage, recipe_text
from tests.coatwave.recipes import NO_EFFECTS


@pytest.fixture
def on_sheet(tmp_path, monkeypatch):
    """A stage whose results have the watch's finding as their note. No time goes into fits."""
    add = Cycle.add
    monkeypatch.setattr(Cycle, "add", lambda cycle, window: add(cycle, window) or "steady")

    def stage(sweep, bench):
        text = recipe_text(sweep, bench=bench).replace(NO_EFFECTS, "").replace("20 mm", "1 mm")
        text = text.replace("[dry_run]", '[dry_run]\nworld = "everyday"')
        return Stage(tmp_path, Recipe.from_text(text))

    return stage


def changes(results):
    return [result["at"] for result in results if result["notes"] != ["steady"]]


@pytest.mark.parametrize(
    ("sweep", "bench", "after", "warm"),
    [(ONE, "cooled", 63, True), (SEVERAL, "cooled", 63, True), (ONE, "bolometer", 60, False)],
    ids=["step", "step in a cycle", "swap under a lamp"],
)
def test_warming_is_no_change_and_hides_none(on_sheet, sweep, bench, after, warm):
    stage = on_sheet(sweep, bench)
    stage.at(8, lambda: stage.place(after, warm))
    results = stage.play(10.5)
    assert len(results) > 4
    assert 8 < min(changes(results)) < 10
