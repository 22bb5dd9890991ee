"""What each layer can reach if the part is measured once, and if it is measured after each coat.

Nothing is modelled here. Predicted phases go through the estimate that a measurement uses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coatwave.planning.forecast import Forecast
from inversion import Stack
from inversion.posterior import Groups, estimate
from inversion.sources import THICKNESS_PRIOR
from inversion.stages import up_to


@dataclass(frozen=True)
class Reach:
    """For the mean of a large region of the nominal part. Each array is (output,)."""

    std: np.ndarray  # m; NaN if the model would not explain the phases
    mostly_assumed: np.ndarray  # whether the thicknesses' prior is most of the variance


@dataclass(frozen=True)
class Reaches:
    once: Reach
    each_coat: Reach


def stages_of(forecast: Forecast) -> dict[int, Forecast]:
    """The same sweep after each fitted coat, by the index of its top layer. The last is first."""
    setup, stack = forecast.setup, forecast.setup.recipe.stack
    stages = {0: forecast}
    for top in map(stack.layers.index, stack.fitted[1:]):
        recipe = replace(setup.recipe, stack=up_to(stack, top))
        stages[top] = replace(forecast, setup=replace(setup, recipe=recipe))
    return stages


def reaches(forecast: Forecast, stack: Stack) -> Reaches:
    """`stack` is the forecast's own, or the one that a calibration would leave."""
    stages = stages_of(forecast)
    seen, tops = [stage.pooled(stage.points[:, :1]) for stage in stages.values()], list(stages)
    return Reaches(
        once=_reach(forecast, stack, _one_part(seen[:1], tops[:1])),
        each_coat=_reach(forecast, stack, _one_part(seen, tops)),
    )


def _one_part(seen: Sequence[Groups], tops: list[int]) -> Groups:
    """A budget leaves out the groups' own noise. A mean has it, so here it counts as shared."""
    return Groups(
        seen[0].frequencies,
        np.vstack([groups.phase for groups in seen]),
        noise=np.zeros(1),
        common=np.vstack([np.hypot(groups.noise, groups.common) for groups in seen]),
        thickness=seen[0].thickness,
        drift=np.vstack([groups.drift for groups in seen]),
        piece=np.zeros(len(seen), int),
        top=np.array(tops),
    )


def _reach(forecast: Forecast, stack: Stack, groups: Groups) -> Reach:
    found, outputs = estimate(stack, groups), len(forecast.names)
    variances = {source: std[0, :outputs] ** 2 for source, std in found.budget.items()}
    total = np.where(found.mismatch, np.nan, sum(variances.values()))
    return Reach(np.sqrt(total) * forecast.nominal, variances[THICKNESS_PRIOR] > total / 2)
