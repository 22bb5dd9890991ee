"""The desk as the page shows it: JSON, with every finding already in words."""

import math
import shlex
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any

from coatwave.analysis import summary
from coatwave.config.entries import REGION, TOLERANCE
from coatwave.config.recipe import Recipe
from coatwave.config.regions import TOTAL, Rule
from coatwave.outputs.numbers import reading_text, scatter_text
from coatwave.run import flag_names
from coatwave.setup.aiming import aim
from coatwave.setup.desk import Desk, Taken
from coatwave.setup.draft import Draft
from coatwave.setup.findings import RIPPLES, Findings
from coatwave.setup.proposals import SATURATED, is_jittery
from coatwave.setup.questions import question
from coatwave.setup.rigs import NO_GENERATOR, NoGenerator

Json = dict[str, Any]
Row = tuple[str, str, str]  # what, how much, and what to do if it is a problem

_LEAST_EVENNESS = 0.4  # the darkest places are then 2.5 times as noisy as the brightest
_LEAST_SIGNAL_TO_NOISE = 10.0


def state(desk: Desk) -> Json:
    editing, job, info, image = desk.editing, desk.job, desk.info, desk.image
    draft = editing.draft
    ids = [key.id for key in draft.recipe_file.entries if key.table == REGION]
    recipe, rig, misfits = draft.recipe, draft.rig, desk.misfits()
    findings, proposals, reference, part = desk.findings, desk.proposals, desk.reference, desk.part
    no_generator = desk.rig is not None and isinstance(desk.rig.source, NoGenerator)
    return {
        "simulated": draft.rig_file.saved is None,
        "source": "no generator" if no_generator else _source(desk),
        "danger": desk.unsafe is not None,
        "offline": desk.offline,
        "error": desk.error,
        "notes": [*[NO_GENERATOR] * no_generator, *desk.notes],
        "job": job and dict(zip(("label", "done", "total"), job.progress, strict=True)),
        "obstacles": {task: desk.obstacle(task) for task in ("test", "reference", "part")},
        "camera": info
        and desk.rig
        and {
            "name": desk.rig.camera.identity,
            "shape": info.shape,
            "frame_rate_hz": round(info.frame_rate, 2),
            "exposure_ms": float(f"{info.exposure * 1e3:.4g}"),
            "kelvin": info.kelvin,
        },
        "aim": None if image is None or info is None else asdict(aim(image, info)),
        "pixel_size_um": rig.camera.pixel_size and rig.camera.pixel_size * 1e6,
        "regions": [
            region.model_dump(exclude_none=True) | {"id": own, "fits": region.name not in misfits}
            for own, region in zip(ids, recipe.tables.region, strict=True)
        ],
        "patch": {
            "rectangle": None if draft.lacks_patch else rig.timing.patch,
            "problem": desk.patch_problem(),
            "timing": str(rig.timing.mode),
        },
        "power_percent": round(100 * recipe.sweep.power, 4) if recipe.tables.sweep else 100,
        "reference_sample": recipe.tables.reference.substrate.name,
        "findings": findings and list(_findings(findings)),
        "proposals": proposals
        and {
            "items": [
                {key: getattr(item, key) for key in ("key", "title", "now", "proposed", "reason")}
                | {"ticked": item.key not in proposals.declined}
                for item in proposals.items
            ],
            "warnings": proposals.warnings,
            "accepted": proposals.accepted,
        },
        "up_to": recipe.top,
        "limits": _limits(draft.whole),
        "tolerances": list(_tolerances(draft)),
        "layers": _layers(draft.whole),
        "undo": editing.undos[-1].words if editing.undos else None,
        "unreadable": editing.unreadable,
        "conflict": editing.conflict and question(*editing.conflict),
        "reference": reference and {"file": _name(reference), "current": desk.has_reference},
        "part": part and _part(part, desk),
        "changes": [{"file": file.origin, "diff": file.diff} for file in draft.unsaved],
        "fingerprint": draft.fingerprint,
        "next_command": _next_command(desk),
    }


def _source(desk: Desk) -> str:
    station = desk.station
    if desk.unsafe is not None or station is None:
        return "unknown" if desk.unsafe else "not connected"
    if (job := desk.job) is None or job.name == "accept":  # which only plans
        return "off"  # `lit` is also set for the moment in which "off" is checked
    return "on" if station.lit else "about to fire"


def _name(taken: Taken) -> str | None:
    return str(taken.path) if taken.path else None


def _limits(recipe: Recipe) -> Json | None:
    """None if the recipe has several tolerances, which two fields cannot show."""
    tolerances = recipe.tables.tolerance
    if len(tolerances) > 1:
        return None
    own = tolerances[0] if tolerances else None
    limits = {key: getattr(own, key, None) for key in ("min", "max")}
    texts = {key: _micrometres(x) for key, x in limits.items()}
    return texts | {"rule": (own.rule or "") if own else Rule.EVERY_SPOT}


def _micrometres(metres: float | None) -> str:
    return "" if metres is None else f"{metres * 1e6:.6g}"


def _layers(recipe: Recipe) -> list[str]:
    """What a tolerance can apply to. The first is the whole coating."""
    names = [layer.name for layer in recipe.stack.fitted]
    return [TOTAL, *names] if len(names) > 1 else names


def _tolerances(draft: Draft) -> Iterator[Json]:
    entries, layers = draft.recipe_file.entries, _layers(draft.whole)
    keys = [key for key in entries if key.table == TOLERANCE]
    for key, table in zip(keys, draft.whole.tables.tolerance, strict=True):
        region, spot = entries[key].get(REGION), entries[key].get("spot")
        yield {
            "id": key.id,
            "layer": table.layer if len(layers) > 1 else layers[0],
            "region": region.meaning.id if region else "",
            "min": _micrometres(table.min),
            "max": _micrometres(table.max),
            "rule": table.rule or "",
            "spot": str(spot.written) if spot else "",
        }


def _part(part: Taken, desk: Desk) -> Json:
    result, then, now = part.run.analysed, part.draft, desk.draft
    readings = [
        {
            "region": reading.region,
            "layer": reading.layer,
            "thickness": reading.beyond or f"{reading_text(reading)} µm",
            "scatter": scatter_text(reading),
            "verdict": reading.verdict,
            "remark": reading.reason or ", ".join(flag_names(reading.flags)).replace("_", " "),
        }
        for reading in result.readings
    ]
    return {
        "file": _name(part),
        "labels": summary.labels_text(part.run),
        "current": (then.recipe.tables, then.rig) == (now.recipe.tables, now.rig),
        "verdict": result.verdict,
        "readings": readings,
        "layers": [layer.name for layer in result.maps],
        "remarks": summary.remarks(part.run),
    }


def _next_command(desk: Desk) -> str:
    draft, reference = desk.draft, desk.reference
    words = ["coatwave", "sweep", draft.recipe_file.origin]
    words += ["--up-to", draft.recipe.top] if draft.recipe.top else []
    if draft.rig_file.saved is None:
        words.append("--dry-run")
    elif reference and reference.path and desk.has_reference:
        words += ["--rig", draft.rig_file.origin, "--reference", str(reference.path)]
        words += ["--arm-laser"] * (draft.rig.source.kind == "laser")
    else:
        return ""
    # Double quotes, since Windows knows no others.
    plain = (w if shlex.quote(w.replace("\\", "/"))[0] != "'" else f'"{w}"' for w in words)
    return f"{' '.join(plain)} -o part.nc"


def _findings(found: Findings) -> Iterator[Row]:
    figures, trial = found.figures, found.trial
    in_kelvin = trial.info.kelvin is not None

    def level(counts: float) -> str:
        if not in_kelvin:
            return f"{counts:.3g} counts"
        kelvin = counts * found.kelvin_per_count
        return f"{kelvin:.3g} K" if kelvin >= 1 else f"{float(f'{kelvin * 1e3:.2g}'):g} mK"

    uneven = "Move the source further away, add a second one, or move the regions into the light."
    yield (
        "Evenness",
        f"the dimmest area gets {100 * found.evenness:.0f} % of the brightest light",
        uneven if found.evenness < _LEAST_EVENNESS else "",
    )
    middle, highest = (shot.measured.frequency for shot in trial.sweep[1:])
    weak = "Bring the source closer, or raise the power."
    yield (
        "Signal",
        f"{level(found.amplitude)} at {middle:.2g} Hz, {found.signal_to_noise:.0f} times its noise",
        weak if found.signal_to_noise < _LEAST_SIGNAL_TO_NOISE else "",
    )
    noise = f"{level(figures.noise / found.kelvin_per_count)} in a pixel and frame"
    if not in_kelvin:
        noise += f". The camera gives no temperatures, so {figures.noise * 1e3:.2g} mK is assumed"
    yield "Noise", noise, ""
    clipped = f"{summary.percent(found.saturated)} of the pixels were saturated."
    yield "Warming", level(found.rise), clipped if found.saturated > SATURATED else ""
    lags = f"source {figures.source_lag * 1e3:.3g} ms, detector {figures.detector_lag * 1e3:.2g} ms"
    if found.delay is not None:
        lags += f"; delay {found.delay * 1e3:z.1f} ms at {highest:.2g} Hz"
    yield "Lag", lags, ""
    yield _ripple(found, level)
    scatter = f"within {math.degrees(found.phase_scatter):.2g}° at {highest:.2g} Hz"
    if not found.jitter:
        scatter += ", which noise explains"
    jitter = (
        "The phase varies more than noise explains. Let the source warm up, and test again. If "
        "that does not help, the trigger is unsteady. Then use clock or patch timing."
    )
    yield "Repeatability", scatter, jitter if is_jittery(found) else ""


def _ripple(found: Findings, level: Callable[[float], str]) -> Row:
    said = dict.fromkeys(RIPPLES, "cannot be seen")
    for ripple in found.ripples:
        unseen = f"under {level(ripple.least_seen)}"
        said[ripple.frequency] = level(ripple.amplitude) if ripple.seen else unseen
    words = "; ".join(f"{frequency:g} Hz: {text}" for frequency, text in said.items())
    if len(found.ripples) < len(RIPPLES):
        remedy = "Test again with another one."
        if found.figures.fixed_rate:
            remedy = "Use a smoothed DC supply for the source."
        return "Mains ripple", words, f"This frame rate hides it. {remedy}"
    return "Mains ripple", words, ""
