"""Random edits on the page and in an editor: none is lost, and none is invented.

The truth is a model of what each side meant, in which every region has a number that never changes.
The code under test sees only the page's requests and the text of the file.
"""

import copy
import random
import tomllib

import pytest

from _coatwave_errors import InputError
from coatwave.examples import rig_text
from coatwave.setup import changes
from coatwave.setup.draft import Draft, Text
from coatwave.setup.editing import Editing
from coatwave.setup.questions import question
from tests.coatwave.recipes import PAINT

STACK = PAINT.partition("[substrate]")[0].replace('"paint"', '"top"') + PAINT
LAYERS = ("top", "paint", "total")


class Files:
    def __init__(self, folder, text):
        self.path, rig = folder / "recipe.toml", folder / "rig.toml"
        self.path.write_text(text, "utf-8")
        rig.write_text(rig_text(), "utf-8")
        draft = Draft.of(Text.read(self.path, "recipe"), Text.read(rig, "rig file"))
        self.editing = Editing(draft)

    def page(self, change, **fields):
        self.editing = self.editing.changed(*change(self.editing.draft, fields))

    def hand(self, text):
        self.path.write_text(text, "utf-8")
        self.editing = self.editing.synchronised()

    def keep(self, side):
        """Gives the question that it answers."""
        asked = question(*self.editing.conflict)
        side = side if side in asked["sides"] else "file"
        self.editing = self.editing.answered(asked["id"], side).synchronised()
        return asked

    @property
    def text(self):
        return self.editing.draft.recipe_file.text

    def id_of(self, kind, **keys):
        ids = [key.id for key in self.editing.draft.recipe_file.entries if key.table == kind]
        tables = tomllib.loads(self.text)[kind]
        return next(
            id_
            for id_, table in zip(ids, tables, strict=True)
            if all(table.get(name) == value for name, value in keys.items())
        )


# A model is a dictionary of ("region", number) and ("tolerance", layer, number or None).
def written(model, rng):
    """As a person might write it: in any order, with a comment on each table and in any unit."""
    tables = []
    for key, entry in model.items():
        lines = [f"# about {key}", f"[[{key[0]}]]"]
        if key[0] == "region":
            lines += [f'name = "{entry["name"]}"', f"circle = [{entry['x']}, 5, 2]"]
        else:
            lines += [f'layer = "{key[1]}"']
            lines += [f'region = "{model["region", key[2]]["name"]}"'] if key[2] else []
            for name, x in entry.items():
                lines.append(rng.choice([f'{name} = "{x} um"', f'{name} = "{x / 1e3:.4f} mm"']))
        tables.append("\n".join(lines) + "\n")
    rng.shuffle(tables)
    return "\n".join([STACK, *tables])


def content(text):
    def micrometres(value):
        number, unit = value.split()
        return round(float(number) * (1e3 if unit == "mm" else 1))

    tables = tomllib.loads(text)
    found = [(region["name"], region["circle"][0]) for region in tables.get("region", ())]
    for one in tables.get("tolerance", ()):
        limits = ((name, micrometres(one[name])) for name in ("min", "max") if name in one)
        found.append((one["layer"], one.get("region"), *limits))
    return sorted(found, key=repr)


class Side:
    """One who edits. New names, places and limits are all different, and no min exceeds a max."""

    def __init__(self, model, rng, numbers, files=None):
        self.model, self.rng, self.numbers, self.files = copy.deepcopy(model), rng, numbers, files
        self.touched = set()

    def send(self, change, **fields):
        if self.files:
            self.files.page(change, **{k: x() if callable(x) else x for k, x in fields.items()})

    def edit(self):
        model, rng, new = self.model, self.rng, next(self.numbers)
        key = rng.choice([*model, "new region", "new tolerance", "new tolerance"])
        if key == "new region":
            model["region", new] = {"name": f"r{new}", "x": new}
            self.send(changes.region, name=f"r{new}", shape="circle", numbers=f"{new} 5 2")
        elif key == "new tolerance":
            number = rng.choice([None, *(key[1] for key in model if key[0] == "region")])
            if (key := ("tolerance", rng.choice(LAYERS), number)) not in model:
                model[key] = {"max": 1000 + new}
                region = lambda: self.region_id(number) if number else ""  # noqa: E731
                given = {"id": f"t{new}", "new": "yes", "layer": key[1], "region": region}
                self.send(changes.tolerance, **given, max=str(1000 + new))
        elif key[0] == "region":
            self.edit_region(key, new)
        else:
            self.edit_tolerance(key, new)

    def region_id(self, number):
        return self.files.id_of("region", name=self.model["region", number]["name"])

    def edit_region(self, key, new):
        how, model = self.rng.choice(["name", "x", "remove"]), self.model
        id_ = self.files and self.region_id(key[1])
        # In a file, a region with a new name and a new place cannot be told from another region.
        if not self.files and {"name": (key, "x"), "x": (key, "name")}.get(how) in self.touched:
            return
        self.touched.add((key, how))
        if how == "name":
            model[key]["name"] = f"r{new}"
            self.send(changes.rename, id=id_, to=f"r{new}")
        elif how == "x":
            model[key]["x"] = new
            self.send(changes.region, id=id_, shape="circle", numbers=f"{new} 5 2")
        else:
            self.model = {k: x for k, x in model.items() if k[-1] != key[1]}
            self.send(changes.remove, id=id_)

    def edit_tolerance(self, key, new):
        how, entry = self.rng.choice(["min", "max", "remove"]), self.model[key]
        region = key[2] and self.model["region", key[2]]["name"]
        id_ = self.files and self.files.id_of("tolerance", layer=key[1], region=region)
        if how == "remove":
            del self.model[key]
            self.send(changes.remove_tolerance, id=id_)
        else:
            entry[how] = new + 1000 * (how == "max")
            self.send(changes.tolerance, id=id_, **{how: str(entry[how])})


def meant(base, page, hand, winner):
    """The merged model if `winner` wins each conflict, and whether there is any."""
    merged, disputes = {}, []

    def pick(was, ours, theirs):
        if was != ours != theirs != was:
            disputes.append(was)
            return ours if winner is page else theirs
        return theirs if ours == was else ours

    def family(model, number):
        return {key: entry for key, entry in model.items() if key[-1] == number}

    decided = set()
    for key in (key for key in base if key[0] == "region" and (key in page) != (key in hand)):
        kept, was = family(page, key[1]) or family(hand, key[1]), family(base, key[1])
        decided.add(key[1])
        if not all(was.get(k) == entry for k, entry in kept.items()):
            disputes.append(key)
            merged |= family(winner, key[1])
    for key in (key for key in {**page, **hand} if key[-1] not in decided):
        if key in page and key in hand:
            sides = [model.get(key, {}) for model in (base, page, hand)]
            values = {name: pick(*(x.get(name) for x in sides)) for name in page[key] | hand[key]}
            merged[key] = {name: value for name, value in values.items() if value is not None}
        elif entry := pick(base.get(key), page.get(key), hand.get(key)):
            merged[key] = entry
    return merged, bool(disputes)


def check_random_edits(folder, seed):
    rng, numbers = random.Random(seed), iter(range(10, 900))
    model = {("region", n): {"name": f"r{n}", "x": n} for n in (1, 2, 3)}
    for key in (("total", None), ("top", 1), ("paint", 1), ("total", 2)):
        model["tolerance", *key] = {"min": next(numbers), "max": 1000 + next(numbers)}
    files = Files(folder, written(model, rng))
    page = Side(model, rng, numbers, files)
    for _ in range(2):  # the second round would show a change that waits, and strikes later
        hand, side = Side(model, rng, numbers), rng.choice(["page", "file"])
        for _ in range(rng.randint(1, 4)):
            page.edit()
            hand.edit()
        winner = page.model if side == "page" else hand.model
        expected, has_conflict = meant(model, page.model, hand.model, winner)
        before = files.text
        files.hand(written(hand.model, rng))
        assert bool(files.editing.conflict) == has_conflict
        assert not has_conflict or files.text == before
        while files.editing.conflict:
            asked = files.keep(side)
            assert asked["page"] and asked["file"] and asked["page"] != asked["file"]
        assert content(files.text) == content(written(expected, rng))
        for block in files.text.split("\n\n")[3:]:  # each comment is still on its own table
            assert block.startswith("[[") or block.count("# about") == block.count("[[") == 1
        assert all(f"# about {key}" in files.text for key in hand.model if key in expected)
        model, page.model = hand.model, copy.deepcopy(expected)
    list(files.editing.draft.saving())
    assert content(files.path.read_text("utf-8")) == content(written(expected, rng))


@pytest.mark.parametrize("seed", range(30))
def test_random_edits_on_both_sides(tmp_path, seed):
    check_random_edits(tmp_path, seed)


DOOR = '\n[[region]]\nname = "door"\ncircle = [5, 5, 2]\n'
LIMITS = '\n[[tolerance]]\nlayer = "paint"\nmin = "50 um"\nmax = "70 um"\n'


@pytest.mark.parametrize(("side", "limits"), [("page", (65, 70)), ("file", (50, 60))])
def test_limits_that_cross_are_a_conflict(tmp_path, side, limits):
    files = Files(tmp_path, PAINT + LIMITS)
    files.page(changes.tolerance, id=files.id_of("tolerance"), min="65")
    files.hand(PAINT + LIMITS.replace("70", "60"))
    asked = files.keep(side)
    assert "below max" in asked["reason"]
    assert '"65 um"' in asked["page"][0] and '"60 um"' in asked["file"][0]
    assert content(files.text) == [("paint", None, *zip(("min", "max"), limits, strict=True))]


@pytest.mark.parametrize(
    ("side", "left"), [("page", [("roof", 5)]), ("file", [("door", 5), ("roof", 9)])]
)
def test_one_name_for_two_regions_is_a_conflict(tmp_path, side, left):
    files = Files(tmp_path, PAINT + DOOR)
    files.page(changes.rename, name="door", to="roof")
    files.hand(PAINT + DOOR + DOOR.replace("door", "roof").replace("[5", "[9"))
    assert "same name" in files.keep(side)["reason"]
    assert content(files.text) == left


def test_a_tolerance_whose_layer_is_gone_can_only_be_dropped(tmp_path):
    files = Files(tmp_path, STACK + LIMITS)
    files.page(changes.limits, min="55", max="70")
    files.hand(renamed := (STACK + LIMITS).replace('"paint"', '"primer"'))
    files.keep("page")
    assert files.editing.conflict[1].sides == ("file",)
    files.keep("file")
    assert files.text == renamed and not files.editing.obstacle


def test_an_answer_holds_only_for_the_values_that_were_shown(tmp_path):
    files = Files(tmp_path, PAINT + LIMITS)
    files.page(changes.limits, min="50", max="75")
    files.hand(PAINT + LIMITS.replace("70", "80"))
    shown = files.editing.conflict[1].id
    files.hand(PAINT + LIMITS.replace("70", "90"))
    with pytest.raises(InputError, match="has changed"):
        files.editing.answered(shown, "page")
    files.hand(same := PAINT + LIMITS.replace("70 um", "0.075 mm"))
    assert files.text == same and not files.editing.obstacle


def test_an_undo_that_would_overwrite_the_editors_value_is_refused(tmp_path):
    files = Files(tmp_path, PAINT + LIMITS)
    files.page(changes.limits, min="50", max="75")
    files.page(changes.limits, min="50", max="70")
    files.hand(PAINT + LIMITS.replace("70", "80"))
    with pytest.raises(InputError, match="cannot undo"):
        files.editing.undone()


def test_undo_takes_back_the_pages_change_and_not_the_editors(tmp_path):
    text = f"{PAINT}\n# by the hinge{DOOR}{LIMITS}"
    files = Files(tmp_path, text)
    files.page(changes.remove, name="door")
    files.hand(text.replace("70 um", "70"))
    assert "line 20" in files.editing.unreadable
    files.hand(text := text.replace("70", "80"))
    assert "hinge" not in files.text and not files.editing.obstacle
    assert files.editing.undone().draft.recipe_file.text == text
