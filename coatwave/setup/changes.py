"""What each form of the page does to the draft. Each gives the change in words, and the result."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import replace

from _coatwave_errors import InputError
from coatwave.config.edits import put
from coatwave.config.entries import REGION, TOLERANCE, Entries, Key, Value, tolerances_on
from coatwave.config.quantities import DURATION, LENGTH, LIMIT, Kind, split_number
from coatwave.config.regions import TOTAL, Rule, rectangle_mask
from coatwave.setup.draft import Draft

Fields = dict[str, str]  # those that the request left out are missing
Change = tuple[str, Draft]

SHORTEST_RULER = 5.0  # pixels
_EXPOSURE = replace(DURATION, example='"1 ms"', least=1e-7, most=1.0, range="0.1 µs to 1 s")
_LAYOUTS = {
    "rectangle": "x, y, width, height",
    "circle": "x, y, radius",
    "polygon": "x, y, x, y, …",
}


def typed(kind: Kind, label: str, text: str, unit: str) -> float:
    """A bare number is in the unit that stands beside its field."""
    number = split_number(text)
    try:
        return kind.parse(f"{text} {unit}" if number and not number.unit else text)
    except InputError as error:
        raise InputError(f"{label}: {error}.") from None


def exposure(draft: Draft, given: Fields) -> Change:
    seconds = typed(_EXPOSURE, "Exposure", given.get("exposure", ""), "ms")
    edit = put("camera", "exposure", f"{seconds * 1e3:.6g} ms")
    return "the change of exposure", draft.changed(rig=[edit])


def pixel_size(draft: Draft, given: Fields) -> Change:
    points = _pixels(given.get("points", ""), 4, "two points")
    if (distance := math.dist(points[:2], points[2:])) < SHORTEST_RULER:
        raise InputError("The two points are too close. Click the ends of a longer length.")
    size = f"{typed(LENGTH, 'Length', given.get('length', ''), 'mm') / distance * 1e6:.4g} um"
    overridden = draft.recipe.tables.fit.pixel_size is not None and draft.rig_file.saved is not None
    return "the change of pixel size", draft.changed(
        [put("fit", "pixel_size", size)] * overridden, [put("camera", "pixel_size", size)]
    )


def patch(draft: Draft, given: Fields, shape: tuple[int, int] | None) -> Change:
    x, y, width, height = numbers = _pixels(given.get("numbers", ""), 4, _LAYOUTS["rectangle"])
    if shape is not None:
        rectangle_mask((x, y, width, height), shape, "The patch")
    edits = [put("timing", "mode", "patch"), put("timing", "patch", numbers)]
    return "the change of the patch", draft.changed(rig=edits)


def timing(draft: Draft, given: Fields) -> Change:
    mode = _name(given.get("mode", ""))
    edits = [put("timing", "mode", mode)] + [put("timing", "patch", None)] * (mode != "patch")
    return "the change of timing", draft.changed(rig=edits)


def region(draft: Draft, given: Fields) -> Change:
    """Moves the region with this `id` or name. A new name without an `id` adds one."""
    if (kind := given.get("shape", "")) not in _LAYOUTS:
        raise InputError(f"A region's shape is one of {', '.join(_LAYOUTS)}.")
    count = {"rectangle": 4, "circle": 3}.get(kind)
    flat = _pixels(given.get("numbers", ""), count, _LAYOUTS[kind])
    corners = [flat[index : index + 2] for index in range(0, len(flat), 2)]
    shape = {kind: corners if kind == "polygon" else flat}
    names = _regions(draft)
    name = _name(given["name"]) if "name" in given else _free_name(names)
    if not given.get("id") and name not in names.values():
        return f"adding “{name}”", _set(draft, Key.new(REGION), {"name": name, "shape": shape})
    key = _region_key(draft, given)
    return f"moving “{names[key]}”", _set(draft, key, {"shape": shape})


def rename(draft: Draft, given: Fields) -> Change:
    key, name = _region_key(draft, given), _name(given.get("to", ""))
    return f"renaming “{_regions(draft)[key]}”", _set(draft, key, {"name": name})


def remove(draft: Draft, given: Fields) -> Change:
    """A region goes with the tolerances that hold for it alone."""
    names = _regions(draft)
    if not given.get("id") and _name(given.get("name", "")) not in names.values():
        return "", draft
    key = _region_key(draft, given)
    gone = [key, *tolerances_on(draft.recipe_file.entries, key)]
    return f"removing “{names[key]}”", draft.with_entries(lambda e: [e.pop(x) for x in gone])


def tolerance(draft: Draft, given: Fields) -> Change:
    """Sets the given fields, and takes out those that are empty. `new` adds one with this id."""
    key = Key(TOLERANCE, given["id"]) if given.get("new") and given.get("id") else None
    key, values = key or _tolerance_key(draft, given), dict[str, object]()
    if "layer" in given:
        values["layer"] = _name(given["layer"]) or None
    if REGION in given:
        values[REGION] = _region_key(draft, {"id": given[REGION]}) if given[REGION] else None
    for name in ("min", "max"):
        if name in given:
            text = given[name].strip()
            values[name] = f"{typed(LIMIT, name, text, 'um') * 1e6:.6g} um" if text else None
    if "rule" in given:
        values["rule"] = _name(given["rule"]) or None
    is_new = key not in draft.recipe_file.entries
    return "adding a tolerance" if is_new else "the change of a tolerance", _set(draft, key, values)


def remove_tolerance(draft: Draft, given: Fields) -> Change:
    key = _tolerance_key(draft, given)
    return "removing a tolerance", draft.with_entries(lambda entries: entries.pop(key))


def limits(draft: Draft, given: Fields) -> Change:
    """Both limits of the recipe's only tolerance, or of a new one for the whole coating."""
    keys = [key for key in draft.recipe_file.entries if key.table == TOLERANCE]
    if len(keys) > 1:
        raise InputError("The recipe has several tolerances. Say which, with /api/tolerance.")
    both, fitted = {"min": "", "max": ""} | given, draft.whole.stack.fitted
    if keys:
        return tolerance(draft, both | {"id": keys[0].id})
    layer = TOTAL if len(fitted) > 1 else fitted[0].name
    new = {"id": Key.new(TOLERANCE).id, "new": "yes", "layer": layer, "rule": str(Rule.EVERY_SPOT)}
    return tolerance(draft, both | new)


def _set(draft: Draft, key: Key, values: Mapping[str, object]) -> Draft:
    def change(entries: Entries) -> None:
        entry = {**entries.get(key, {}), **{name: Value.of(x) for name, x in values.items()}}
        entries[key] = {name: value for name, value in entry.items() if value.written is not None}

    return draft.with_entries(change)


def _regions(draft: Draft) -> dict[Key, str]:
    entries = draft.recipe_file.entries
    return {key: entry["name"].meaning for key, entry in entries.items() if key.table == REGION}


def _free_name(names: Mapping[Key, str]) -> str:
    return next(x for n in itertools.count(1) if (x := f"region {n}") not in names.values())


def _region_key(draft: Draft, given: Fields) -> Key:
    """By its id, which outlasts a change of name; or else by its name."""
    for key, name in _regions(draft).items():
        if key.id == given["id"] if given.get("id") else name == _name(given.get("name", "")):
            return key
    raise InputError("That region is no longer in the recipe.")


def _tolerance_key(draft: Draft, given: Fields) -> Key:
    if (key := Key(TOLERANCE, given.get("id", ""))) not in draft.recipe_file.entries:
        raise InputError("That tolerance is no longer in the recipe.")
    return key


def _name(text: str) -> str:
    name = text.replace("\xa0", " ").strip()  # as a file is read
    if not name.isprintable():
        raise InputError("A name must be one line of letters, digits and signs.")
    return name


def _pixels(text: str, count: int | None, layout: str) -> list[int]:
    words = re.findall(r"[^\s,;\[\]]+", text)
    whole = all(word.isdecimal() and len(word) < 6 for word in words)
    if not whole or (len(words) != count if count else len(words) % 2):
        raise InputError(f"Give {layout} in whole pixels, none below 0.")
    return [int(word) for word in words]
