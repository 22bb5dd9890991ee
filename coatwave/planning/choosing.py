"""The best sweep for a time or a precision, and the fewest bursts for a live window."""

import bisect
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from _coatwave_errors import InputError
from acquisition import Step
from coatwave.config.recipe import Recipe
from coatwave.config.sweep import SWEEP_DURATION, Precision
from coatwave.planning.candidates import FEWEST_FRAMES, candidates, neighbours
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
_TOTAL_WEIGHT = 0.7  # of the total uncertainty in a choice; the rest is the noise's
_SET_UP = 1.5  # s of darkness while a generator changes its frequency
_AMBIGUITY_COST = 10.0  # ambiguity at 1 % of the bounds is as bad as 10 % more uncertainty
# The same in one short burst, where flags near the bounds are a lesser evil than noise everywhere.
_HURRIED_AMBIGUITY_COST = 3.0
_LIVE_PRICE = 3.0  # the factor in uncertainty that a live window pays at most for fewer bursts
_FEW_FRAMES = 400  # in a longer window, one period or one alias hardly matters
_FAST = 1000.0  # Hz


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
            return Choice(_tuned(_best_in(setup, _overall_loss(setup), duration, live), duration))
        return Choice(_in_usual_time(setup, live))
    except _TooShort as error:
        least = _least_time(setup, duration, live) if duration and not precision else None
        remedy = f"The least is {least:g} s." if least else "Give a longer duration."
        raise InputError(f"{setup.recipe.origin}: {error} {remedy}") from None
    except InputError as error:
        raise InputError(f"{setup.recipe.origin}: {error}") from None


def _least_time(setup: Setup, too_short: float, live: bool) -> float | None:
    """By bisection among the times of two digits: the shortest for which there is a plan."""

    def has_plan(seconds: float) -> bool:
        try:
            _best_in(setup, _overall_loss(setup), seconds, live)
        except _TooShort:
            return False
        return True

    times = [round(digits * 10.0**power, 2) for power in range(-2, 3) for digits in range(10, 100)]
    times = [seconds for seconds in times if too_short < seconds <= LONGEST]
    return next(iter(times[bisect.bisect_left(times, True, key=has_plan) :]), None)


def fewest_of(setup: Setup, steps: Sequence[Step]) -> Forecast:
    """The fewest of these steps, unchanged, that a live window can do with."""
    loss = _overall_loss(setup, total_weight=0.0)

    def without_one(forecast: Forecast) -> Forecast:
        subsets = itertools.combinations(forecast.steps, len(forecast.steps) - 1)
        return min((Forecast(setup, kept) for kept in subsets), key=lambda f: f.score(loss))

    ladder = [Forecast(setup, steps)]
    while len(ladder[0].steps) > _fewest_bursts(setup, live=True):
        ladder.insert(0, without_one(ladder[0]))
    return _fewest_sound(ladder, loss)


def _wanted_std(setup: Setup, precision: Precision) -> np.ndarray:
    """(point, output) in metres."""
    scale = planning.percent_scale(setup.stack, planning.design_points(setup.stack))
    wanted = precision.value * (scale if precision.relative else np.ones(scale.shape))
    # Narrow bounds alone must not pass for precision: the fit would flag such a result.
    return np.minimum(wanted, planning.with_total(np.ptp(planning.bounds_of(setup.stack), 0)) / 4)


def _overall_loss(setup: Setup, total_weight: float = _TOTAL_WEIGHT) -> planning.Loss:
    points = planning.design_points(setup.stack)
    return planning.overall_loss(planning.percent_scale(setup.stack, points), total_weight)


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
        designs = list(search.designs(fewest, fewest + _MORE_BURSTS))
        if live:  # the terms draw bursts upwards, where so few of them may be ambiguous
            by_noise = replace(search, loss=_overall_loss(setup, total_weight=0.0))
            designs[1:1] = by_noise.designs(fewest, fewest)
        if forecasts := [_forecast(setup, search, design) for design in designs]:
            return _fewest_sound(forecasts, loss) if live else _least_ambiguous(forecasts, loss)
    settling = _least_settling(setup)
    raise _TooShort(
        f"{seconds:.4g} s is too short for {fewest} "
        f"{'frequency' if fewest == 1 else 'frequencies'} at {figures.frame_rate:g} frames/s, with "
        f"an exposure of {figures.exposure * 1e3:g} ms"
        f"{f' and at least {settling:.2g} s of settling for each' if settling else ''}."
    )


def _tuned(found: Forecast, seconds: float) -> Forecast:
    """A short single burst, moved to where whole periods fill the time and few aliases fall."""
    setup, loss = found.setup, _overall_loss(found.setup)
    if len(found.steps) > 1 or seconds * setup.figures.frame_rate > _FEW_FRAMES:
        return found
    others = [Forecast(setup, [s]) for s in neighbours(setup, found.steps[0].frequency, seconds)]
    return _least_ambiguous([found, *others], loss, _HURRIED_AMBIGUITY_COST)


def _least_settling(setup: Setup) -> float:
    """Of a fast wave."""
    return setup.figures.settling(_FAST, 1.0, setup.table.waveform)


def _in_usual_time(setup: Setup, live: bool) -> Forecast:
    """The time is doubled as often as a thick stack, a slow rig or a weak signal needs."""
    figures, table, loss = setup.figures, setup.table, _overall_loss(setup)
    burst = _least_settling(setup) + 3 * FEWEST_FRAMES[table.waveform] / figures.frame_rate
    slowest = ((2 if live else 7) + table.settling_periods / 2) / setup.deepest_frequency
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
    steps = [setup.step(float(frequencies[b]), n) for b, n in periods.items()]
    # Short windows may settle sooner than was allowed for, and the longest gets that time.
    longest = max(steps, key=lambda step: step.duration)
    others = sum(step.settling + step.duration for step in steps if step is not longest)
    left = search.seconds - others - setup.most_settling(longest.frequency, search.seconds)
    filled = setup.step(longest.frequency, math.floor(left * longest.frequency + 1e-9))
    return Forecast(setup, [filled if step is longest else step for step in steps])


def _least_ambiguous(
    forecasts: Iterable[Forecast], loss: planning.Loss, price: float = _AMBIGUITY_COST
) -> Forecast:
    def cost(forecast: Forecast) -> float:
        changes = len(forecast.steps) - 1
        waiting = math.log1p(changes * _SET_UP / forecast.seconds) / 2  # as noise falls with time
        return forecast.score(loss) + max(_BURST_COST * changes, waiting)

    best, *others = sorted(forecasts, key=cost)
    for other in others:
        # Asking the fit takes longest, so it is asked only while the answer can matter.
        lead = cost(best) + price * best.ambiguous - cost(other)
        if lead > 0 and lead > price * other.ambiguous:
            best = other
    return best


def _fewest_sound(ladder: Sequence[Forecast], loss: planning.Loss) -> Forecast:
    """`ladder` rises in the number of bursts. The price is in noise, since a line is calibrated."""
    noise = _overall_loss(ladder[0].setup, total_weight=0.0)
    limit = min(forecast.score(noise) for forecast in ladder) + math.log(_LIVE_PRICE)
    for forecast in ladder:
        if forecast.score(noise) <= limit and forecast.is_clear:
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
    best, too_short, enough = longest, SWEEP_DURATION.least, LONGEST
    while enough > 1.04 * too_short:
        seconds = math.sqrt(too_short * enough)
        try:
            found = _best_in(setup, loss, seconds, live)
        except _TooShort:
            found = None
        if found and found.score(loss) <= 0 and found.ambiguous <= longest.ambiguous:
            best, enough = found, seconds
        else:
            too_short = seconds
    return best
