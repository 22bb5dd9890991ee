"""When each frame was taken: as the user says, or else as the file settles it."""

import math
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from processing.recordings.recording import Clock, Contents, Unreadable, frame_interval, log
from processing.timing import repair_stamps

DAY = 86400.0
_UNITS = {
    1.0: ("seconds", "s", "sec", "secs", "second"),
    1e-3: ("milliseconds", "ms", "msec", "millis", "millisecond"),
    1e-6: ("microseconds", "us", "µs", "μs", "usec", "microsecond"),
    1e-9: ("nanoseconds", "ns", "nanosecond"),
    60.0: ("minutes", "min", "minute"),
    3600.0: ("hours", "h", "hr", "hour"),
    DAY: ("days", "d", "day"),
}
SECONDS = {name: seconds for seconds, names in _UNITS.items() for name in names}

# Readings that are dates of our era, (lowest, highest, unit): MATLAB's, Excel's and Julian days,
# and the time since 1970 or LabVIEW's 1904.
_DATES = (
    (7.2e5, 7.7e5, DAY),
    (3e4, 7e4, DAY),
    (2.44e6, 2.49e6, DAY),
    *((1e9 / unit, 4.5e9 / unit, unit) for unit in (1.0, 1e-3, 1e-6, 1e-9)),
)
_USUAL_RATES = (1.0, 5000.0)  # frames/s, of infrared cameras
_PLAIN_RATES = (5.0, 500.0)  # where steps in seconds would be odd in milliseconds or minutes
_POSSIBLE_RATES = (1e-3, 1e6)  # from a time lapse to a window of a few pixels
_SAME_RATE = 0.05
_FEWEST_TICKS = 1000  # a frame, of a camera's own counter; less may be thinned frame numbers
_JITTER = 0.35  # of an interval; with more, a late frame cannot be told from a lost one
_SHORTEST_PAUSE = 4  # intervals
_MOST_PAUSES = 0.1  # of all steps; more are frames that were stamped in batches
_COHERENCE = 0.2  # what is left with readings up to 0.4 intervals off their grid
_TAKE_AS_EVEN = "Give --frame-rate to take the frames as evenly spaced."


def settle(path: Path, contents: Contents, given: float | None) -> tuple[np.ndarray, str]:
    """The times in s, and where they came from."""
    if contents.count == 1:
        return np.zeros(1), "nowhere"
    clock, nominal = contents.clock, contents.frame_rate
    nominal = nominal if nominal and 0 < nominal < math.inf else None
    # Readings that never change are a field that the camera did not fill in.
    if clock is not None and (clock.readings == clock.readings[0]).all():
        clock = None
    fault = None if clock is None else _fault(clock)
    if clock is not None and fault:
        if given:
            log.warning("%s: %s; taking the frames as evenly spaced.", path, fault)
            clock = None
        elif not (np.isfinite(clock.readings).all() and _step(clock) > 0):
            raise Unreadable(f"{fault}. {_TAKE_AS_EVEN}")

    if given:
        times, source = _at_given_rate(path, contents, clock, nominal, given), "--frame-rate"
    elif clock is not None:
        times, source = _by_clock(path, contents, clock, nominal)
    elif nominal:
        times, source = _places(path, contents, None) / nominal, "its frame rate"
    else:
        raise Unreadable("holds no frame rate and no times. Give --frame-rate.")

    try:  # the repair itself comes later, when the light's frequency can help
        repair_stamps(times, None if given else sound_numbers(contents))
    except InputError as error:
        remedy = "Save the frames before and after it apart." if given else _TAKE_AS_EVEN
        where = source if clock is None else clock.source
        raise Unreadable(f"the times in {where} {error}. {remedy}") from None
    rate = 1 / frame_interval(times)
    found = f"{rate:.4g} frames/s, from {source},"
    if not given and not _within(rate, _POSSIBLE_RATES):
        raise Unreadable(f"{found} is a rate that no camera has. Give --frame-rate.")
    if not _within(rate, _USUAL_RATES):
        log.warning("%s: %s is unusual for a camera. If wrong, set --frame-rate.", path, found)
    return times, source


def sound_numbers(contents: Contents) -> np.ndarray | None:
    """The frames' numbers, counted in single frames, if they rise throughout."""
    if contents.numbers is None or contents.count < 2 or _fault(Clock(contents.numbers, "")):
        return None
    return _places_by_steps(Clock(contents.numbers, ""))


def _fault(clock: Clock) -> str | None:
    readings = clock.readings
    rising = (readings[1:] > readings[:-1]) & np.isfinite(readings[1:]) & np.isfinite(readings[:-1])
    if rising.all():
        return None
    return f"the times in {clock.source} do not increase at frame {np.argmin(rising) + 1}"


def _at_given_rate(
    path: Path, contents: Contents, clock: Clock | None, nominal: float | None, rate: float
) -> np.ndarray:
    """Even times, in which the file still says where frames were lost and where its zero is."""
    stated, zero, places = nominal, 0.0, None
    if clock is not None and (unit := clock.unit or unit_for(clock, rate)):
        stated, zero = 1 / (unit * _step(clock)), _zero(clock, unit)
        if _same(stated, rate):
            places = _nearest_places(_elapsed(clock) * unit * rate)
    if stated and not _same(stated, rate):
        message = "%s: the file says %.4g frames/s; using the %.4g of --frame-rate."
        log.warning(message, path, stated, rate)
    return zero + _places(path, contents, clock, places) / rate


def _by_clock(
    path: Path, contents: Contents, clock: Clock, nominal: float | None
) -> tuple[np.ndarray, str]:
    step = _step(clock)
    unit = clock.unit or (nominal and unit_for(clock, nominal)) or _evident_unit(clock)
    if not unit:
        if nominal and (math.isclose(step, 1) or step > _FEWEST_TICKS):
            return _places(path, contents, clock) / nominal, f"its frame rate and {clock.source}"
        raise Unreadable(_question(clock))
    if nominal and not _same(1 / (step * unit), nominal):
        message = "%s: its timestamps show %.4g frames/s, not %.4g; using the timestamps."
        log.warning(message, path, 1 / (step * unit), nominal)
    if not (clock.unit or nominal) and unit == 1 and not _within(1 / step, _PLAIN_RATES):
        message = (
            "%s: the times in %s have no unit; taking them as seconds. Else give --frame-rate."
        )
        log.warning(message, path, clock.source)
    source = clock.source if clock.unit else f"{clock.source}, taken as {_UNITS[unit][0]}"
    return _zero(clock, unit) + _elapsed(clock) * unit, source


def unit_for(clock: Clock, rate: float) -> float | None:
    """The unit in which the clock shows this rate."""
    step = _step(clock)
    if math.isclose(step, 1):  # frame numbers
        return None
    return next((unit for unit in _UNITS if _same(1 / (step * unit), rate)), None)


def _evident_unit(clock: Clock) -> float | None:
    """That of a date, or seconds if the steps are fractions that fit a camera."""
    step = _step(clock)
    for lowest, highest, unit in _DATES:
        if lowest < np.median(clock.readings) < highest and _within(
            1 / (step * unit), _USUAL_RATES
        ):
            return None if math.isclose(step, 1) else unit
    # A clock that steps by about 1 may as well count frames, or milliseconds.
    return 1.0 if _within(1 / step, _USUAL_RATES) and not _same(step, 1) else None


def _question(clock: Clock) -> str:
    step = _step(clock)
    rates = {unit: 1 / (step * unit) for unit in (1e-3, 1e-6, 1e-9, DAY, 1.0)}
    guesses = [
        f"{rate:.6g} if that is {_UNITS[unit][0]}"
        for unit, rate in rates.items()
        if _within(rate, _USUAL_RATES) or (unit == 1 and step > 1 and rate > _POSSIBLE_RATES[0])
    ]
    hint = "" if math.isclose(step, 1) or not guesses else ": " + ", or ".join(guesses)
    fault = f"the times in {clock.source} have no unit, and step by {step:.6g}"
    return f"{fault}. Give --frame-rate{hint}."


def _places(
    path: Path, contents: Contents, clock: Clock | None, fallback: np.ndarray | None = None
) -> np.ndarray:
    """Each frame's place on an even grid, with a gap for each lost frame."""
    numbers = contents.numbers
    counter = None if numbers is None else Clock(numbers, "the frame numbers")
    usable = [c for c in (clock, counter) if c is not None and not _fault(c)]
    found = [_places_by_steps(candidate) for candidate in usable]
    places = next((places for places in (*found, fallback) if places is not None), None)
    if places is None:
        if usable:
            message = "%s: the steps in %s are too uneven to show lost frames; taking none as lost."
            log.warning(message, path, usable[0].source)
        return np.arange(contents.count, dtype=float)
    steps = np.diff(places)
    # A step longer than all the others together is a stray stamp, which is told of later.
    if lost := round((steps - 1)[steps <= max(places[-1] / 2, contents.count)].sum()):
        log.warning("%s: its numbers or times skip %d frames; taking them as lost.", path, lost)
    return places


def _places_by_steps(clock: Clock) -> np.ndarray | None:
    steps = np.diff(_elapsed(clock)) / _step(clock)
    intervals = np.round(steps).clip(1)
    # After a pause, as for the shutter, a camera need not come back in step.
    pauses = intervals >= _SHORTEST_PAUSE
    if pauses.mean() < _MOST_PAUSES:
        intervals[pauses] = steps[pauses]
    if np.abs(steps - intervals).max() >= _JITTER:
        return None
    return np.concatenate([[0], np.cumsum(intervals)])


def _nearest_places(intervals: np.ndarray) -> np.ndarray | None:
    """For readings that scatter widely, but about a grid whose spacing is known to be 1."""
    centre = np.exp(2j * np.pi * intervals).mean()
    places = np.round(intervals - np.angle(centre) / math.tau)
    on_grid = abs(centre) > _COHERENCE and (np.diff(places) > 0).all()
    return places - places[0] if on_grid else None


def _elapsed(clock: Clock) -> np.ndarray:
    """Subtracted before it is rounded to float, which cannot hold a date in nanoseconds."""
    readings = clock.readings
    readings = readings.astype(np.int64) if readings.dtype.kind == "u" else readings
    return np.asarray(readings - readings[0], float)


def _step(clock: Clock) -> float:
    return frame_interval(_elapsed(clock))


def _zero(clock: Clock, unit: float) -> float:
    """The first frame's time. Nobody gives a start in seconds on a calendar that counts others."""
    first = float(clock.readings[0]) * unit
    calendar = unit >= DAY or (not clock.unit and unit != 1 and first > 365 * DAY)
    return first if clock.own_zero and not calendar else 0.0


def _same(rate: float, other: float) -> bool:
    return abs(rate / other - 1) <= _SAME_RATE


def _within(rate: float, limits: tuple[float, float]) -> bool:
    return limits[0] * (1 - 1e-9) <= rate <= limits[1] * (1 + 1e-9)
