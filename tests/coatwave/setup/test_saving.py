import codecs
import tomllib

import pytest

from _coatwave_errors import InputError
from coatwave.config import edits
from coatwave.config.recipe import load_recipe
from coatwave.examples import example_names, example_text, rig_text
from coatwave.setup import changes
from coatwave.setup.draft import Draft, Text
from coatwave.setup.editing import Editing
from tests.coatwave.recipes import PAINT

REGIONS = f"""{PAINT}
[[region]]  # left
name = "Tür"
rectangle = [0, 0, 4, 4]  # by eye

# 60 µm ± 10, says the drawing
[[tolerance]]
region = "Tür"
max = "70\xa0um"
"""


def with_circle(draft):
    return changes.region(draft, {"name": "门", "shape": "circle", "numbers": "5 5 2"})[1]


@pytest.fixture
def opened(tmp_path):
    def draft_of(recipe, rig=None):
        (tmp_path / "recipe.toml").write_bytes(recipe if type(recipe) is bytes else recipe.encode())
        (tmp_path / "rig.toml").write_text(rig or rig_text(), "utf-8")
        return Draft.of(
            Text.read(tmp_path / "recipe.toml", "recipe"),
            Text.read(tmp_path / "rig.toml", "rig file"),
        )

    return draft_of


def comments(text):
    return [line.partition("#")[2] for line in text.splitlines() if "#" in line]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "cp1252"),
    ],
)
def test_only_the_changed_bytes_change(opened, tmp_path, mark, encoding, end):
    def saved(text):
        return mark + text.replace("\n", end).encode(encoding)

    moved = {"name": "Tür", "shape": "rectangle", "numbers": "1 2 3 4"}
    _, draft = changes.region(opened(saved(REGIONS)), moved)
    (draft,) = draft.saving()
    path = tmp_path / "recipe.toml"
    assert path.read_bytes() == saved(REGIONS.replace("0, 0, 4, 4", "1, 2, 3, 4"))
    (draft,) = with_circle(draft).saving()
    assert [region.name for region in load_recipe(path).tables.region] == ["Tür", "门"]
    assert not draft.unsaved


@pytest.mark.parametrize("name", example_names())
def test_every_example_keeps_its_comments(opened, name):
    before = opened(example_text(name))
    after = with_circle(before).changed(
        [edits.put("sweep", "power", "50 %"), edits.put("reference", "repeats", 3)],
        [edits.put("camera", "noise", "21 mK"), edits.put("timing", "mode", "clock")],
    )
    assert (after.recipe.sweep.power, after.recipe.tables.reference.repeats) == (0.5, 3)
    assert after.recipe.tables.region[:-1] == before.recipe.tables.region
    for file in after.unsaved:
        assert comments(file.text) == comments(file.saved.text)


def test_a_new_key_stays_in_its_table_when_a_hidden_one_is_uncovered(opened):
    draft = opened(f'{PAINT}[sweep]\nfrequencies = "auto"\n\n# [fit]\n# binning = 2')
    text = draft.changed([edits.put("sweep", "power", "50 %")]).recipe_file.text
    assert tomllib.loads(text.replace("# ", ""))["sweep"]["power"] == "50 %"


def test_a_regions_tolerance_follows_it_and_its_comments_go_with_it(opened):
    _, renamed = changes.rename(opened(REGIONS), {"name": "Tür", "to": 'a "b"'})
    assert renamed.recipe.tables.tolerance[0].region == 'a "b"'
    _, removed = changes.remove(renamed, {"name": 'a "b"'})
    assert removed.recipe_file.text == PAINT
    assert with_circle(removed).recipe.tables.region[0].circle == (5, 5, 2)


DOOR = '# the door\n[[region]]\nname = "door"  # left\ncircle = [1, 1, 1]\n# circle = [2, 2, 2]\n'
ROOF = '# the roof\n[[region]]\nname = "roof"\ncircle = [3, 3, 1]\n'


@pytest.mark.parametrize(
    ("above", "between", "below"),
    [
        ("\n", "\n", ""),
        ("", "", ""),
        ('# thickness = "1 mm"\n', "\n# [fit]\n# binning = 2\n", "\n# the end\n"),
        ("\n", '\n# from the drawing\n[[tolerance]]\nmax = "70 um"\n\n', ""),
    ],
)
@pytest.mark.parametrize(("name", "own"), [("door", DOOR), ("roof", ROOF)])
def test_a_removed_region_takes_its_own_comments_only(opened, above, between, below, name, own):
    text = PAINT + above + DOOR + between + ROOF + below
    _, removed = changes.remove(opened(text), {"name": name})
    assert removed.recipe_file.text.split() == text.replace(own, "").split()


def test_a_refusal_cites_only_lines_that_are_on_disk(opened):
    with pytest.raises(InputError) as refusal:
        changes.limits(with_circle(opened(PAINT)), {"min": "70", "max": "50"})
    assert "below max" in str(refusal.value) and "line" not in str(refusal.value)
    rig = '[timing]\nmode = "patch"\n[source]' + rig_text().partition("[source]")[2]
    rig = rig.partition("\n[timing]")[0].replace('"1 V"', '"1 kg"')
    number = next(n for n, line in enumerate(rig.splitlines(), 1) if "1 kg" in line)
    with pytest.raises(InputError, match=f"line {number}, source, max_level"):
        opened(PAINT, rig)


@pytest.mark.parametrize(
    ("regions", "camera"),
    [
        ('region = [{name = "a", circle = [1, 1, 1]}]\n', 'camera = {serial = "1"}\n'),
        ("region = []\n", 'camera.serial = "1"\n'),
        ("", "[camera.nodes]\nGain = 1\n[effects]\n[camera]\n"),
        ("", "[camera]\n[camera.nodes]\nGain = 1\n"),
        ("", "[camera.nodes]\nGain = 1\n"),
    ],
)
def test_other_ways_to_write_toml(opened, regions, camera):
    rig = camera + "[source]" + rig_text().partition("[source]")[2]
    before = opened(regions + PAINT, rig)
    after = with_circle(before).changed(rig=[edits.put("camera", "exposure", "2 ms")])
    assert after.recipe.tables.region[-1].name == "门"
    assert after.rig.camera == before.rig.camera.model_copy(update={"exposure": 2e-3})


def test_a_file_that_changed_on_disk_is_kept_until_it_is_read_again(opened, tmp_path):
    draft = with_circle(opened(PAINT)).changed(rig=[edits.put("camera", "noise", "21 mK")])
    rig = tmp_path / "rig.toml"
    rig.write_text(rig_text().replace('"1 V"', '"0.5 V"'), "utf-8")
    with pytest.raises(InputError, match="changed on disk"):
        list(draft.saving())
    assert (tmp_path / "recipe.toml").read_text() == PAINT
    list(Editing(draft).synchronised().draft.saving())
    tables = tomllib.loads(rig.read_text("utf-8"))
    assert (tables["source"]["max_level"], tables["camera"]["noise"]) == ("0.5 V", "21 mK")


def test_a_rig_without_its_patch_opens_but_is_not_saved(opened):
    draft = opened(PAINT, rig_text().replace('mode = "trigger"', 'mode = "patch"'))
    assert draft.lacks_patch and not draft.unsaved
    with pytest.raises(InputError, match="no patch yet"):
        list(draft.changed(rig=[edits.put("camera", "noise", "21 mK")]).saving())
