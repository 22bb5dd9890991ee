"""Recipe and rig as they would be if saved now. Every step measures with these."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import tomlkit
from tomlkit.exceptions import TOMLKitError

from _coatwave_errors import InputError
from coatwave.config.documents import Document
from coatwave.config.edits import Edit, edited, put
from coatwave.config.recipe import Recipe
from coatwave.config.rig import RigFile
from coatwave.config.toml import parse

log = logging.getLogger("coatwave")

NO_PATCH = "The rig uses patch timing, and has no patch yet. Draw it in step 2."


@dataclass(frozen=True)
class Text:
    """One file, and the changes to it."""

    origin: str
    text: str
    saved: Document | None  # None for the simulated rig, which has no file
    edits: tuple[Edit, ...] = ()

    @classmethod
    def read(cls, path: Path, kind: str) -> Self:
        document = Document.read(path, kind)
        return cls(str(path), document.text, document)

    def changed(self, edits: Sequence[Edit]) -> Self:
        if not edits:
            return self
        return replace(self, text=edited(self.text, edits), edits=(*self.edits, *edits))

    @cached_property
    def diff(self) -> list[str]:
        return self.saved.diff(self.text) if self.saved else []


@dataclass(frozen=True)
class Draft:
    recipe_file: Text
    rig_file: Text
    recipe: Recipe
    rig: RigFile
    lacks_patch: bool  # `rig` then holds a stand-in, with which nothing may be measured

    @classmethod
    def of(cls, recipe_file: Text, rig_file: Text) -> Self:
        recipe = Recipe.from_text(recipe_file.text, recipe_file.origin)
        lacks_patch = _lacks_patch(rig_file.text)
        text = edited(rig_file.text, [put("timing", "patch", [0, 0, 1, 1])] * lacks_patch)
        return cls(
            recipe_file, rig_file, recipe, parse(RigFile, text, rig_file.origin), lacks_patch
        )

    def changed(self, recipe: Sequence[Edit] = (), rig: Sequence[Edit] = ()) -> Self:
        """Raises `InputError` if either file would then be refused."""
        return self.of(self.recipe_file.changed(recipe), self.rig_file.changed(rig))

    def read_again(self) -> Self:
        """The files as they are now, with each unsaved change that can still be made."""
        recipe, rig = (
            Text.read(file.saved.path, kind) if file.saved else file
            for file, kind in ((self.recipe_file, "recipe"), (self.rig_file, "rig file"))
        )
        draft = self.of(recipe, rig)
        try:
            return draft.changed(self.recipe_file.edits, self.rig_file.edits if rig.saved else ())
        except InputError as error:
            lost = "\n".join(line for file in self.unsaved for line in file.diff)
            log.warning("Your changes no longer fit, and were dropped: %s\n%s", error, lost)
            return draft

    @property
    def unsaved(self) -> list[Text]:
        return [file for file in (self.recipe_file, self.rig_file) if file.diff]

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
            written = Text(file.origin, file.text, file.saved.replaced(file.text))
            if file is self.recipe_file:
                draft = replace(draft, recipe_file=written)
            else:
                draft = replace(draft, rig_file=written)
            yield draft


def _lacks_patch(rig_text: str) -> bool:
    try:
        timing = tomlkit.parse(rig_text).unwrap().get("timing")
    except TOMLKitError:
        return False  # `parse` explains it
    return isinstance(timing, dict) and timing.get("mode") == "patch" and "patch" not in timing
