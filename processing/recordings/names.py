"""The order of frames, and perhaps their times, from the numbers in their names."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from processing.recordings.recording import Clock, Unreadable
from processing.recordings.timing import DAY, SECONDS

NUMBER = re.compile(r"[0-9]+")

_SOURCE = "the names"
_UNIT = re.compile(r"[ _]?(s|sec|ms|msec|us|µs|ns)(?![a-z])", re.IGNORECASE)
# The digits of an unbroken date and time: how many there are -> how many follow the seconds.
_DECIMALS = {8: 2, 9: 3, 12: 6, 15: 3, 16: 2, 17: 3, 18: 6, 20: 6}

_Field = tuple[str, ...]  # the digits at one place in every name


@dataclass(frozen=True)
class Order:
    indices: np.ndarray  # of the names, earliest first
    numbers: np.ndarray | None  # in that order, as is the clock
    clock: Clock | None


def in_order(names: Sequence[str]) -> Order:
    """Of names that differ only in their numbers."""
    if len(names) == 1:
        return Order(np.zeros(1, int), None, None)
    fields = list(zip(*map(NUMBER.findall, names), strict=True))
    texts = NUMBER.split(names[0])[1:]  # what follows each field
    varying = [k for k, field in enumerate(fields) if len(set(map(int, field))) > 1]
    distinct = [k for k in varying if len(set(map(int, fields[k]))) == len(names)]
    counters = [k for k in distinct if _counts(_values(fields[k]))]

    clock = next(_clocks(fields, texts), None)
    if clock is None and distinct and distinct[0] == varying[0]:
        counters = counters or distinct  # every tenth frame, or a time
        clock = _single_clock(fields[distinct[0]], texts[distinct[0]])
    numbers = _values(fields[counters[0]]) if counters else None
    if numbers is not None:
        indices = np.argsort(numbers)
    elif clock is not None:
        indices = np.argsort(clock.readings, kind="stable")
    elif (seconds := _whole_seconds(fields, varying)) is not None:
        indices = np.lexsort([_values(fields[varying[-1]]), seconds])
    else:
        raise Unreadable(
            f"no number in names such as {names[0]} counts the frames or tells their time. "
            "Keep each series apart, and give each frame its own number."
        )
    return Order(
        indices,
        None if numbers is None else numbers[indices],
        clock and replace(clock, readings=clock.readings[indices]),
    )


def _values(field: _Field) -> np.ndarray:
    """Less the smallest, so that any number of digits keeps its precision."""
    numbers = list(map(int, field))
    least = min(numbers)
    return np.array([number - least for number in numbers], float)


def _counts(values: np.ndarray) -> bool:
    return bool(np.quantile(np.diff(np.sort(values)), 0.5, method="lower") == 1)


def _single_clock(field: _Field, after: str) -> Clock | None:
    """A number with a unit, as in `f_40ms`, or a date since 1970 in ms, µs or ns."""
    if unit := _UNIT.match(after):
        return Clock(_values(field), _SOURCE, SECONDS[unit[1].lower()])
    digits = len(field[0])
    if digits in (13, 16, 19) and field[0][0] == "1" and not _counts(_values(field)):
        return Clock(_values(field), _SOURCE, 10.0 ** (10 - digits))
    return None


def _clocks(fields: list[_Field], texts: list[str]) -> Iterator[Clock]:
    """Every way to read whole seconds and a fraction in which the names run on evenly."""
    for k in reversed(range(len(fields))):
        readings = [(_time_of_day(fields[:k]), fields[k])]
        digits = len(fields[k][0])
        # A number that never leaves the first minute of the day is a padded counter.
        if (decimals := _DECIMALS.get(digits)) and not max(fields[k]).startswith("0000"):
            whole = tuple(text[:-decimals] for text in fields[k])
            fraction = tuple(text[-decimals:] for text in fields[k])
            readings.append((_time_of_day([whole]), fraction))
        if k and len(fields[k - 1][0]) == 10:  # seconds since 1970
            readings.append((_values(fields[k - 1]), fields[k]))
        for seconds, fraction in readings:
            if seconds is not None and (times := _with_fraction(seconds, fraction)) is not None:
                yield Clock(times, _SOURCE)
        if k and texts[k - 1] in ".,":  # a decimal number, with or without a unit
            named = _UNIT.match(texts[k])
            if (times := _with_fraction(_values(fields[k - 1]), fields[k])) is not None:
                yield Clock(times, _SOURCE, SECONDS[named[1].lower()] if named else None)


def _time_of_day(fields: Sequence[_Field]) -> np.ndarray | None:
    """Seconds, if the last fields are hours, minutes and seconds, apart or in one."""
    if fields and {len(text) for text in fields[-1]} in ({6}, {12}, {14}):
        parts = [[text[-6:][k : k + 2] for text in fields[-1]] for k in (0, 2, 4)]
    elif len(fields) >= 3 and all(len(text) <= 2 for field in fields[-3:] for text in field):
        parts = [list(field) for field in fields[-3:]]
    else:
        return None
    values = np.array(parts).astype(int)
    if (values.max(axis=1) >= (24, 60, 60)).any():
        return None
    seconds = (3600, 60, 1) @ values
    return np.asarray(seconds + DAY * (seconds < seconds.max() - DAY / 2))  # past midnight


def _with_fraction(seconds: np.ndarray, field: _Field) -> np.ndarray | None:
    """The times, if the field is a fraction: then a new second comes after an ordinary step."""
    decimal = np.array([float(f"0.{text}") for text in field])
    unpadded = np.array([float(text) for text in field]) / 10.0 ** max(map(len, field))
    best, least = None, np.inf
    for fraction in (decimal, unpadded):
        times = seconds - seconds.min() + fraction
        order = np.argsort(times)
        steps, turns = np.diff(times[order]), np.diff(seconds[order]) > 0
        if not turns.any():  # under a second, which only milliseconds can show
            fits = {len(text) for text in field} == {3} and np.median(steps) > 1.5e-3
            return times if fits and seconds.any() else None
        usual = np.median(steps)
        unevenness = np.abs(steps - usual).mean()
        if 0 < usual < 1 and np.median(steps[turns]) < 2.5 * usual and unevenness < least:
            best, least = times, unevenness
    return best


def _whole_seconds(fields: list[_Field], varying: list[int]) -> np.ndarray | None:
    """The clock of names whose last number starts again in every second."""
    seconds = _time_of_day(fields[: varying[-1]]) if varying else None
    if seconds is None or not (np.diff(np.unique(seconds)) == 1).all():
        return None
    return seconds
