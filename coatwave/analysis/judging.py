"""Verdicts against a recipe's tolerances."""

import math

from coatwave.config.recipe import Recipe
from coatwave.config.regions import TOTAL
from coatwave.run import Reading, Verdict, flag_names, worst
from coatwave.run.results import LEAST_SOUND

__all__ = ["LEAST_SOUND", "Reading", "Verdict", "flag_names", "limits", "worst"]


def limits(recipe: Recipe, region: str, layer: str) -> tuple[float, float]:
    """A region's own tolerance wins over one for all regions."""
    names = (layer,) if len(recipe.stack.fitted) > 1 else (layer, TOTAL, None)
    for wanted in (region, None):
        for tolerance in recipe.tables.tolerance:
            if tolerance.region == wanted and tolerance.layer in names:
                lower, upper = tolerance.min, tolerance.max
                return math.nan if lower is None else lower, math.nan if upper is None else upper
    return math.nan, math.nan
