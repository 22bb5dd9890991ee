"""A recipe at the stage when a lower coat is on top."""

import pytest

import coatwave
from coatwave.config.recipe import Recipe
from coatwave.run import Provenance, Run


def layer(name, more='bounds = ["5 um", "90 um"]'):
    return f'[[layer]]\nname = "{name}"\nthickness = "30 um"\nmaterial = "epoxy"\n{more}\n'


def tolerance(name):
    return f'[[tolerance]]\nlayer = "{name}"\nmin = "10 um"\n'


STEEL = '[substrate]\nmaterial = "steel"\n'
TEXT = "".join(
    [layer("top"), layer("base"), layer("primer"), layer("zinc", ""), STEEL]
    + [tolerance(name) for name in ("total", "top", "base", "primer")]
)


def test_a_stage_has_the_layers_and_tolerances_that_are_present():
    whole = Recipe.from_text(TEXT)
    stage = whole.up_to("base")
    assert [x.name for x in stage.stack.layers] == ["base", "primer", "zinc"]
    assert [x.layer for x in stage.tables.tolerance] == ["base", "primer"]
    assert (stage.top, stage.text) == ("base", TEXT)
    assert stage.up_to("primer") == whole.up_to("primer")
    assert stage.up_to("base") == stage.up_to(None) == stage
    assert whole.up_to("top") == whole
    assert whole.top is None


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["Primer"], "no layer 'Primer'.*'top', 'base', 'primer', 'zinc'"),
        (["zinc"], "nothing to measure up to 'zinc'"),
        (["primer", "base"], "up to 'primer' has no layer 'base'"),
    ],
)
def test_an_impossible_stage_is_refused(names, message):
    recipe = Recipe.from_text(TEXT)
    for name in names[:-1]:
        recipe = recipe.up_to(name)
    with pytest.raises(coatwave.InputError, match=message):
        recipe.up_to(names[-1])


def test_a_run_knows_its_stage():
    run = Run([], Provenance(recipe=TEXT, up_to="primer"))
    assert [x.name for x in run.recipe.stack.fitted] == ["primer"]


def test_a_lower_coat_has_its_own_optics_while_it_is_on_top():
    own = 'bounds = ["5 um", "90 um"]\nclear = true\ninfrared_depth = "4 um ± 1 um"'
    text = layer("top") + layer("base", own) + STEEL + '[effects]\nglow = "2 %"\n'
    whole = Recipe.from_text(text)
    opaque = Recipe.from_text(layer("top") + layer("base") + STEEL + '[effects]\nglow = "2 %"\n')
    assert (coatwave.response(whole.stack, [3.0]) == coatwave.response(opaque.stack, [3.0])).all()
    stage = whole.up_to("base").stack
    assert stage.stated_effects == {"infrared_depth": 4e-6}
    assert dict(stage.uncertainties)["infrared_depth"] == pytest.approx(1e-6)
    assert stage.layers[0].penetration_depth


def test_the_top_coats_optics_have_one_place():
    with pytest.raises(coatwave.InputError, match=r"glow belongs under \[effects\]"):
        Recipe.from_text(layer("top", 'bounds = ["5 um", "90 um"]\nglow = "2 %"') + STEEL)
