"""Set a camera's triggers and sync output for a timing mode."""

import logging
from dataclasses import replace

from acquisition.cameras.nodes import Nodes
from acquisition.cameras.profiles import Profile, Setting, Value
from acquisition.devices import Timing
from acquisition.errors import SettingRefused

log = logging.getLogger("coatwave")

_SELECTORS = {Timing.TRIGGER: "AcquisitionStart", Timing.CLOCK: "FrameStart"}
_SINGLE_EDGE = "AcquisitionActive"
_SYNC_SIGNALS = (_SINGLE_EDGE, "ExposureActive", "FrameActive")
# What an earlier user can have put between an edge and its frame.
_PROMPT = (
    Setting("TriggerDelay", (0,), if_present=True),
    Setting("TriggerDivider", (1,), if_present=True),
    Setting("TriggerMultiplier", (1,), if_present=True),
    # Otherwise a Calibir waits for its next readout, up to a frame later.
    Setting("readoutAlignment", ("FrameOnDemand",), if_present=True),
)
_FRAME_COUNT = "TriggerFrameCount"  # frames for one edge; a Telops comes with 1
_HEADROOM = 0.9  # of the clock's period, as the least time between frames
_NEEDS = {
    Timing.TRIGGER: "an input that starts the acquisition",
    Timing.CLOCK: "an input that triggers each frame",
    Timing.CAMERA_SYNC: "an output that marks the first frame",
}


def run_free(nodes: Nodes, profile: Profile) -> None:
    """Turn every trigger off."""
    if profile.timings:
        for setting in profile.timings[Timing.PATCH]:
            nodes.apply(setting)
        return
    for selector in nodes.choices("TriggerSelector") or (None,):
        if selector:
            nodes.set("TriggerSelector", selector)
        if nodes.has("TriggerMode"):
            nodes.set("TriggerMode", "Off")


def wire(nodes: Nodes, profile: Profile, timing: Timing, line: str | None) -> dict[str, Value]:
    """Set up a camera that runs free. Returns the choices made that bear on the phase."""
    if timing is Timing.PATCH:
        return {}
    modes = _modes(nodes, profile)
    if timing not in modes:
        raise SettingRefused(
            f"The camera cannot give {timing} timing, which needs {_NEEDS[timing]}. "
            f"Choose another timing: {', '.join(modes)}."
        )
    if profile.timings:
        if line is not None:
            raise SettingRefused("The camera has one fixed trigger input. Take `line` out.")
        for setting in profile.timings[timing]:
            nodes.apply(setting)
        if profile.period_node and (period := nodes.get(profile.period_node)):
            # At the clock's own period, it would skip each trigger that comes a little early.
            nodes.apply(Setting(profile.period_node, (round(_HEADROOM * period),), optional=True))
        settings = [setting.node for setting in profile.timings[timing] if setting.if_present]
        return {name: value for name in settings if (value := nodes.get(name)) is not None}
    if timing is Timing.CAMERA_SYNC:
        return {"LineSource": _wire_output(nodes, line)}
    _wire_input(nodes, _SELECTORS[timing], line)
    return {"TriggerDelay": delay} if (delay := nodes.get("TriggerDelay")) else {}


def _modes(nodes: Nodes, profile: Profile) -> list[Timing]:
    if profile.timings:
        return list(profile.timings)
    offered = nodes.choices("TriggerSelector")
    modes = [timing for timing, selector in _SELECTORS.items() if selector in offered]
    return [*modes, *([Timing.CAMERA_SYNC] if _outputs(nodes) else []), Timing.PATCH]


def _choose(lines: list[str], line: str | None, use: str) -> str:
    if line is not None and line in lines:
        return line
    if line is None and len(lines) == 1:
        return lines[0]
    if not lines:
        raise SettingRefused(f"The camera has no {use} line. Choose patch timing.")
    fault = f"several {use} lines" if line is None else f"no {use} line {line}"
    raise SettingRefused(
        f"The camera has {fault}. Set `line` to the one that is wired: {', '.join(lines)}."
    )


def _wire_input(nodes: Nodes, selector: str, line: str | None) -> None:
    nodes.set("TriggerSelector", selector)
    sources = nodes.choices("TriggerSource")
    # Lines go by many names, so they are told by what they are not.
    inner = ("Software", "Timer", "Counter", "Action", "UserOutput", "FixedRate", "Freerun")
    line = _choose([name for name in sources if not name.startswith(inner)], line, "trigger")
    if line in nodes.choices("LineSelector"):
        nodes.set("LineSelector", line)
        if nodes.has("LineMode"):
            nodes.set("LineMode", "Input")
        nodes.apply(Setting("LineInverter", (False,), optional=True))
    nodes.set("TriggerSource", line)
    if nodes.has("TriggerActivation"):
        nodes.set("TriggerActivation", "RisingEdge")
    if nodes.has("ExposureMode"):
        nodes.set("ExposureMode", "Timed")
    if nodes.has(_FRAME_COUNT):
        one_each = selector == _SELECTORS[Timing.CLOCK]
        nodes.set(_FRAME_COUNT, 1 if one_each else min(nodes.limits(_FRAME_COUNT)[1], 2**31 - 1))
    nodes.set("TriggerMode", "On")
    for setting in _PROMPT:
        # The least delay that a camera takes may be above 0.
        if setting.node == "TriggerDelay" and nodes.has(setting.node):
            setting = replace(setting, values=(max(nodes.limits(setting.node)[0], 0),))
        nodes.apply(setting)
    if selector == _SELECTORS[Timing.CLOCK]:
        # A camera that also keeps to its own rate skips a trigger that comes a little early.
        nodes.apply(Setting("AcquisitionFrameRateEnable", (False,), optional=True))


def _outputs(nodes: Nodes) -> list[str]:
    """The lines that are outputs or can be made so. Looking drives none of them."""
    lines = []
    for line in nodes.choices("LineSelector"):
        nodes.set("LineSelector", line)
        is_output = nodes.get("LineMode") in ("Output", None)
        if is_output and set(_SYNC_SIGNALS) & set(nodes.choices("LineSource")):
            lines.append(line)
        elif not is_output and nodes.writable("LineMode"):
            lines += [line] if "Output" in nodes.choices("LineMode") else []
    return lines


def _wire_output(nodes: Nodes, line: str | None) -> str:
    line = _choose(_outputs(nodes), line, "output")
    nodes.set("LineSelector", line)
    if nodes.has("LineMode"):
        nodes.set("LineMode", "Output")
    nodes.apply(Setting("LineInverter", (False,), optional=True))
    nodes.apply(Setting("LineSource", _SYNC_SIGNALS))
    signal = str(nodes.get("LineSource"))
    if signal != _SINGLE_EDGE:
        log.warning(
            "The camera's %s pulses on every frame (%s). If this program is killed, those pulses "
            "can fire the generator's burst again and again: do not leave the rig unattended.",
            line,
            signal,
        )
    return signal
