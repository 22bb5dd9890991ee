"""The best sweep for a time or a precision, and the fewest bursts for a live window."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from acquisition import Step
from coatwave.files.sweep_table import Precision
from coatwave.planning.candidates import candidates
from coatwave.planning.forecast import Forecast
from coatwave.planning.setup import Setup
from inversion import planning
from inversion.planning import Design, Search

LONGEST = 1800.0  # s that the search for a precision may propose
SWEEP_SECONDS = 30.0
LIVE_SECONDS = 5.0
_MORE_BURSTS = 3  # tried beyond the fewest
_BURST_COST = 0.02  # one more burst must lower the uncertainty by this share
_AMBIGUITY_COST = 10.0  # ambiguity at 1 % of the bounds is as bad as 10 % more uncertainty
_LIVE_UNRESOLVED = 0.02  # share of the bounds
_LIVE_PRICE = 3.0  # the factor in uncertainty that a live window pays at most for fewer bursts


@dataclass(frozen=True)
class Choice:
    forecast: Forecast
    # Where a wanted precision cannot be reached, what the longest sweep gives.
    best_possible: Forecast | None = None


def choose(
    setup: Setup, duration: float | None, precision: Precision | None, *, live: bool = False
) -> Choice:
    try:
        if precision is not None:
            return _for_precision(setup, precision, live)
        loss = _overall_loss(setup)
        return Choice(_best_in(setup, loss, duration or usual_seconds(setup, live), live)[0])
    except ValueError as error:
        raise ValueError(f"{setup.recipe.origin}: {str(error).rstrip('.')}.") from None


def usual_seconds(setup: Setup, live: bool) -> float:
    """Doubled as often as a thick stack or a slow rig needs."""
    stack, figures = setup.stack, setup.figures
    depth = sum(
        (layer.bounds[1] if layer.bounds else layer.thickness) / math.sqrt(layer.diffusivity)
        for layer in stack.layers
    )
    period = math.pi * depth**2  # of the wave that just reaches through the thickest stack
    burst = figures.least_settling + 120 / figures.frame_rate
    needed = max((2 if live else 8) * period, (len(stack.fitted) + (not live)) * burst)
    seconds = LIVE_SECONDS if live else SWEEP_SECONDS
    while seconds < min(needed, LONGEST):
        seconds *= 2
    return seconds


def fewest_of(setup: Setup, steps: Sequence[Step]) -> Forecast:
    """The fewest of these steps, unchanged, that a live window can do with."""
    loss = _overall_loss(setup)

    def without_one(forecast: Forecast) -> Forecast:
        subsets = itertools.combinations(forecast.steps, len(forecast.steps) - 1)
        return min((Forecast(setup, kept) for kept in subsets), key=lambda f: float(loss(f.std)))

    ladder = [Forecast(setup, steps)]
    while len(ladder[0].steps) > _fewest_bursts(setup, live=True):
        ladder.insert(0, without_one(ladder[0]))
    return _fewest_sound(ladder, loss)


def wanted_std(setup: Setup, precision: Precision) -> np.ndarray:
    """(point, output) in metres."""
    scale = planning.percent_scale(setup.stack, planning.design_points(setup.stack))
    wanted = precision.value * (scale if precision.relative else np.ones(scale.shape))
    # Narrow bounds alone must not pass for precision: the fit would flag such a result.
    return np.minimum(wanted, planning.with_total(np.ptp(planning.bounds_of(setup.stack), 0)) / 4)


def _overall_loss(setup: Setup) -> planning.Loss:
    points = planning.design_points(setup.stack)
    return planning.overall_loss(planning.percent_scale(setup.stack, points))


def _fewest_bursts(setup: Setup, live: bool) -> int:
    """A sweep keeps one phase more than it needs, so that a wrong model shows."""
    return math.ceil((len(setup.stack.fitted) + (not live)) / len(setup.table.harmonics))


def _best_in(
    setup: Setup, loss: planning.Loss, seconds: float, live: bool
) -> tuple[Forecast, Search, Design]:
    fewest = _fewest_bursts(setup, live)
    for above_noise in (True, False):
        search = Search(candidates(setup, seconds, above_noise=above_noise), loss, seconds)
        if designs := list(search.designs(fewest, fewest + _MORE_BURSTS)):
            break
    else:
        raise ValueError(
            f"{seconds:.3g} s is too short for {fewest} frequencies, each with at least "
            f"{setup.figures.least_settling:.2g} s of settling. Allow more time"
        )
    forecasts = [_forecast(setup, search, design) for design in designs]
    best = _fewest_sound(forecasts, loss) if live else _least_ambiguous(forecasts, loss)
    return best, search, designs[forecasts.index(best)]


def _forecast(setup: Setup, search: Search, design: Design) -> Forecast:
    frequencies, periods = search.candidates.frequencies[:, 0], search.periods(design)
    return Forecast(setup, [setup.step(float(frequencies[b]), n) for b, n in periods.items()])


def _least_ambiguous(forecasts: Iterable[Forecast], loss: planning.Loss) -> Forecast:
    def cost(forecast: Forecast) -> float:
        return float(loss(forecast.std)) + _BURST_COST * len(forecast.steps)

    best, *others = sorted(forecasts, key=cost)
    for other in others:
        # Asking the fit takes longest, so it is asked only while the answer can matter.
        lead = cost(best) + _AMBIGUITY_COST * best.ambiguous - cost(other)
        if lead > 0 and lead > _AMBIGUITY_COST * other.ambiguous:
            best = other
    return best


def _fewest_sound(ladder: Sequence[Forecast], loss: planning.Loss) -> Forecast:
    """`ladder` rises in the number of bursts."""
    limit = min(float(loss(forecast.std)) for forecast in ladder) + math.log(_LIVE_PRICE)
    for forecast in ladder:
        precise = loss(forecast.std) <= limit
        if precise and not forecast.ambiguous and forecast.unresolved <= _LIVE_UNRESOLVED:
            return forecast
    return _least_ambiguous(ladder, loss)


def _for_precision(setup: Setup, precision: Precision, live: bool) -> Choice:
    """Where only some outputs can reach the precision, the sweep is the shortest for those."""
    wanted = wanted_std(setup, precision)
    longest, search, design = _best_in(setup, planning.worst_loss(wanted), LONGEST, live)
    reached = (longest.std <= wanted).all(axis=0)
    if not reached.any():
        return Choice(choose(setup, None, None, live=live).forecast, longest)
    loss = planning.worst_loss(np.where(reached, wanted, np.inf))
    search, best = replace(search, loss=loss), longest
    # A shorter time favours other bursts, which in turn allow a shorter time.
    for _ in range(4):
        search = search.shortened(design)
        shorter = _stretched_to_precision(setup, search, design)
        if shorter and shorter.seconds < best.seconds and shorter.ambiguous <= longest.ambiguous:
            best = shorter
        _, search, design = _best_in(setup, loss, search.seconds, live)
    return Choice(best, None if reached.all() else longest)


def _stretched_to_precision(setup: Setup, search: Search, design: Design) -> Forecast | None:
    """Whole periods, and the lock-in's exact cost, may ask for a little more time."""
    for factor in (1.0, 1.02, 1.05, 1.1, 1.2, 1.4, 2.0):
        forecast = _forecast(setup, replace(search, seconds=factor * search.seconds), design)
        if search.loss(forecast.std) <= 0:
            return forecast
    return None
