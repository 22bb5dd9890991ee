"""A three-way merge of a file's entries: as they were, as the page has them, as they are on disk.

Each field takes the value of the side that changed it. All else is a conflict, which the user
decides: the chosen side's values are given to both sides, and the merge is tried again.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

from coatwave.config.entries import (
    REGION,
    TOLERANCE,
    Entries,
    Entry,
    Key,
    Value,
    as_written,
    tolerances_on,
)

Side = Literal["page", "file"]


@dataclass(frozen=True)
class Conflict:
    """What must be taken from one side: one field of an entry, or some whole entries."""

    keys: Sequence[Key]
    page: Entries
    file: Entries
    field: str | None = None
    reason: str = ""
    sides: tuple[Side, ...] = ("page", "file")  # that may be chosen

    def values(self, side: Side) -> dict[Key, dict[str, object]]:
        entries = self.page if side == "page" else self.file
        return {key: as_written(entries, key) for key in self.keys if key in entries}

    @property
    def id(self) -> str:
        """It changes with the values, so that an answer holds only for what the user saw."""
        values = [list(self.values(side).values()) for side in ("page", "file")]
        return hashlib.sha256(repr([self.field, self.reason, values]).encode()).hexdigest()[:16]


class Merge:
    """`file` has the keys that `recognised` gives. `problem` says why a file with some entries
    would be refused, or is empty. `by_layer` is whether the recipe has several fitted layers."""

    def __init__(
        self,
        base: Entries,
        page: Entries,
        file: Entries,
        problem: Callable[[Entries], str],
        by_layer: bool,
    ) -> None:
        self.base, self.on_disk, self.problem, self.by_layer = base, file, problem, by_layer
        self.page, self.file = dict(page), dict(file)  # which each answer brings closer together

    def result(self, answers: Mapping[str, Side]) -> Entries | Conflict:
        """The merged entries, or the first conflict without an answer."""
        unused = dict(answers)
        while (conflict := next(self._conflicts(), None)) is not None:
            if (side := unused.pop(conflict.id, None)) is None:
                return conflict
            self._decide(conflict, dict(conflict.page if side == "page" else conflict.file))
        return self._merged()

    def _decide(self, conflict: Conflict, chosen: Entries) -> None:
        for side in (self.page, self.file):
            keys = list(conflict.keys)
            for key in keys:  # the list grows if a tolerance needs its region back
                if name := conflict.field:
                    side[key] = _updated(side.get(key, {}), {name: chosen.get(key, {}).get(name)})
                elif key in chosen:
                    side[key] = chosen[key]
                else:
                    side.pop(key, None)
                if (region := _region_of(key, side)) and region not in side:
                    keys.append(region)

    def _versions(self, key: Key) -> list[Entry | None]:
        """A plain table that is missing is an empty one."""
        return [side.get(key, None if key.id else {}) for side in (self.base, self.page, self.file)]

    def _merged(self) -> Entries:
        merged: Entries = {}
        for key in {**self.file, **self.page}:
            base, page, file = self._versions(key)
            if page is not None and file is not None:
                was = base or {}
                changed = [x for x in {**was, **page} if page.get(x) != was.get(x)]
                news = {x: page.get(x) for x in changed if page.get(x) != file.get(x)}
                merged[key] = _updated(file, news)
            elif base is None:
                merged[key] = page or file or {}
        return merged

    def _conflicts(self) -> Iterator[Conflict]:
        """Each kind is looked for only once there is none of the kinds before it."""
        yield from self._removed_and_changed()
        yield from self._changed_twice()
        merged = self._merged()
        for key in merged:
            if (region := _region_of(key, merged)) and region not in merged:
                yield self._of_whole([region])
        yield from self._duplicates(merged)
        if self.problem(merged):
            yield self._refused(merged)

    def _removed_and_changed(self) -> Iterator[Conflict]:
        for key in self.base:
            base, page, file = self._versions(key)
            if (page is None) != (file is None) and (page or file) != base:
                keeper, remover = (self.page, self.file) if page else (self.file, self.page)
                region = _region_of(key, keeper)
                with_region = region in self.base and region not in remover
                yield self._of_whole([region if with_region else key])

    def _changed_twice(self) -> Iterator[Conflict]:
        for key in {**self.file, **self.page}:
            base, page, file = self._versions(key)
            if page is None or file is None:
                continue
            for name in {**page, **file}:
                was, ours, theirs = (base or {}).get(name), page.get(name), file.get(name)
                if was != ours != theirs != was:
                    yield Conflict([key], self.page, self.file, name)

    def _duplicates(self, merged: Entries) -> Iterator[Conflict]:
        for keys in _grouped(merged, lambda key: _identity(key, merged, self.by_layer)).values():
            if len(keys) > 1:
                reason = "Two regions cannot have the same name."
                if keys[0].table == TOLERANCE:
                    reason = "A layer can have only one tolerance in a region."
                yield self._of_whole(keys, reason)

    def _refused(self, merged: Entries) -> Conflict:
        """Each side is valid and their merge is not, as when `min` has come to lie above `max`."""
        disk = self.on_disk
        changed = [key for key in {**disk, **merged} if merged.get(key, {}) != disk.get(key, {})]
        setting = {key: entry for key, entry in disk.items() if not key.id}
        setting |= {key: entry for key, entry in merged.items() if key.table == REGION}
        regions = {key: entry for key, entry in self.page.items() if key.table == REGION}
        for key in (key for key in changed if key.table != REGION):
            if key in merged and (problem := self.problem(setting | {key: merged[key]})):
                can_stay = not self.problem(regions | setting | {key: self.page.get(key, {})})
                sides: tuple[Side, ...] = ("page", "file") if can_stay else ("file",)
                return Conflict([key], self.page, disk, reason=problem, sides=sides)
        return Conflict(changed, merged, disk, reason=self.problem(merged), sides=("file",))

    def _of_whole(self, keys: Sequence[Key | None], reason: str = "") -> Conflict:
        """A region that one side lacks is decided together with its tolerances."""
        whole = [key for key in keys if key]
        for key in list(whole):
            if key.table == REGION and (key in self.page) != (key in self.file):
                whole += tolerances_on(self.page, key) + tolerances_on(self.file, key)
        return Conflict(list(dict.fromkeys(whole)), self.page, self.file, reason=reason)


def recognised(
    base: Entries, page: Entries, file: Entries, by_layer: bool
) -> tuple[Entries, Entries]:
    """`base` and `file`, with one key on all three sides for what is the same thing.

    A region is the one of the same name or, if it was renamed, the only one of the same shape.
    A tolerance is the one for the same layer and region. Positions in the file mean nothing.
    """
    identity = partial(_identity, by_layer=by_layer)
    base = _rekeyed(base, page, page, TOLERANCE, identity)  # removed on the page, and added again
    for kind, known, mark in (
        (REGION, base, identity),
        (REGION, base, _shape),
        (REGION, page, identity),
        (TOLERANCE, base, identity),
        (TOLERANCE, page, identity),
    ):
        file = _rekeyed(file, known, base | page, kind, mark)
    return base, file


def _rekeyed(
    entries: Entries, known: Entries, settled: Entries, kind: str, mark: Callable[..., Hashable]
) -> Entries:
    """An entry whose key is not `settled` takes that of the only `known` one with its mark."""
    lost = [key for key in known if key.table == kind and key not in entries]
    new = [key for key in entries if key.table == kind and key not in settled]
    before = _grouped(lost, lambda key: mark(key, known))
    pairs = {
        keys[0]: before[same][0]
        for same, keys in _grouped(new, lambda key: mark(key, entries)).items()
        if len(keys) == len(before.get(same, ())) == 1
    }
    return {pairs.get(key, key): _pointing(key, entries, pairs) for key in entries}


def _shape(key: Key, entries: Entries) -> Hashable:
    return repr(entries[key]["shape"].written)


def _updated(entry: Entry, values: Mapping[str, Value | None]) -> Entry:
    return {name: value for name, value in {**entry, **values}.items() if value is not None}


def _pointing(key: Key, entries: Entries, pairs: Mapping[Key, Key]) -> Entry:
    if (region := _region_of(key, entries)) is None:
        return entries[key]
    return {**entries[key], REGION: Value.of(pairs.get(region, region))}


def _region_of(key: Key, entries: Entries) -> Key | None:
    value = entries.get(key, {}).get(REGION) if key.table == TOLERANCE else None
    return value.meaning if value else None


def _identity(key: Key, entries: Entries, by_layer: bool) -> Hashable:
    """What no two entries of a file may share."""
    entry = entries[key]
    if key.table == REGION:
        return REGION, entry["name"].meaning
    if key.table == TOLERANCE:
        return TOLERANCE, entry.get("layer") if by_layer else None, _region_of(key, entries)
    return key


def _grouped(keys: Iterable[Key], mark: Callable[[Key], Hashable]) -> dict[Hashable, list[Key]]:
    groups = defaultdict(list)
    for key in keys:
        groups[mark(key)].append(key)
    return groups
