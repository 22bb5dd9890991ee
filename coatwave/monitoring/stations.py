"""A monitor as one station of a line: it stores each part's run, and finds the earlier ones.

Only the threads here touch the folder, so a slow one cannot hold up the measuring thread. That
waits for them once for each part, for a limited time, and only after the source is off.
"""

import logging
import math
import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

from _coatwave_errors import InputError
from coatwave.config.recipe import Recipe
from coatwave.monitoring.run_folder import RunFolder, Stored
from coatwave.run import Run

log = logging.getLogger("coatwave")

READ_SECONDS = 3.0  # that a result waits for the earlier runs, after its last frame
CLOSE_SECONDS = 10.0  # that the monitor's end waits for runs to be written
MOST_WAITING = 8  # runs, which each hold their maps in memory
_TIDY_SECONDS = 600.0  # between two looks for runs that are too old


@dataclass(frozen=True)
class Earlier:
    """What was found of a part."""

    runs: Sequence[Run] = ()
    lacking: str = ""  # why there are none or, if there are some, which stages are missing


class _Worker:
    """A thread that may hang for ever. Unlike one of an executor, it lets the program end."""

    def __init__(self, name: str) -> None:
        self._name, self._started = name, False
        self._work: queue.SimpleQueue[tuple[Future, Callable[[], Any]] | None] = queue.SimpleQueue()

    def submit(self, action: Callable[[], Any]) -> Future:
        future: Future = Future()
        self._work.put((future, action))
        if not self._started:
            self._started = True
            threading.Thread(target=self._run, name=self._name, daemon=True).start()
        return future

    def _run(self) -> None:
        for future, action in iter(self._work.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(action())
                except Exception as error:
                    future.set_exception(error)

    def close(self) -> None:
        self._work.put(None)


class Stations:
    """For all jobs of one monitor. Only the measuring thread calls its methods."""

    def __init__(self, simulated: bool) -> None:
        self.trouble: str | None = None  # why the last run was not stored; any thread may read it
        self._simulated = simulated
        self._reader, self._writer = _Worker("run reader"), _Worker("run writer")
        self._tidier, self._tidied = _Worker("run tidier"), dict[RunFolder, float]()
        self._writes: list[Future] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if unwritten := wait(self._writes, CLOSE_SECONDS).not_done:
            log.warning("The folder of runs is too slow. Runs not stored: %d.", len(unwritten))
        for worker in (self._reader, self._writer, self._tidier):
            worker.close()

    def _folder(self, recipe: Recipe) -> RunFolder | None:
        table = recipe.tables.monitor
        if table.runs is None:
            return None
        return RunFolder(Path(recipe.origin).parent / table.runs, table.keep_runs, self._simulated)

    def look_for(self, recipe: Recipe, part_id: str | None) -> Callable[[], Earlier]:
        """Begins to read the part's earlier runs. The function that it gives finishes that."""
        folder, layers = self._folder(recipe), recipe.stack.layers
        lowest = layers.index(recipe.stack.fitted[-1])
        if folder is None or not lowest:
            return Earlier
        if part_id is None:
            return partial(Earlier, (), "It has no id.")
        found: dict[str, Stored | None] = dict.fromkeys(x.name for x in layers[1 : lowest + 1])

        def read() -> Earlier:
            for layer, known in found.items():
                found[layer] = folder.read(part_id, layer, known)
            runs = [stored.run for stored in found.values() if stored]
            missing = [x.name for x in recipe.stack.fitted[1:] if not found[x.name]]
            if not runs:
                return Earlier((), f"The folder {folder.path} has no earlier run of it.")
            lacking = f"The part has no run up to {' or '.join(map(repr, missing))}."
            return Earlier(runs, lacking * bool(missing))

        begun = self._reader.submit(read)

        def finish() -> Earlier:
            # It looks again, because the station before may have been writing until now.
            again = self._reader.submit(read)
            try:
                if wait([again], READ_SECONDS).done:
                    return again.result()
                return Earlier((), f"The folder did not answer within {READ_SECONDS:g} s.")
            except OSError as error:
                return Earlier((), f"The folder {folder.path} cannot be read: {_cause(error)}.")
            except InputError as error:
                return Earlier((), str(error))
            except Exception as error:  # no file, however it is damaged, may cost a result
                return Earlier((), f"An earlier run in {folder.path} is damaged ({error!r}).")
            finally:
                begun.cancel()
                again.cancel()

        return finish

    def store(self, recipe: Recipe, run: Run) -> None:
        """Returns at once."""
        folder, part_id = self._folder(recipe), run.provenance.part_id
        if folder is None or part_id is None:
            return
        self._writes = [write for write in self._writes if not write.done()]
        if len(self._writes) >= MOST_WAITING:
            self._not_stored(folder, part_id, "it is too slow")
            return
        layer = recipe.stack.layers[0].name
        self._writes.append(self._writer.submit(partial(self._write, folder, part_id, layer, run)))
        if time.monotonic() > self._tidied.get(folder, -math.inf) + _TIDY_SECONDS:
            self._tidied[folder] = time.monotonic()
            self._tidier.submit(folder.remove_expired)

    def _write(self, folder: RunFolder, part_id: str, layer: str, run: Run) -> None:
        try:
            folder.write(part_id, layer, run)
        except Exception as error:  # nobody waits for this thread, so all must be told here
            self._not_stored(folder, part_id, _cause(error))
        else:
            self.trouble = None

    def _not_stored(self, folder: RunFolder, part_id: str, why: str) -> None:
        self.trouble = (
            f"The run of part {part_id} was not stored in {folder.path}: {why}. "
            "Later stations cannot use it. Check that folder."
        )
        log.warning("%s", self.trouble)


def _cause(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error).rstrip(".")
