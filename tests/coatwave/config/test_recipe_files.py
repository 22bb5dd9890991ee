import math
import re

import pytest

import coatwave
from coatwave.config import quantities
from coatwave.config.recipe import Recipe
from coatwave.config.rig import RigFile
from coatwave.config.terms import kind_of
from coatwave.config.toml import parse
from coatwave.examples import example_names, example_text, rig_text
from tests.coatwave.recipes import recipe_text

TEXT = recipe_text()
DESIGNED = coatwave.Stack(
    [coatwave.Layer("paint", 60e-6, bounds=(10e-6, 200e-6), diffusivity=1.2e-7, effusivity=600)],
    coatwave.Substrate("steel", effusivity=13000),
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_recipe_saved_by_notepad(tmp_path, encoding):
    path = tmp_path / "recipe.toml"
    path.write_bytes(TEXT.replace("um", "µm").replace("\n", "\r\n").encode(encoding))
    assert coatwave.load_recipe(path).stack == DESIGNED


@pytest.mark.parametrize(
    ("kind", "text", "value"),
    [
        *[("LENGTH", text, 60e-6) for text in ("60um", "60 μm", "60 µm", "0,06 mm", "6e1 micron")],
        ("LENGTH", "2 mil", 50.8e-6),  # though pint's mil is an angle
        ("LENGTH", "1,500 um", None),
        ("LENGTH", "1.500,5 um", None),
        ("LENGTH", "9 m**9**9**9", None),
        *[("diffusivity", f"0.12 {unit}", 1.2e-7) for unit in ("mm^2/s", "mm²/s", "mm2/s")],
        ("effusivity", "600 W s^0.5 / (m^2 K)", 600),
        ("effusivity", "0.6 kJ/(m² K s^½)", 600),
        ("FREQUENCY", "500 mHz", 0.5),
        ("FREQUENCY", "2,3 hz", 2.3),
        ("FREQUENCY", "6.28 rad/s", None),
        ("FREQUENCY", "60 rpm", None),
        ("TEMPERATURE", "60 °C", 333.15),
        ("ANGLE", "0.5°", math.radians(0.5)),
        ("SHARE", "80 %", 0.8),
        ("SHARE", "120 %", None),
    ],
)
def test_quantities(kind, text, value):
    quantity = getattr(quantities, kind) if kind.isupper() else kind_of(kind)
    if value is None:
        with pytest.raises(ValueError):
            quantity.parse(text)
    else:
        assert quantity.parse(text) == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        (
            "thickness",
            "thicknes",
            "line 3, layer 1, thicknes: unknown key. Did you mean thickness?",
        ),
        ('"60 um"', "60", "line 3, layer 1, thickness: 60 has no unit. Write it in quotes"),
        ('"60 um"', '"60 Hz"', "'Hz' is not a unit of length"),
        ('"60 um"', '"-60 um"', "outside the possible range"),
        ('"60 um"', '"60 mm"', "60000 µm is outside its bounds"),
        ('"60 um"', "60 um", "line 3: cannot read 'thickness = 60 um'"),
        ('"60 um"', "“60 um”", "straight quotes"),
        ("mm^2/s", "m^2/s", "line 5, layer 1, diffusivity: '0.12 m^2/s' is outside"),
        ("= 600", "= nan", "effusivity: nan is outside"),
        ("= 600", "= true", "must be an effusivity"),
        ("= 600", "= 600,5", "decimal point"),
        ("effusivity = 600", "", "has no effusivity. Give one, or a material"),
        ("effusivity = 600", 'material = "epoxi"', "did you mean 'epoxy'"),
        ('["10 um", "200 um"]', '["200 um", "10 um"]', "wrong way round"),
        ('bounds = ["10 um", "200 um"]', "", "no layer is fitted"),
        ("[[layer]]", "[layer]", "needs double brackets: [[layer]]"),
        ("[substrate]", "[substrat]", "Did you mean substrate?"),
        ('"paint"', '"total"', "a meaning of its own"),
        ("[sweep]", '[sweep]\nbeam_radius = "1 mm"', "belongs at the top of the file"),
        ("[sweep]", "[sweep]\nbinning = 2", "belongs under [fit]"),
        ("[sweep]", "[sweep]\nperiods = [4, 4]", "2 values of periods for 3 frequencies"),
        ("[sweep]", '[sweep]\nwaveform = "saw"', "'sine' or 'square'"),
        ('"4.7 Hz"', '"2300 mHz"', "2.3 Hz comes twice"),
        ("[[layer]]", "format_version = 2\n[[layer]]", "Upgrade coatwave"),
        ("[sweep]", '[[tolerance]]\nlayer = "x"\nmin = "1 um"\n[sweep]', "one of 'paint'"),
        ("[sweep]", '[[region]]\nname = "a"\n[sweep]', "needs one of rectangle"),
    ],
)
def test_a_mistake_is_named_with_its_place_and_remedy(right, wrong, message):
    with pytest.raises(ValueError, match=re.escape(message)) as raised:
        Recipe.from_text(TEXT.replace(right, wrong, 1), "mine.toml")
    assert all(line.startswith("mine.toml") for line in str(raised.value).splitlines())


def test_all_mistakes_come_at_once():
    with pytest.raises(ValueError) as raised:
        Recipe.from_text(TEXT.replace('"60 um"', "60").replace("13000", "-1"))
    assert len(str(raised.value).splitlines()) == 2


def test_a_stated_property_wins_over_the_material():
    layer = Recipe.from_text(TEXT.replace("effusivity = 600", 'material = "epoxy"')).stack.layers[0]
    assert (layer.diffusivity, round(layer.effusivity)) == (1.2e-7, 580)


def test_what_is_no_recipe_is_refused(tmp_path):
    path = tmp_path / "recipe.toml"
    with pytest.raises(ValueError, match="coatwave init"):
        coatwave.load_recipe(path)
    path.write_bytes(b"#" * (2 << 20))
    with pytest.raises(ValueError, match="at most 1 MB"):
        coatwave.load_recipe(path)


@pytest.mark.parametrize("name", example_names())
def test_examples_read_also_with_their_comments_switched_on(name):
    text = re.sub(r"(?m)^# (\[|\w+ = )", r"\1", example_text(name))
    assert Recipe.from_text(text).stack == Recipe.from_text(example_text(name)).stack


@pytest.mark.parametrize("path", [r"C:\Users\me\x.cti", r"C:\temp\new.cti"])
def test_a_windows_path_gets_its_remedy(path):
    text = rig_text().replace("[camera]", f'[camera]\nproducer = "{path}"')
    with pytest.raises(ValueError, match=re.escape(f"Use single quotes: producer = '{path}'")):
        parse(RigFile, text, "rig.toml")
    mended = text.replace(f'"{path}"', f"'{path}'")
    assert parse(RigFile, mended, "rig.toml").camera.producer == path


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('max_level = "1 V"', "", "max_level: is missing"),
        ('max_level = "1 V"', 'max_level = "-1 V"', "must be above off_level"),
        ('input_impedance = "high"', "", "input_impedance: is missing"),
        ('mode = "trigger"', 'mode = "patch"', "go together"),
        ('mode = "trigger"', 'mode = "software"', "'camera-sync' or 'patch'"),
        ("# port", "port", "needs both port and model"),
        ("[generator]", '[generator]\nchannel = "1"', 'must be 1 or 2 .found the text "1"'),
    ],
)
def test_a_rig_states_its_limits(right, wrong, message):
    with pytest.raises(ValueError, match=message):
        parse(RigFile, rig_text().replace(right, wrong, 1), "rig.toml")


def test_a_name_in_an_unmarked_code_page_gives_a_warning(tmp_path, caplog):
    path = tmp_path / "recipe.toml"
    path.write_bytes(TEXT.replace("um", "µm").encode("cp1252"))
    coatwave.load_recipe(path)
    assert not caplog.text
    path.write_bytes(TEXT.replace("paint", "краска").encode("cp1251"))
    coatwave.load_recipe(path)
    assert "not in UTF-8" in caplog.text
    assert "line 2" in caplog.text
