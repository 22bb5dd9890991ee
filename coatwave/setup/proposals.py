"""Settings that follow from the test, each with its reason and its changes to the files."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import tomlkit

from _coatwave_errors import InputError
from coatwave.config.edits import Edit, put
from coatwave.planning.advice import listed
from coatwave.planning.plans import as_json, make_plan
from coatwave.setup.draft import Draft
from coatwave.setup.findings import Findings
from processing import mains_warning

CAMERA = frozenset({"exposure", "frame_rate"})  # which a camera may refuse
SATURATED = 0.01  # share of the pixels; fewer may be stuck ones
MOST_RISE = 40.0  # K, if the rig states no max_temperature
_MARGIN = 0.8  # of the room below a limit, which a sweep may use
_SWEEP_SECONDS = 30.0  # of a usual sweep, for how warm it gets
_FILL, _LEAST_FILL, _MOST_FILL = 0.7, 0.35, 0.9  # of the camera's range
_MOST_FACTOR = 2.0  # by which a setting is raised beyond what the test has tried
_SHORTEST_WINDOW = 1.0  # s, that a frame rate must keep clear of the ripple
_REFERENCE_REPEATS = 3


@dataclass(frozen=True)
class Proposal:
    key: str
    title: str
    now: str
    proposed: str
    reason: str
    recipe: Sequence[Edit] = ()
    rig: Sequence[Edit] = ()
    advised: bool = True


@dataclass(frozen=True)
class Proposals:
    basis: Draft
    items: list[Proposal]
    declined: frozenset[str]
    draft: Draft  # with all that were not declined
    warnings: list[str]  # of the plan
    accepted: bool = False


def propose(basis: Draft, found: Findings, declined: Collection[str] | None = None) -> Proposals:
    """The frequencies are planned for the other proposals, less those declined.

    Until the user has chosen, those that are not advised count as declined.
    """

    def is_taken(item: Proposal) -> bool:
        return item.advised if declined is None else item.key not in declined

    def taking(items: list[Proposal]) -> Draft:
        taken = [*filter(is_taken, items)]
        return basis.changed(
            [edit for item in taken for edit in item.recipe],
            [edit for item in taken for edit in item.rig],
        )

    items = [_power(basis, found), *_for_rig(basis, found)]
    try:
        planned = taking(items)
        plan = _plan(planned, found)
        # The test warmed the reference sample. A foil or a powder may warm far more.
        items[0] = _power(basis, found, plan["proposed"]["warming_k"], _power_of(planned))
        if _power_of(taking(items)) != _power_of(planned):
            plan = _plan(planned := taking(items), found)
        items.append(_frequencies(planned, plan))
        warnings = plan["warnings"]
    except InputError as error:
        warnings = [f"No frequencies can be proposed: {error}"]
    left = frozenset(item.key for item in items if not is_taken(item))
    return Proposals(basis, items, left, taking(items), warnings)


def is_jittery(found: Findings) -> bool:
    return found.jitter > 3 * found.figures.repeatability


def _for_rig(draft: Draft, found: Findings) -> Iterator[Proposal]:
    if draft.rig.camera.driver is None:  # one from a package takes neither key
        now = found.figures.frame_rate
        rate = now if found.figures.fixed_rate else clear_frame_rate(now)
        if found.trial.info.exposure > 0:
            yield _exposure(found, rate)
        yield _frame_rate(found, rate)
    yield _figures(found)
    repeats = draft.recipe.tables.reference.repeats
    if is_jittery(found) and repeats < _REFERENCE_REPEATS:
        reason = "The phase is unsteady. Repeats measure how much, so that results include it."
        edit = put("reference", "repeats", _REFERENCE_REPEATS)
        title = "Repeats of the reference"
        yield Proposal("repeats", title, str(repeats), str(_REFERENCE_REPEATS), reason, [edit])


def _power_of(draft: Draft) -> float:
    return draft.recipe.tables.sweep.power if draft.recipe.tables.sweep else 1.0


def _power(
    draft: Draft, found: Findings, part_rise: float | None = None, at_power: float = 1.0
) -> Proposal:
    """`part_rise` is in K, as a plan foresees it for a sweep `at_power`."""
    trial, hottest = found.trial, draft.rig.source.max_temperature
    info, cold, tested = trial.info, found.peak - found.rise, trial.recipe.sweep.power
    exponent = found.figures.power_exponent
    rooms = {"would get too warm": MOST_RISE / found.kelvin_per_count}  # counts
    if hottest is not None and info.kelvin:
        limit = (hottest - info.kelvin[1]) / info.kelvin[0]
        rooms = {"would come near max_temperature": _MARGIN * (limit - cold)}
    if info.saturation:
        rooms["would saturate the camera"] = _MARGIN * (info.saturation - cold)
    rises = {  # counts, in a sweep at the test's power
        "reference sample": found.rise * math.sqrt(max(_SWEEP_SECONDS / trial.seconds, 1)),
        "part": (part_rise or 0.0) / found.kelvin_per_count * (tested / at_power) ** exponent,
    }
    (why, room), sample = min(rooms.items(), key=lambda x: x[1]), max(rises, key=rises.__getitem__)
    factor = max(room / max(rises[sample], 1e-9), 0.0) ** (1 / exponent)
    if found.saturated > SATURATED:  # the true rise is then unknown
        why, factor = "would saturate the camera", min(factor, 0.5)
    percent = max(1, math.floor(100 * min(1, tested * min(factor, _MOST_FACTOR)) + 1e-6))
    now = round(100 * _power_of(draft), 6)
    if percent > now:
        reason = "The rig allows more power. Tick this only if the coating can take the heat."
    elif percent == 100:
        reason = "At full power, the samples and the camera stay within their limits."
    elif factor > _MOST_FACTOR:
        reason = "More power may be possible. Test again at this power before you go higher."
    else:
        reason = f"With more power, the {sample} {why}."
    edits = [] if percent == now else [put("sweep", "power", f"{percent} %")]
    if edits and draft.recipe.tables.sweep is None:
        edits.insert(0, put("sweep", "frequencies", "auto"))
    shown = f"{now:g} %", f"{percent} %"
    return Proposal("power", "Power", *shown, reason, edits, advised=percent <= now)


def _exposure(found: Findings, frame_rate: float) -> Proposal:
    info = found.trial.info
    exposure = now = found.figures.exposure
    fill = found.peak / info.saturation if info.saturation else math.nan
    reason = "There is no reason to change it."
    if found.saturated > SATURATED or fill > _MOST_FILL:
        exposure *= 0.5 if found.saturated > SATURATED else _FILL / fill
        reason = "The brightest pixels are at or near saturation. Test again after this change."
    elif fill < _LEAST_FILL and info.kelvin is None:  # temperatures do not grow with exposure
        exposure = max(now, min(now * _MOST_FACTOR, 0.5 / frame_rate))
        reason = f"The image uses {100 * fill:.0f} % of the camera's range. Test again afterwards."
    text = f"{exposure * 1e3:.3g} ms"
    edits = [put("camera", "exposure", text)]
    return Proposal("exposure", "Exposure", f"{now * 1e3:.3g} ms", text, reason, rig=edits)


def clear_frame_rate(rate: float) -> float:
    """This one, or the next slower at which no mains ripple stands still in the frames."""
    slower = (float(f"{rate * percent / 100:.2g}") for percent in range(87, 50, -1))
    return next((r for r in (rate, *slower) if not mains_warning(r, _SHORTEST_WINDOW)), rate)


def _frame_rate(found: Findings, rate: float) -> Proposal:
    now = found.figures.frame_rate
    if rate != now:
        reason = f"At {now:g} Hz a lamp's mains ripple would shift every phase without a warning."
    else:
        reason = (
            mains_warning(now, fixed_rate=found.figures.fixed_rate)
            or "Mains ripple does no harm at this rate."
        )
    edits = [put("camera", "frame_rate", f"{rate:g} Hz")]
    return Proposal("frame_rate", "Frame rate", f"{now:g} Hz", f"{rate:g} Hz", reason, rig=edits)


def _figures(found: Findings) -> Proposal:
    figures = found.figures
    edits = [
        put("camera", "noise", f"{_plain(max(figures.noise * 1e3, 0.1))} mK"),
        put("camera", "time_constant", f"{_plain(figures.detector_lag * 1e3)} ms"),
        put("source", "irradiance", f"{_plain(max(figures.irradiance, 0.1))} W/m^2"),
        put("source", "time_constant", f"{_plain(figures.source_lag * 1e3)} ms"),
    ]
    reason = "They go into the rig file, so that planning need not guess them."
    return Proposal("figures", "Noise, signal and lag", "", "as measured", reason, rig=edits)


def _plain(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def _plan(draft: Draft, found: Findings) -> dict[str, Any]:
    """Without its warning of the mains, which the frame rate's proposal gives.

    It is for the whole stack, because all stages share the recipe's sweep.
    """
    camera = draft.rig.camera
    read_back = {key: getattr(found.figures, key) for key in CAMERA if getattr(camera, key) is None}
    rig = draft.rig.model_copy(update={"camera": camera.model_copy(update=read_back)})
    return as_json(make_plan(draft.whole, rig, may_ripple=False), draft.rig_file.origin)


def _frequencies(draft: Draft, plan: dict[str, Any]) -> Proposal:
    recipe = draft.recipe
    own, best, table = plan["recipe"], plan["proposed"], recipe.tables.sweep

    def hertz(frequencies: Sequence[float]) -> str:
        return ", ".join(f"{frequency:g}" for frequency in frequencies) + " Hz"

    proposed, edits = hertz(best["frequencies_hz"]), list[Edit]()
    now = hertz(table.frequencies or ()) if table else ""
    reason = f"The sweep takes {best['duration_s']:.0f} s."
    if table is not None and table.frequencies is None:
        now, reason = "auto", f'{reason} The recipe keeps its "auto".'
    elif own == best:
        reason += " No other frequencies do better in that time."
    else:
        for word, key in (("Better", "gains"), ("Worse", "costs")):
            reason += f" {word} in {listed(plan[key])}." if plan[key] else ""
        written = tomlkit.parse(plan["sweep_table"]).unwrap()["sweep"]
        edits += [put("sweep", key, value) for key, value in written.items()]
        edits.append(put("fit", "exclude", None))  # it names the old frequencies
    would_undo_calibration = bool(own and edits and recipe.tables.calibration)
    return Proposal(
        "frequencies", "Frequencies", now, proposed, reason, edits, (), not would_undo_calibration
    )
