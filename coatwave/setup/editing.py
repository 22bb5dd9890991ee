"""The draft over time: the page's changes, undoing them, and edits made in a text editor."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from _coatwave_errors import InputError
from coatwave.config.documents import bytes_of
from coatwave.config.merging import Conflict, Side
from coatwave.setup.draft import Draft, Text

MOST_UNDOS = 20


@dataclass(frozen=True)
class Undo:
    words: str  # that name the change
    before: Draft
    since: tuple[tuple[Text, Mapping[str, Side]], ...] = ()  # files read since, with their answers


@dataclass(frozen=True)
class Editing:
    draft: Draft
    undos: tuple[Undo, ...] = ()
    # While a file on disk cannot be merged, the draft stays as it was, and one of these says why.
    unreadable: str = ""
    conflict: tuple[str, Conflict] | None = None  # with the file's name
    answers: Mapping[str, Side] = field(default_factory=dict)
    seen: tuple[bytes, ...] = ()  # the files when they were last looked at

    def changed(self, words: str, draft: Draft) -> Self:
        if all(
            new.text == old.text for new, old in zip(draft.files, self.draft.files, strict=True)
        ):
            return replace(self, draft=draft)
        undos = (*self.undos, Undo(words, self.draft))[-MOST_UNDOS:]
        return replace(self, draft=draft, undos=undos, seen=())

    def undone(self) -> Self:
        if not self.undos:
            raise InputError("There is nothing to undo.")
        last = self.undos[-1]
        draft = last.before
        for disk, answers in last.since:  # edits in the file are not undone
            if isinstance(merged := draft.merged(disk, answers), Conflict):
                raise InputError(
                    f"The page cannot undo {last.words}, because that conflicts with a later "
                    f"edit of {disk.origin}. Change it back by hand."
                )
            draft = merged
        return replace(self, draft=draft, undos=self.undos[:-1], seen=())

    def answered(self, conflict: str, side: str) -> Self:
        if self.conflict is None or conflict != self.conflict[1].id:
            raise InputError("The file has changed since that question was asked.")
        for choice in self.conflict[1].sides:
            if choice == side:
                return replace(self, answers={**self.answers, conflict: choice}, seen=())
        raise InputError(f"Choose {' or '.join(self.conflict[1].sides)}.")

    def synchronised(self) -> Self:
        """With what has been written to the files meanwhile. It is quick if nothing has."""
        files = [(file.kind, file.saved) for file in self.draft.files if file.saved]
        try:
            seen = tuple(bytes_of(saved.path) for _, saved in files)
        except OSError as error:  # an editor on Windows may hold the file for a moment
            return replace(self, unreadable=str(error), seen=())
        if seen == self.seen:
            return self
        editing = replace(self, seen=seen, unreadable="", conflict=None)
        for (kind, saved), data in zip(files, seen, strict=True):
            if data != saved.data:
                try:
                    editing = editing._merged(Text.read(saved.path, kind))
                except (InputError, OSError) as error:
                    editing = replace(editing, unreadable=str(error))
        return editing if editing.obstacle else replace(editing, answers={})

    def _merged(self, disk: Text) -> Self:
        draft = self.draft.merged(disk, self.answers)
        if isinstance(draft, Conflict):
            return replace(self, conflict=self.conflict or (disk.origin, draft))
        read = disk, self.answers
        undos = tuple(replace(undo, since=(*undo.since, read)) for undo in self.undos)
        return replace(self, draft=draft, undos=undos)

    @property
    def obstacle(self) -> str:
        """Why nothing may be saved or measured now; empty if it may."""
        if self.unreadable:
            return "A file on disk has a mistake. Correct it in your editor first."
        return "Answer the question about the file on disk first." if self.conflict else ""
