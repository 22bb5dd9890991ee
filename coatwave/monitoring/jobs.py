"""A folder of recipes with their references, among which the line chooses."""

import re
from dataclasses import dataclass
from pathlib import Path

from _coatwave_errors import InputError
from coatwave.config.recipe import Recipe, load_recipe
from coatwave.measuring.referencing import Correction
from coatwave.monitoring.records import Record, unpadded

MOST_JOBS = 2000
LARGEST_NUMBER = 0xFFFF  # one Modbus register


@dataclass(frozen=True)
class Job:
    name: str
    recipe: Recipe
    correction: Correction | None  # None without a reference
    reference_changed: int | None = None  # the time of its own reference file, in ns

    @property
    def number(self) -> int:
        return job_number(self.name)

    @property
    def regions(self) -> list[Record]:
        return [region.model_dump(exclude_none=True) for region in self.recipe.tables.region]

    def answers_to(self, wanted: str) -> bool:
        return _answers(self.name, wanted)

    def same_as(self, other: "Job") -> bool:
        mine, theirs = ((j.name, j.recipe.text, j.reference_changed) for j in (self, other))
        return mine == theirs


def job_number(name: str) -> int:
    """The digits that begin a name, or 0. Unlike a place in a list, they outlast a new job."""
    digits = re.match(r"[0-9]+", name)
    return int(digits[0]) if digits and int(digits[0]) <= LARGEST_NUMBER else 0


def _answers(name: str, wanted: str) -> bool:
    by_number = re.fullmatch(r"[0-9]{1,9}", wanted) and 0 < int(wanted) == job_number(name)
    return bool(by_number) or name.casefold() == wanted.casefold().removesuffix(".toml")


class Jobs:
    """The folder is read anew for each request, so jobs can be added and edited at any time."""

    def __init__(
        self,
        recipe: Recipe,
        shared: Correction | None,
        folder: Path | None,
        *,
        dry_run: bool,
        up_to: str | None = None,
    ) -> None:
        """`shared` serves every job without a reference of its own. A dry run measures its own.

        `up_to` is the coat that is on top in every job.
        """
        if folder is not None and not folder.is_dir():
            raise InputError(f"{folder} is no folder. Give --jobs a folder of recipes.")
        self._folder, self._shared, self._dry_run = folder, shared, dry_run
        self._up_to = up_to or recipe.top
        start = Path(recipe.origin)
        inside = [name for name, path in self._files().items() if path.resolve() == start.resolve()]
        self.first = (
            self._job(inside[0], recipe)
            if inside
            else Job(start.stem, self._at_stage(recipe), shared)
        )
        self._outside = [] if inside else [self.first.name]

    def _files(self) -> dict[str, Path]:
        if self._folder is None:
            return {}
        paths = [
            path
            for path in self._folder.glob("*.[tT][oO][mM][lL]")
            if path.stem.lower() != "rig" and path.stem.isprintable() and path.name[0] not in ".~"
        ]
        if len(paths) > MOST_JOBS:
            raise InputError(f"{self._folder} has over {MOST_JOBS} recipes. Move some away.")
        return {path.stem: path for path in paths}

    def names(self) -> list[str]:
        return sorted({*self._outside, *self._files()}, key=lambda name: (job_number(name), name))

    def load(self, wanted: str) -> Job:
        """By name or number. What is wanted is only ever compared with names, and is no path."""
        wanted = unpadded(wanted)
        found = [name for name in self.names() if _answers(name, wanted)]
        if len(found) > 1:
            raise InputError(f"{' and '.join(found)} are both job {wanted}. Rename one of them.")
        if not found:
            remedy = f"Put its recipe in {self._folder}" if self._folder else "Start with --jobs"
            raise InputError(f"There is no job {wanted[:80]!r}. {remedy}.")
        if (path := self._files().get(found[0])) is None:
            return self.first
        try:
            job = self._job(found[0], load_recipe(path))
        except OSError as error:
            raise InputError(f"Job {found[0]} cannot be read: {error}.") from None
        job.recipe.sweep  # noqa: B018  (refuses a recipe that has none)
        if job.correction is None and not self._dry_run:
            raise InputError(
                f"Job {job.name} has no reference, so no part could pass. Measure one with "
                f"`coatwave reference`, as {path.with_suffix('.nc')}."
            )
        return job

    def _at_stage(self, recipe: Recipe) -> Recipe:
        own = recipe.tables.monitor.up_to
        if own and self._up_to and own != self._up_to:
            raise InputError(
                f"{recipe.origin} has up_to = {own!r} in its [monitor] table, and --up-to is "
                f"{self._up_to!r}. Remove the one that is wrong."
            )
        return recipe.up_to(own or self._up_to)

    def _job(self, name: str, recipe: Recipe) -> Job:
        own, recipe = Path(recipe.origin).with_suffix(".nc"), self._at_stage(recipe)
        if self._dry_run or not own.is_file():
            return Job(name, recipe, self._shared)
        return Job(name, recipe, Correction(own), own.stat().st_mtime_ns)
