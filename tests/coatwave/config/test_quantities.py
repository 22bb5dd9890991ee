import pytest

from coatwave import InputError
from coatwave.config.quantities import ANGLE, FREQUENCY, LENGTH, SHARE, VOLTAGE


@pytest.mark.parametrize(
    ("kind", "unit", "size"),
    [
        *[(LENGTH, unit, 1e-6) for unit in ("µm", "μm", "UM", "Microns", "Âµm")],
        (LENGTH, "mils", 25.4e-6),
        (FREQUENCY, "KHZ", 1e3),
        (FREQUENCY, "mHz", 1e-3),
        (ANGLE, "Grad", 0.01745329),
        (ANGLE, "º", 0.01745329),
    ],
)
def test_a_recipe_and_a_heading_spell_units_alike(kind, unit, size):
    assert kind.size(unit) == pytest.approx(size)
    assert kind.parse(f"2\u202f{unit}") == pytest.approx(2 * size)


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        (FREQUENCY, "2 mhz"),  # milli or mega
        (FREQUENCY, "1 100 Hz"),
        (VOLTAGE, "2 Vpp"),
        (VOLTAGE, "1,500 V"),
        (LENGTH, "60-70 um"),
        (LENGTH, "60 ± 2 um"),
        (LENGTH, "1e999 um"),
        (LENGTH, "6 " + "m" * 80 + "!"),
    ],
)
def test_what_is_in_doubt_is_refused(kind, text):
    with pytest.raises(InputError):
        kind.parse(text)


def test_an_uncertainty_in_percent_is_relative_except_of_a_share():
    assert LENGTH.parse_uncertain("50 um ± 2 %") == pytest.approx((50e-6, 1e-6))
    assert LENGTH.parse_uncertain("(50 ± 2) um") == pytest.approx((50e-6, 2e-6))
    assert SHARE.parse_uncertain("50 ± 2 %") == pytest.approx((0.5, 0.02))
