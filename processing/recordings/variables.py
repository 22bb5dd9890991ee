"""Finds the frames and their times among the named arrays of a file."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from processing.recordings.layouts import joined_bytes
from processing.recordings.names import Order, in_order
from processing.recordings.recording import Choices, Clock, Contents, Unreadable, check_size
from processing.recordings.timing import DAY, SECONDS, unit_for

TIME_NAME = re.compile(
    r"(?:tt?|zeit|date_?num|date_?time"
    r"|(?:(?:frame|rel|relative|abs|absolute|elapsed|ir)_?)?time(?:s|_?stamps?)?)"
    rf"(?:_?(?:vec|vector|axis|array|ir))?(?:_?(?P<unit>{'|'.join(SECONDS)}))?",
    re.IGNORECASE,
)
_UNIT_IN_NAME = re.compile(rf"(?:^|[_ (\[])(?P<unit>{'|'.join(SECONDS)})[)\]]?$", re.IGNORECASE)
RATE_NAME = re.compile(
    r"(?:frame_?rate|sampl(?:e|ing)_?(?:rate|freq(?:uency)?)|fps|fs)(?:_?hz)?", re.IGNORECASE
)
COUNTER_NAME = re.compile(r"frame_?(?:numbers?|no|nr|ids?|index|idx|counter)", re.IGNORECASE)
_LAST_NUMBER = re.compile(r"[0-9]+(?=[^0-9]*$)")
_FEWEST_IN_SERIES = 4  # fewer numbered arrays are rather runs than frames
_FEW = 10
# Formats of infrared detectors, (short side, long side). They tell an image's axes from time.
_DETECTORS = {
    (60, 80), (120, 160), (128, 160), (240, 320), (256, 320), (256, 336), (288, 382), (288, 384),
    (480, 640), (512, 640), (768, 1024), (720, 1280), (1024, 1280),
}  # fmt: skip
_BEST_COMPRESSION = 2000  # deflate reaches 1032:1 on zeros

Index = tuple[slice, ...]


@dataclass(frozen=True, slots=True)
class Variable:
    """An array of real numbers, which is read only as far as it is asked for."""

    shape: tuple[int, ...]
    take: Callable[[Index], np.ndarray]
    unit: str = ""
    order: Order | None = None  # of a series of variables, which lie along the first axis

    @classmethod
    def of(cls, array: np.ndarray) -> "Variable":
        return cls(array.shape, array.__getitem__)

    @property
    def rank(self) -> int:
        return sum(length != 1 for length in self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def values(self) -> np.ndarray:
        return np.asarray(self.take((slice(None),) * len(self.shape)))

    def frames(self, axis: int, start: int, stop: int) -> np.ndarray:
        index = [slice(None)] * len(self.shape)
        index[axis] = slice(start, stop)
        return np.moveaxis(self.take(tuple(index)), axis, 0)


def check_stored(path: Path, claimed: int) -> None:
    if claimed > max(_BEST_COMPRESSION * path.stat().st_size, 1 << 30):
        raise Unreadable(f"claims an impossible size, {claimed:,} bytes. Export it again.")


def contents_of(
    path: Path | None, variables: dict[str, Variable], choices: Choices, usual_axis: int
) -> Contents:
    """The frames, which must be able to fit into the file at `path`, if one is given."""
    variables = _with_series({k: _in_words(item) for k, item in variables.items()}, choices)
    try:
        name = _choose(variables, choices.variable)
        frames = variables[name]
        if path is not None:
            check_stored(path, frames.size)
        stated = _nearest(variables, name, RATE_NAME).values()
        rates = {float(item.values().item()) for item in stated if item.rank == 0}
        rate = rates.pop() if len(rates) == 1 else None
        if choices.time_variable is not None:
            clocks = _asked_clock(variables, name, choices.time_variable)
        else:
            clocks = _clocks(_nearest(variables, name, TIME_NAME), frames.shape)
        if not clocks:
            expected = usual_axis if choices.time_axis is None else choices.time_axis
            length = frames.shape[0 if frames.order else expected % len(frames.shape)]
            clocks = _unnamed_clock(variables, name, length, choices.frame_rate or rate)
        lengths = [len(clock.readings) for clock in clocks]
        axis = 0 if frames.order else _time_axis(frames, choices.time_axis, lengths, usual_axis)
    except _Question as question:
        # All that is missing is asked for at once.
        leaves = [_leaf(name) for name in variables]
        timed = any(TIME_NAME.fullmatch(leaf) or RATE_NAME.fullmatch(leaf) for leaf in leaves)
        timed |= "--time-variable" in str(question)
        more = (
            "" if timed or choices.frame_rate else " It holds no times, so give --frame-rate too."
        )
        raise Unreadable(f"{question}{more}") from None
    image, count = _image_shape(frames.shape, axis), frames.shape[axis]

    def read(start: int, stop: int) -> np.ndarray:
        return frames.frames(axis, start, stop).reshape(-1, *image)

    clocks = [clock for clock in clocks if len(clock.readings) == count]
    clock = min(clocks, key=lambda clock: clock.unit is None, default=None)
    counters = _nearest(variables, name, COUNTER_NAME).values()
    numbers = next((item.values().ravel() for item in counters if item.size == count), None)
    if frames.order:
        clock = clock or frames.order.clock
        numbers = frames.order.numbers if numbers is None else numbers
    return Contents(image, count, read, clock, numbers, rate, unit=frames.unit)


class _Question(Unreadable):
    """What an option answers."""


def _in_words(item: Variable) -> Variable:
    """Without the axis that holds each pixel's two bytes, if there is one."""
    # MATLAB puts time last, after the channels.
    axes = [axis for axis in (-1, -2) if item.rank == 4 and item.shape[axis] == 2]
    if not axes:
        return item
    axis = axes[0] % len(item.shape)

    def take(index: Index) -> np.ndarray:
        pairs = item.take((*index[:axis], slice(None), *index[axis:]))
        return joined_bytes(np.moveaxis(pairs, axis, -1))

    return Variable((*item.shape[:axis], *item.shape[axis + 1 :]), take, item.unit)


def _with_series(variables: dict[str, Variable], choices: Choices) -> dict[str, Variable]:
    """With `Frame0`, `Frame1`, ... as one variable `Frame*`."""
    groups = defaultdict(list)
    for name, item in variables.items():
        if item.rank < 3:
            groups[_LAST_NUMBER.sub("*", name)].append(name)
    variables = dict(variables)
    for pattern, names in groups.items():
        # With a time axis of its own, a member is a recording in itself.
        apart = choices.variable in names and choices.time_axis is not None
        if len(names) >= _FEWEST_IN_SERIES and not apart:
            order = in_order(names)
            members = {names[k]: variables.pop(names[k]) for k in order.indices}
            variables[pattern] = _series(members, order)
    return variables


def _series(members: dict[str, Variable], order: Order) -> Variable:
    names, first = list(members), next(iter(members.values()))

    def take(index: Index) -> np.ndarray:
        for name in names[index[0]]:
            if members[name].shape != first.shape:
                raise Unreadable(
                    f"{name} is {members[name].shape}, but {names[0]} is {first.shape}. "
                    "Export it again."
                )
        return np.stack([members[name].take(index[1:]) for name in names[index[0]]])

    return Variable((len(names), *first.shape), take, first.unit, order)


def _choose(variables: dict[str, Variable], asked: str | None) -> str:
    """The variable that holds the frames."""
    arrays = [name for name, item in variables.items() if item.rank]
    if not arrays:
        raise Unreadable("holds no array of real numbers. Save the frames as one.")
    likely = [name for name in arrays if variables[name].rank == 3]
    # A few numbered images beside a stack are rather masks or calibrations.
    likely = [n for n in likely if not variables[n].order or variables[n].shape[0] > _FEW] or likely
    likely = likely or [name for name in arrays if not TIME_NAME.fullmatch(_leaf(name))] or arrays
    listing = ", ".join(f"{name} {variables[name].shape}" for name in likely[:20])
    if asked is None:
        if len(likely) > 1:
            raise _Question(f"which array holds the frames? Give --variable as one of: {listing}.")
        return likely[0]
    asked = asked.strip("/")
    for name in (asked, _LAST_NUMBER.sub("*", asked), asked + "*", asked + "/*"):
        if name in arrays:
            return name
    raise _Question(f"has no array {asked!r}. Give --variable as one of: {listing}.")


def _leaf(name: str) -> str:
    """`time`, of `run/time` and of `Frame*_time`."""
    return re.split(r"/|\*_?", name.removesuffix("*").rstrip("/_"))[-1]


def _nearest(
    variables: dict[str, Variable],
    name: str,
    pattern: re.Pattern[str],
    among: dict[str, Variable] | None = None,
) -> dict[str, Variable]:
    """The variables of such a name in the smallest group around `name` that has any."""
    among = variables if among is None else among
    found = {k: item for k, item in among.items() if k != name and pattern.fullmatch(_leaf(k))}
    group = name
    while group:
        if inside := {k: item for k, item in found.items() if k.startswith(group + "/")}:
            return inside
        group = group.rpartition("/")[0]
    # A recording in a neighbouring group has times of its own, which are not these frames'.
    others = {k.rpartition("/")[0] for k, item in variables.items() if item.rank == 3} - {""}
    return {k: item for k, item in found.items() if k.rpartition("/")[0] not in others}


def _asked_clock(variables: dict[str, Variable], name: str, asked: str) -> list[Clock]:
    shape = variables[name].shape
    if clocks := _clocks({k: x for k, x in variables.items() if k == asked.strip("/")}, shape):
        return clocks
    fitting = [k for k, item in variables.items() if item.rank == 1 and item.size in shape]
    raise _Question(
        f"has no array {asked!r} with a value for each frame. Give --time-variable as one of: "
        f"{', '.join(fitting[:20]) or 'there is none'}."
    )


def _unnamed_clock(
    variables: dict[str, Variable], name: str, count: int, rate: float | None
) -> list[Clock]:
    """The one array that rises steadily with the frames, whatever its name and its group."""
    steady = {
        other: item
        for other, item in variables.items()
        if item.rank == 1
        and item.size == count
        and (not item.unit or item.unit.split()[0].lower() in SECONDS)
        and _rises_steadily(item.values().ravel())
    }
    clocks = _clocks(_nearest(variables, name, re.compile(".*"), steady), (count,))
    if rate:  # then only one that agrees with the rate, which serves to show lost frames
        return [clock for clock in clocks if unit_for(clock, rate)][:1]
    if len(clocks) > 1:
        listing = ", ".join(clock.source.removeprefix("the variable ") for clock in clocks[:20])
        raise _Question(f"which array holds the times? Give --time-variable as one of: {listing}.")
    return clocks


def _rises_steadily(values: np.ndarray) -> bool:
    """As times do. Steps of 1 are those of an index, and a sensor's readings are less even."""
    steps = np.diff(values.astype(float))
    usual = np.median(steps)
    return bool(0 < usual != 1 and np.mean(np.abs(steps / usual - 1) < 0.5) > 0.6)


def _clocks(candidates: dict[str, Variable], shape: tuple[int, ...]) -> list[Clock]:
    """Those of the time variables that are as long as an axis of the frames."""
    clocks = []
    for other, item in candidates.items():
        source, lengths = f"the variable {other}", [n for n in item.shape if n != 1]
        if len(lengths) == 1 and item.size in shape:
            named = TIME_NAME.fullmatch(_leaf(other)) or _UNIT_IN_NAME.search(_leaf(other))
            words = item.unit.split() or [(named and named["unit"]) or ""]  # "ms since ..."
            unit = SECONDS.get(words[0].lower())
            clocks.append(Clock(item.values().ravel(), source, unit, own_zero=True))
        elif len(lengths) == 2 and lengths[0] in shape and lengths[1] in (6, 7):
            seconds = _date_vectors(item.values().reshape(lengths))
            if seconds is not None:
                clocks.append(Clock(seconds, source))
    return clocks


def _date_vectors(rows: np.ndarray) -> np.ndarray | None:
    """Seconds, of rows of year, month, day, hour, minute, second and, from FLIR, millisecond."""
    parts = rows[:, 3:].astype(float)
    if not ((parts >= 0) & (parts < [24, 60, 61, 1000][: parts.shape[1]])).all():
        return None
    return np.unwrap(parts @ [3600, 60, 1, 1e-3][: parts.shape[1]], period=DAY)


def _time_axis(frames: Variable, asked: int | None, lengths: list[int], usual: int) -> int:
    """The axis as given, or as a time variable or the shape leaves no doubt of."""
    shape = frames.shape
    if frames.rank > 3:
        raise Unreadable(
            f"the array of shape {shape} has more axes than time, y and x. Save one channel alone."
        )
    if asked is not None:
        if not -len(shape) <= asked < len(shape):
            raise Unreadable(f"--time-axis {asked} is no axis of {shape}; they count from 0.")
        return asked % len(shape)
    axes = [axis for axis, length in enumerate(shape) if length != 1]
    timed = [axis for axis in axes if shape[axis] in lengths] if lengths else axes
    if len(timed) == 1:
        return timed[0]
    if len(axes) == 3:
        rest = {axis: sorted(shape[other] for other in axes if other != axis) for axis in axes}
        clear = [axis for axis in axes if tuple(rest[axis]) in _DETECTORS]
        clear = clear or [axis for axis in axes if shape[axis] > rest[axis][1]]
        if clear == [axes[usual]]:
            return clear[0]
    single = " If it is one frame, give the folder with all of them." if len(axes) == 2 else ""
    raise _Question(
        f"which axis of {shape} is time? Give --time-axis: 0 for the first, -1 for the last."
        + single
    )


def _image_shape(shape: tuple[int, ...], axis: int) -> tuple[int, int]:
    rest = [*shape[:axis], *shape[axis + 1 :]]
    if len(rest) > 2:
        rest = [length for length in rest if length != 1]
    if len(rest) > 2:
        raise Unreadable(f"axis {axis} of {shape} cannot be time. Give another --time-axis.")
    height, width = [1, 1, *rest][-2:]
    check_size((height, width), shape[axis])
    return height, width
