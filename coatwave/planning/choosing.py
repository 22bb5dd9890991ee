"""The best sweep for a time or a precision, and the fewest bursts for a live window."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from _coatwave_errors import InputError
from acquisition import Step
from coatwave.config.recipe import Recipe
from coatwave.config.sweep import Precision
from coatwave.planning.candidates import FEWEST_FRAMES, candidates
from coatwave.planning.forecast import Forecast
from coatwave.planning.setup import Setup
from inversion import planning
from inversion.planning import Design, Search

LONGEST = 1800.0  # s that the search for a precision may propose
SWEEP_SECONDS = 30.0
LIVE_SECONDS = 5.0
_DOUBLINGS = 3  # of the usual time, at most, to make every layer come out
_LEAST_SPAN = 3.0  # of a sweep's frequencies: close together, they fit a wrong model as well
_MORE_BURSTS = 3  # tried beyond the fewest
_BURST_COST = 0.02  # one more burst must lower the uncertainty by this share
_AMBIGUITY_COST = 10.0  # ambiguity at 1 % of the bounds is as bad as 10 % more uncertainty
_LIVE_PRICE = 3.0  # the factor in uncertainty that a live window pays at most for fewer bursts


@dataclass(frozen=True)
class Choice:
    forecast: Forecast
    # The outputs that miss a wanted precision, each with its best possible in the same unit.
    unreached: dict[str, float] = field(default_factory=dict)


class _TooShort(InputError):
    pass


def is_for_monitor(recipe: Recipe) -> bool:
    """Then "auto" plans a live window, so that the reference measures what the monitor uses."""
    return "monitor" in recipe.tables.model_fields_set


def choose(
    setup: Setup, duration: float | None, precision: Precision | None, *, live: bool = False
) -> Choice:
    """For a duration in seconds, for a precision, or with neither in the usual time."""
    try:
        if precision is not None:
            return _for_precision(setup, precision, live)
        if duration is not None:
            return Choice(_best_in(setup, _overall_loss(setup), duration, live))
        return Choice(_in_usual_time(setup, live))
    except InputError as error:
        raise InputError(f"{setup.recipe.origin}: {error}") from None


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


def is_as_good(own: Forecast, proposed: Forecast) -> bool:
    loss = _overall_loss(own.setup)
    return bool(
        loss(own.std) <= loss(proposed.std) + _BURST_COST
        and own.seconds <= 1.05 * proposed.seconds
        and own.ambiguous <= proposed.ambiguous
    )


def _wanted_std(setup: Setup, precision: Precision) -> np.ndarray:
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


def _best_in(setup: Setup, loss: planning.Loss, seconds: float, live: bool) -> Forecast:
    fewest, figures = _fewest_bursts(setup, live), setup.figures
    for above_noise in (True, False):
        known = candidates(setup, seconds, above_noise=above_noise)
        if known is None:
            break
        search = Search(known, loss, seconds, 1.0 if live else _LEAST_SPAN)
        designs = search.designs(fewest, fewest + _MORE_BURSTS)
        if forecasts := [_forecast(setup, search, design) for design in designs]:
            return _fewest_sound(forecasts, loss) if live else _least_ambiguous(forecasts, loss)
    raise _TooShort(
        f"{seconds:.4g} s is too short for {fewest} "
        f"{'frequency' if fewest == 1 else 'frequencies'} at {figures.frame_rate:g} frames/s, with "
        f"an exposure of {figures.exposure * 1e3:g} ms and at least "
        f"{figures.least_settling:.2g} s of settling for each. Give a longer duration."
    )


def _in_usual_time(setup: Setup, live: bool) -> Forecast:
    """The time is doubled as often as a thick stack, a slow rig or a weak signal needs."""
    figures, table, loss = setup.figures, setup.table, _overall_loss(setup)
    burst = figures.least_settling + 2 * FEWEST_FRAMES[table.waveform] / figures.frame_rate
    slowest = ((1 if live else 6) + table.settling_periods / 2) / setup.deepest_frequency
    seconds = LIVE_SECONDS if live else SWEEP_SECONDS
    while seconds < min(max(slowest, _fewest_bursts(setup, live) * burst), LONGEST):
        seconds *= 2
    first = _best_in(setup, loss, seconds, live)
    times = [seconds * 2**n for n in range(1, _DOUBLINGS + 1) if seconds * 2**n <= LONGEST]
    if first.is_clear or not times or not _best_in(setup, loss, times[-1], live).is_clear:
        return first
    longer = (_best_in(setup, loss, time, live) for time in times)
    return next(forecast for forecast in longer if forecast.is_clear)


def _forecast(setup: Setup, search: Search, design: Design) -> Forecast:
    frequencies, periods = search.candidates.frequencies, search.periods(design)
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
        if loss(forecast.std) <= limit and forecast.is_clear:
            return forecast
    return _least_ambiguous(ladder, loss)


def _for_precision(setup: Setup, precision: Precision, live: bool) -> Choice:
    """Where only some outputs can reach the precision, the sweep is the shortest for those."""
    wanted = _wanted_std(setup, precision)
    outputs = np.arange(wanted.shape[1])

    def loss_of(chosen: np.ndarray) -> planning.Loss:
        return planning.worst_loss(np.where(chosen, wanted, np.inf))

    def met(forecast: Forecast) -> np.ndarray:
        return np.asarray((forecast.std <= wanted).all(axis=0))

    longest = _best_in(setup, loss_of(outputs >= 0), LONGEST, live)
    alone = [longest] * len(outputs)
    if len(outputs) > 1 and not met(longest).all():
        # A hopeless layer has steered that sweep, and has hidden what the others can do.
        alone = [_best_in(setup, loss_of(outputs == row), LONGEST, live) for row in outputs]
        hopeful = np.array([met(alone[row])[row] for row in outputs])
        if hopeful.any():
            longest = _best_in(setup, loss_of(hopeful), LONGEST, live)
            alone = [longest if hopeful[row] else alone[row] for row in outputs]
    reached = met(longest)
    unreached = {
        one.names[row]: float((one.relative_std if precision.relative else one.std)[:, row].max())
        for row, one in enumerate(alone)
        if not reached[row]
    }
    if not reached.any():
        return Choice(_in_usual_time(setup, live), unreached)
    return Choice(_shortest(longest, loss_of(reached), live), unreached)


def _shortest(longest: Forecast, loss: planning.Loss, live: bool) -> Forecast:
    """By bisection on the time: the shortest sweep whose loss is at most 0."""
    setup = longest.setup
    best, too_short, enough = longest, setup.figures.least_settling, LONGEST
    while enough > 1.04 * too_short:
        seconds = math.sqrt(too_short * enough)
        try:
            found = _best_in(setup, loss, seconds, live)
        except _TooShort:
            found = None
        if found and loss(found.std) <= 0 and found.ambiguous <= longest.ambiguous:
            best, enough = found, seconds
        else:
            too_short = seconds
    return best
