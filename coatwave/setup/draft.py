"""Recipe and rig as they would be if saved now. Every step measures with these."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Literal, Self

from tomlkit.exceptions import TOMLKitError

from _coatwave_errors import InputError
from coatwave.config.documents import Document
from coatwave.config.edits import Edit, edited, put
from coatwave.config.entries import Entries, Key, entries_of, rewritten
from coatwave.config.merging import Conflict, Merge, Side, recognised
from coatwave.config.recipe import Recipe, RecipeFile
from coatwave.config.rig import RigFile
from coatwave.config.toml import InvalidFile, parse, values_in

Kind = Literal["recipe", "rig file"]

NO_PATCH = "The rig uses patch timing, and has no patch yet. Draw it in step 2."


@dataclass(frozen=True)
class Text:
    """One file: its text with the page's changes, and what was last read from disk."""

    kind: Kind
    origin: str
    text: str
    saved: Document | None = None  # None for the simulated rig, which has no file
    keys: tuple[Key, ...] = ()  # of the regions and tolerances in `text`
    saved_keys: tuple[Key, ...] = ()

    @classmethod
    def read(cls, path: Path, kind: Kind) -> Self:
        return cls.of(Document.read(path, kind), kind)

    @classmethod
    def of(cls, document: Document, kind: Kind) -> Self:
        """A mistake in it raises `InputError`, with its line in the file on disk."""
        origin, text = str(document.path), document.text
        keys = tuple(entries_of(text, _checked(kind, text, origin)))
        return cls(kind, origin, text, document, keys, keys)

    @cached_property
    def tables(self) -> RecipeFile | RigFile:
        return _checked(self.kind, self.text, self.origin)

    @cached_property
    def entries(self) -> Entries:
        return entries_of(self.text, self.tables, self.keys)

    @cached_property
    def diff(self) -> list[str]:
        return self.saved.diff(self.text) if self.saved else []

    def changed(self, edits: Sequence[Edit]) -> Self:
        """The edits may change plain tables only."""
        return self._with(edited(self.text, edits), self.keys)

    def holding(self, entries: Entries) -> Self:
        return self._with(*rewritten(self.text, self.entries, entries))

    def _with(self, text: str, keys: tuple[Key, ...]) -> Self:
        if text == self.text and keys == self.keys:
            return self
        try:
            _checked(self.kind, text, self.origin)
        except InvalidFile as error:  # its lines are those of a text that the user has never seen
            raise InputError(error.without_lines) from None
        return replace(self, text=text, keys=keys)

    def merged(self, disk: Self, answers: Mapping[str, Side]) -> Self | Conflict:
        """The file as it is on `disk` now, with the page's changes made again."""
        assert self.saved is not None
        was = replace(self, text=self.saved.text, keys=self.saved_keys)
        by_layer = any(_has_several_layers(text) for text in (was, disk))
        base, theirs = recognised(was.entries, self.entries, disk.entries, by_layer)
        disk = replace(disk, keys=tuple(theirs), saved_keys=tuple(theirs))

        def problem(entries: Entries) -> str:
            try:
                disk.holding(entries)
            except InputError as error:
                return str(error)
            return ""

        result = Merge(base, self.entries, theirs, problem, by_layer).result(answers)
        return result if isinstance(result, Conflict) else disk.holding(result)


@dataclass(frozen=True)
class Draft:
    recipe_file: Text
    rig_file: Text
    recipe: Recipe  # at the stage that is measured
    whole: Recipe  # with all layers and tolerances, as the page edits it
    rig: RigFile
    lacks_patch: bool  # `rig` then holds a stand-in, with which nothing may be measured

    @classmethod
    def of(cls, recipe_file: Text, rig_file: Text, up_to: str | None = None) -> Self:
        tables, rig = recipe_file.tables, rig_file.tables
        assert isinstance(tables, RecipeFile) and isinstance(rig, RigFile)
        recipe = Recipe(tables.stack(), recipe_file.text, recipe_file.origin, tables)
        lacks_patch = _lacks_patch(rig_file.text)
        return cls(recipe_file, rig_file, recipe.up_to(up_to), recipe, rig, lacks_patch)

    def _with(self, recipe_file: Text, rig_file: Text) -> Self:
        return self.of(recipe_file, rig_file, self.recipe.top)

    def changed(self, recipe: Sequence[Edit] = (), rig: Sequence[Edit] = ()) -> Self:
        """Raises `InputError` if either file would then be refused."""
        return self._with(self.recipe_file.changed(recipe), self.rig_file.changed(rig))

    def with_entries(self, change: Callable[[Entries], object]) -> Self:
        """`change` alters a copy of the recipe's entries."""
        entries = dict(self.recipe_file.entries)
        change(entries)
        return self._with(self.recipe_file.holding(entries), self.rig_file)

    def merged(self, disk: Text, answers: Mapping[str, Side]) -> Self | Conflict:
        """With one of the two files as it is on `disk` now."""
        is_recipe = disk.kind == "recipe"
        file = (self.recipe_file if is_recipe else self.rig_file).merged(disk, answers)
        if isinstance(file, Conflict):
            return file
        return self._with(file, self.rig_file) if is_recipe else self._with(self.recipe_file, file)

    @property
    def files(self) -> tuple[Text, Text]:
        return self.recipe_file, self.rig_file

    @property
    def unsaved(self) -> list[Text]:
        return [file for file in self.files if file.diff]

    @cached_property
    def fingerprint(self) -> str:
        """Of the changes, so that those that are saved are those that were shown."""
        return hashlib.sha256(repr([file.diff for file in self.unsaved]).encode()).hexdigest()

    def saving(self) -> Iterator[Self]:
        """The draft after each file that is written. None is, unless all can be."""
        if self.lacks_patch and self.rig_file.diff:
            raise InputError(NO_PATCH)
        for file in self.unsaved:
            assert file.saved is not None
            file.saved.require_replaceable()
            file.saved.encoded(file.text)
        draft = self
        for file in self.unsaved:
            assert file.saved is not None
            written = replace(file, saved=file.saved.replaced(file.text), saved_keys=file.keys)
            if file is self.recipe_file:
                draft = replace(draft, recipe_file=written)
            else:
                draft = replace(draft, rig_file=written)
            yield draft


@lru_cache(maxsize=64)
def _checked(kind: Kind, text: str, origin: str) -> RecipeFile | RigFile:
    if kind == "recipe":
        return parse(RecipeFile, text, origin)
    if _lacks_patch(text):
        # If there is another mistake, the text itself is read below, for the true line numbers.
        with suppress(InputError):
            return parse(RigFile, edited(text, [put("timing", "patch", [0, 0, 1, 1])]), origin)
    return parse(RigFile, text, origin)


def _has_several_layers(file: Text) -> bool:
    return isinstance(file.tables, RecipeFile) and len(file.tables.stack().fitted) > 1


def _lacks_patch(rig_text: str) -> bool:
    try:
        tables = values_in(rig_text)
    except TOMLKitError:
        return False  # `parse` explains it
    timing, camera = tables.get("timing", {}), tables.get("camera")
    usual = "patch" if isinstance(camera, dict) and "model" in camera else None  # of a USB camera
    return (
        isinstance(timing, dict) and timing.get("mode", usual) == "patch" and "patch" not in timing
    )
