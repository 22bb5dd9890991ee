"""One calibration for all stages. The phases come from the closed form."""

import numpy as np
import pytest

from coatwave.calibration.recipe_text import load_guess
from coatwave.calibration.workflow import calibrate_files
from coatwave.config.recipe import Recipe, load_recipe
from coatwave.config.sweep import Precision
from coatwave.tables.phases import Convention
from tests.coatwave.analysis.parts import layer, surface_wave
from tests.coatwave.phases import write_table

pytestmark = pytest.mark.usefixtures("no_plot")

HERTZ = (1.3, 3.1, 7.3, 17.3, 37.0, 83.0)
TRUE = {"top": (1.1e-7, 520), "primer": (2.5e-7, 1000)}
GUESS = layer("top", (1.35e-7, 450), 40, (15, 80)) + layer("primer", (2e-7, 1150), 30, (10, 60))
GUESS += '[substrate]\nname = "steel"\neffusivity = 13000\nthickness = "20 mm"\n'
PANELS = {"A": (30, 35), "B": (52, 22), "C": (41, 41), "D": (35, 26), "E": (47, 31)}


def calibrated(folder, rows, heading="top [um],±,primer [um],±", **keys):
    """`rows` has each row's panel, its true coats from the top, and its cells of thickness."""
    rng, lines = np.random.default_rng(0), [f"sample,file,{heading}"]
    for number, (name, coats, cells) in enumerate(rows):
        coats = list(zip([*TRUE.values()][-len(coats) :], coats, strict=True))
        phases = [np.angle(surface_wave(f, coats), deg=True) + rng.normal(0, 0.02) for f in HERTZ]
        write_table(folder / f"{number}.csv", {name: phases}, HERTZ)
        lines.append(f"{name},{number}.csv,{cells}")
    (folder / "s.csv").write_text("\n".join(lines), encoding="utf-8")
    outcome = calibrate_files(
        Recipe.from_text(GUESS),
        folder / "s.csv",
        folder / "c.toml",
        convention=Convention(phase_std=np.radians(0.02)),
        overwrite=False,
        **keys,
    )
    stack = load_recipe(folder / "c.toml").stack
    assert [x.diffusivity for x in stack.layers] == pytest.approx([1.1e-7, 2.5e-7], rel=0.04)
    assert np.multiply(stack.calibrated.ranges, 1e6) == pytest.approx(
        np.array([[30, 52], [22, 41]]), abs=0.5
    )
    return {score.layer: score for score in outcome.validation.scores}


def test_the_same_panels_after_each_coat(tmp_path, caplog):
    rows = [(name, x[1:], f"absent,,{x[1]},0.3") for name, x in PANELS.items()]
    rows += [(name, x, f"{x[0]},0.3,,") for name, x in PANELS.items()]
    required = {"top": Precision.parse("2 %"), "primer": Precision.parse("0.25 um")}
    scores = calibrated(tmp_path, rows, required=required)
    for score in scores.values():
        assert score.samples == list(PANELS)
        assert not score.flags.any()
        assert score.rms(relative=False) < 0.3e-6
    assert "error of 0.3 µm alone uses up the accuracy of 0.25 µm for 'primer'" in caplog.text
    assert caplog.text.count("uses up") == 1

    recipe = load_recipe(tmp_path / "c.toml")
    assert recipe.tables.calibration.samples == tuple(PANELS)
    assert "primer.infrared_depth" in recipe.stack.calibrated.properties
    assert "infrared_depth" in recipe.up_to("primer").stack.calibrated.properties
    assert not load_guess(tmp_path / "c.toml").stack.effects  # calibrating again starts afresh


def test_separate_panels_that_stop_early(tmp_path):
    rows = [(f"{name}1", x[1:], f"0,,{x[1]},0.3") for name, x in list(PANELS.items())[:3]]
    rows += [(name, x, f"{x[0]},0.3,{x[1]},0.3") for name, x in list(PANELS.items())[:3]]
    scores = calibrated(tmp_path, rows)
    assert scores["top"].samples == ["A", "B", "C"]
    assert scores["primer"].samples == scores["total"].samples == ["A1", "B1", "C1", "A", "B", "C"]
    assert scores["primer"].predicted[:3] == pytest.approx([35e-6, 22e-6, 41e-6], abs=0.4e-6)


def test_a_contact_gauge_that_reads_the_total(tmp_path):
    rows = [(name, x[1:], f"0,{x[1]},0.3") for name, x in PANELS.items()]
    rows += [(name, x, f",{sum(x)},0.3") for name, x in PANELS.items()]
    scores = calibrated(tmp_path, rows, "top [um],total [um],±")
    assert scores["top"].known == pytest.approx([1e-6 * x[0] for x in PANELS.values()])
    assert scores["top"].rms(relative=False) < 0.3e-6
