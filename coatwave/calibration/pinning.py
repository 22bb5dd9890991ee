"""A calibration holds at its samples' frequencies, and "auto" would move on with the properties."""

import logging
from collections.abc import Iterable
from dataclasses import replace

from coatwave.config.edits import edited, put
from coatwave.config.recipe import Recipe
from coatwave.measuring.steps import bursts_of
from coatwave.run import Run

log = logging.getLogger("coatwave")


def pinned(recipe: Recipe, runs: Iterable[Run]) -> Recipe:
    """With a text that lists the bursts which these runs share, in place of "auto"."""
    table = recipe.tables.sweep
    if table is None or table.frequencies is not None:
        return recipe
    first, *others = [dict(bursts_of(run)) for run in runs]
    if not first or any(other.keys() != first.keys() for other in others):
        return recipe
    keys = {
        "duration": None,
        "precision": None,
        "frequencies": [f"{frequency:g} Hz" for frequency in first],
        "periods": list(first.values()),
    }
    log.warning('The calibrated recipe lists the samples\' frequencies in place of "auto".')
    return replace(recipe, text=edited(recipe.text, [put("sweep", *key) for key in keys.items()]))
