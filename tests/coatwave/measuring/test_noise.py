"""The camera's and the lamp's noise, on the way from frames to a run."""

from dataclasses import replace

import numpy as np
import pytest

from coatwave.config.recipe import Recipe
from coatwave.measuring.dry_runs import rehearsal
from coatwave.measuring.session import connected
from coatwave.measuring.window import Light, Window
from tests.coatwave.recipes import recipe_text


@pytest.mark.parametrize(
    ("bench", "simulated", "times"),
    [("bolometer", True, 1), ("cooled", True, 0), ("cooled", False, 1)],
)
def test_mains_ripple_is_warned_of_once_before_the_light_is_on(bench, simulated, times, caplog):
    stage = rehearsal(
        Recipe.from_text(recipe_text('frequencies = ["1.3 Hz", "2.9 Hz"]', f'bench = "{bench}"'))
    )
    with connected(stage.recipe, replace(stage.rig, simulated=simulated)):
        assert caplog.text.count("50 Hz mains") == times


def test_a_window_tells_what_frames_rows_and_columns_share():
    random, times = np.random.default_rng(0), np.arange(400) / 100
    sizes = {(40, 50): 1.0, (1, 1): 1.2, (40, 1): 0.6, (1, 50): 0.3}
    frames = sum(random.normal(0, size, (400, *shape)) for shape, size in sizes.items())
    window = Window(Light(9.1), (0, 4), None, None)
    window.add(frames - 100 * np.cos(2 * np.pi * 9.1 * times)[:, None, None], times)
    wave, unit = window.measured()[0].wave, np.sqrt(2 / 400) / 100
    assert (wave.row_std, wave.column_std) == pytest.approx((0.6 * unit, 0.3 * unit), rel=0.15)
    assert np.median(wave.noise) == pytest.approx(np.sqrt(1 + 0.36 + 0.09) * unit, rel=0.1)
    assert wave.common_std == pytest.approx(1.2 * unit, rel=0.5)
