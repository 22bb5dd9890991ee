import pytest

from inversion import material


@pytest.mark.parametrize(
    ("name", "mm2_per_s", "effusivity"),
    [
        ("epoxy", 0.119, 580),
        ("acrylic", 0.127, 561),
        ("polyurethane", 0.1157, 735),
        ("polyester", 0.1131, 565),
        ("polycarbonate", 0.1389, 537),
        ("PVC", 0.1359, 461),
        ("steel", 14.25, 13248),
        (" Stainless_steel", 4.678, 7860),
        ("aluminium", 64.94, 19855),
        ("aluminum", 64.94, 19855),
        ("copper", 112.4, 35849),
        ("zinc", 40.2, 17348),
        ("glass", 0.5333, 1369),
    ],
)
def test_design_values(name, mm2_per_s, effusivity):
    found = material(name)
    assert (found.diffusivity * 1e6, found.effusivity) == pytest.approx(
        (mm2_per_s, effusivity), rel=1e-3
    )
    assert "EN 12524" in found.source


@pytest.mark.parametrize(("name", "near"), [("epoxi", "epoxy"), ("mild steel", "steel")])
def test_an_unknown_name_gets_near_matches(name, near):
    with pytest.raises(ValueError, match=f"did you mean '{near}'"):
        material(name)


@pytest.mark.parametrize("name", ["carbon composite", "CFRP"])
def test_carbon_composite_has_its_values_across_the_fibres(name):
    found = material(name)
    assert (found.diffusivity * 1e6, found.effusivity) == pytest.approx((0.6597, 1170), rel=1e-3)
    assert "DynTherM" in found.source
