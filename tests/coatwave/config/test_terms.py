import pytest

from coatwave import InputError
from coatwave.config.recipe import Recipe

RECIPE = """
[[layer]]
name = "paint"
thickness = "60 um"
bounds = ["10 um", "200 um"]
material = "epoxy"
effusivity = 600
[substrate]
effusivity = 13000
"""


def stack(more):
    return Recipe.from_text(RECIPE + more).stack


@pytest.mark.parametrize(
    "typed", ["1 mm ± 10 %", "1mm±0.1mm", "1 ± 0,1 mm", "1 mm +/- 100 um", "1 mm +- 0.1"]
)
def test_an_uncertainty_is_read_however_it_is_typed(typed):
    found = stack(f'thickness = "{typed}"')
    assert found.substrate.thickness == pytest.approx(1e-3)
    assert dict(found.uncertainties)["substrate.thickness"] == pytest.approx(1e-4)


@pytest.mark.parametrize("typed", ["1 ± 10 %", "1 mm ± 3 mm", "1 mm ±", "1 mm ± 2 Hz", "± 1 mm"])
def test_a_wrong_uncertainty_is_refused_with_its_line(typed):
    with pytest.raises(InputError, match="line 10, substrate, thickness"):
        stack(f'thickness = "{typed}"')


def test_a_material_is_a_guess_and_a_typed_property_is_exact():
    assert list(dict(stack("").uncertainties)) == ["paint.diffusivity"]


def test_effects_are_stated_with_units_and_the_reference_shares_the_air():
    found = stack('[effects]\nsurface_loss = "12 W/(m² K)"\nreflection = "5 % ± 2 %"')
    wanted = {"surface_loss": 12, "reference_surface_loss": 12, "reflection": 0.05}
    assert found.stated_effects == pytest.approx(wanted)
    assert dict(found.uncertainties)["reflection"] == pytest.approx(0.02)


def test_seven_fitted_layers_are_refused_before_any_light():
    layer = RECIPE.partition("[substrate]")[0]
    with pytest.raises(InputError, match="7 layers have bounds"):
        Recipe.from_text("".join(layer.replace("paint", f"coat {n}") for n in range(6)) + RECIPE)
