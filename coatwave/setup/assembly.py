"""Putting the set-up together: the files, the devices and the server."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from acquisition.interrupts import signals_interrupt
from coatwave.config.recipe import Recipe
from coatwave.setup.desk import Desk, Notes
from coatwave.setup.draft import Draft, Text
from coatwave.setup.editing import Editing
from coatwave.setup.rigs import RealRig, Rigs, SimulatedRig
from coatwave.setup.web import setup_app
from coatwave.setup.workflow import Workflow
from coatwave.web.guards import token_for
from coatwave.web.server import listen, serving

log = logging.getLogger("coatwave")


def set_up(
    recipe_path: Path,
    rig_path: Path | None,
    *,
    up_to: str | None = None,
    arm_laser: bool = False,
    host: str = "127.0.0.1",
    port: int = 0,
    on_ready: Callable[[str], None],
) -> None:
    """Without a rig it is a dry run. `on_ready` gets the page's address at the first image."""
    recipe_file = Text.read(recipe_path, "recipe")
    rigs: Rigs
    if rig_path is None:
        recipe = Recipe.from_text(recipe_file.text, recipe_file.origin)
        rigs = bench = SimulatedRig(recipe.up_to(up_to))
        rig_file = bench.file
    else:
        rigs, rig_file = RealRig(rig_path, arm_laser), Text.read(rig_path, "rig file")
    desk, token = Desk(Editing(Draft.of(recipe_file, rig_file, up_to))), token_for(host)
    workflow, notes = Workflow(desk, rigs, recipe_path), Notes(desk)
    with ExitStack() as exits:
        exits.enter_context(signals_interrupt())
        listener = exits.enter_context(listen(host, port))
        exits.callback(_tell_unsaved, desk)
        log.addHandler(notes)
        exits.callback(log.removeHandler, notes)
        address = exits.enter_context(serving(setup_app(desk, workflow), listener, host, token))
        workflow.run(lambda: on_ready(address))


def _tell_unsaved(desk: Desk) -> None:
    for file in desk.draft.unsaved:
        log.warning("These changes to %s were not saved:\n%s", file.origin, "\n".join(file.diff))
