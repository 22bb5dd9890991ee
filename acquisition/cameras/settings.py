"""Window, exposure, frame rate and the user's own nodes."""

import math
import numbers
import re
from collections.abc import Sequence

import numpy as np

from _coatwave_errors import InputError
from acquisition.cameras.nodes import TOLERANCE, Nodes
from acquisition.cameras.profiles import PIXEL_BITS, SPARE_ROWS, Profile, Setting, Value
from acquisition.errors import SettingRefused

Window = tuple[int, int, int, int]  # x, y, width, height

# Whatever would bend, delay or replace the image, change its gain, or end an acquisition.
_FILTERS = ("NoiseReduction", "NoiseReductionEnable", "GammaEnable", "LUTEnable")
_AUTOMATIC = ("ExposureAuto", "GainAuto", "BlackLevelAuto")
_OTHER_IMAGES = ("TestPattern", "TestImageSelector", "SequencerMode")
STEADY = (
    Setting("AcquisitionMode", ("Continuous",)),
    *(
        Setting(node, ("Off", False), if_present=True)
        for node in (*_FILTERS, *_AUTOMATIC, *_OTHER_IMAGES)
    ),
)
# The user's own choice, which a reference must share. Stored where they are not these values.
NEUTRAL = {
    **dict.fromkeys(("ReverseX", "ReverseY"), False),
    **dict.fromkeys(("BinningHorizontal", "BinningVertical"), 1),
    **dict.fromkeys(("DecimationHorizontal", "DecimationVertical"), 1),
}
_RATE_SWITCH = "AcquisitionFrameRateEnable"
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}


def checked_window(window: Sequence[int]) -> Window:
    whole = all(isinstance(number, numbers.Integral) for number in window)
    if len(window) != 4 or not whole or min(window[:2]) < 0 or min(window[2:]) < 1:
        raise InputError(
            f"The camera's window is {window!r}. Give [x, y, width, height] in whole pixels."
        )
    x, y, width, height = map(int, window)
    return x, y, width, height


def checked_value(name: str, value: object) -> Value:
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float):
        raise InputError(
            f"The camera's node {name} is {value!r}. Give text, a number or a boolean."
        )
    return value


def set_user_node(nodes: Nodes, profile: Profile, name: str, value: Value) -> None:
    """Set a node from the rig file, unless that would spoil the camera or the measurement."""
    timing = ["AcquisitionMode", "TriggerMode", "TriggerFrameCount", "TLParamsLocked"]
    modes = (profile.timings or {}).values()
    timing += [setting.node for mode in modes for setting in mode if not setting.if_present]
    refusals = {
        **profile.forbidden,
        "Width|Height|Offset[XY]": "use `window`",
        "|".join(filter(None, (*profile.rate_nodes, profile.period_node))): "use `frame_rate`",
        "|".join(profile.exposure_nodes): "use `exposure`",
        "TriggerSource|LineSource": "use `line`",
        "|".join(timing): "the timing mode sets it",
    }
    if (shutter := profile.shutter_off) and nodes.get(shutter.node) in shutter.values:
        refusals[shutter.node] = "automatic correction stays off while measuring"
    _refuse(name, refusals)
    if name == "PixelFormat" and value not in PIXEL_BITS:
        raise SettingRefused(
            f"The camera's PixelFormat {value} cannot be decoded. "
            f"Use one of {', '.join(PIXEL_BITS)}."
        )
    nodes.set(name, value)


def _refuse(name: str, refusals: dict[str, str]) -> None:
    for pattern, why in refusals.items():
        # The register behind a node is a node too.
        if re.fullmatch(f"(?:{pattern})(?:Reg)?", name):
            raise SettingRefused(f"The camera's {name} may not be set: {why}. Take it out.")


def set_window(nodes: Nodes, profile: Profile, window: Window | None) -> tuple[Window, Window]:
    """Have the camera send as little as holds the window; None keeps what it sends now.

    Returns the window on the sensor, and where it lies in the image that is sent.
    """
    x, y, width, height = window or (0, 0, 0, 0)
    left, columns = _set_span(nodes, profile, "OffsetX", "Width", x, width, 0)
    top, rows = _set_span(nodes, profile, "OffsetY", "Height", y, height, profile.header_rows)
    rows = next((full for full in profile.image_rows if 0 < rows - full <= SPARE_ROWS), rows)
    x, y, width, height = window = window or (left, top, columns, rows)
    if x < left or y < top or x + width > left + columns or y + height > top + rows:
        raise SettingRefused(
            f"The camera's window {list(window)} reaches outside its image, which ends at "
            f"x = {left + columns}, y = {top + rows}. Give `window` as [x, y, width, height]."
        )
    return window, (x - left, y - top + profile.header_rows, width, height)


def _set_span(
    nodes: Nodes, profile: Profile, offset: str, size: str, start: int, length: int, header: int
) -> tuple[int, int]:
    """One axis of the window. Returns the start and length that the camera then has."""
    if not nodes.has(size):
        raise SettingRefused(
            f"The camera has no {size} node: its description did not load. Use another producer."
        )
    if length and profile.crops and nodes.writable(offset) and nodes.writable(size):
        # An offset and a size limit each other, so go by way of no offset.
        origin, _, stride = nodes.limits(offset)
        nodes.set(offset, origin)
        least, most, step = nodes.limits(size)
        end = start + length + header
        for first in range(start - (start - origin) % stride, origin - 1, -stride):
            count = least + max(0, math.ceil((end - first - least) / step)) * step
            if first + count <= origin + most:
                break
        else:
            first, count = origin, most
        nodes.set(size, count)
        nodes.set(offset, first)
    return nodes.get(offset) or 0, nodes.get(size) - header


def get_exposure(nodes: Nodes, profile: Profile) -> float:
    """Seconds; 0 where the camera does not tell."""
    name = nodes.first(profile.exposure_nodes)
    return (nodes.get(name) or 0) * _exposure_unit(nodes, profile, name) if name else 0.0


def set_exposure(nodes: Nodes, profile: Profile, exposure: float) -> None:
    name = nodes.first(profile.exposure_nodes)
    if name is None:
        raise SettingRefused("The camera has no exposure time to set. Take `exposure` out.")
    if math.isclose(exposure, get_exposure(nodes, profile), rel_tol=1e-6):
        return
    _refuse(name, {pattern: f"{why} (`exposure`)" for pattern, why in profile.forbidden.items()})
    value = round(exposure / _exposure_unit(nodes, profile, name), 6)
    nodes.set(name, round(value) if isinstance(nodes.get(name), int) else value)


def _exposure_unit(nodes: Nodes, profile: Profile, name: str) -> float:
    return _SECONDS.get(nodes.unit(name), profile.exposure_unit)


def get_rate(nodes: Nodes, profile: Profile) -> float | None:
    """The frame rate that the camera claims, in Hz."""
    name = nodes.first(profile.rate_nodes)
    if name is None:
        period = profile.period_node and nodes.get(profile.period_node)
        return 1e6 / period if period else None
    if nodes.get(_RATE_SWITCH) is False:
        return None
    value = nodes.get(name)
    return _listed_rates(nodes, profile, name).get(value) if isinstance(value, str) else value


def _listed_rates(nodes: Nodes, profile: Profile, name: str) -> dict[str, float]:
    """Hz for each entry of a list. FLIR halves 60 or 50 Hz, and rounds that in the names."""
    entries = nodes.choices(name)
    if profile.rates:
        return {key: hertz for key, hertz in profile.rates.items() if key in entries}
    named = {
        entry: float(f"{match[1]}.{match[2] or 0}")
        for entry in entries
        if (match := re.fullmatch(r"Rate(\d+)(?:[_p](\d+))?Hz", entry))
    }
    base = 50 if {25, 50, 100, 200} & set(named.values()) else 60
    exact = [base * 2.0**power for power in range(-5, 3)]
    nearest = {key: min(exact, key=lambda hertz: abs(hertz - named[key])) for key in named}
    return {
        key: hertz if abs(hertz - named[key]) < 1 else named[key] for key, hertz in nearest.items()
    }


def set_rate(nodes: Nodes, profile: Profile, rate: float) -> None:
    nodes.apply(Setting(_RATE_SWITCH, (True,), optional=True))
    name = nodes.first(profile.rate_nodes)
    if name is None and profile.period_node and nodes.has(profile.period_node):
        nodes.set(profile.period_node, round(1e6 / rate))
    elif name is not None and not nodes.choices(name):
        nodes.set(name, rate)
    elif name is not None and (offered := _listed_rates(nodes, profile, name)):
        _choose_rate(nodes, name, offered, rate)
    # Otherwise the rate is measured, and refused then if it is another.


def _choose_rate(nodes: Nodes, name: str, offered: dict[str, float], rate: float) -> None:
    for key, hertz in offered.items():
        if math.isclose(hertz, rate, rel_tol=TOLERANCE):
            nodes.set(name, key)
            return
    raise SettingRefused(
        f"The camera cannot run at {rate:g} Hz. Set `frame_rate` to one of "
        f"{', '.join(f'{hertz:.4g}' for hertz in offered.values())} Hz."
    )
