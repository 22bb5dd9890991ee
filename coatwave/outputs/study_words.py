"""What a gauge study found, in words and as JSON."""

import math
from collections import Counter
from typing import Any

from coatwave.analysis.gauge_study import (
    BIAS_SIGNIFICANCE,
    FEWEST_REPEATS,
    LEAST_INDEX,
    SPREAD,
    TOLERANCE_SHARE,
    Study,
    allowed_bias,
    faults,
)
from coatwave.outputs.numbers import decimals
from coatwave.run.provenance import LABELS

CG = f"{TOLERANCE_SHARE:g}·T / {SPREAD:g}s"
CGK = f"({TOLERANCE_SHARE / 2:g}·T − |bias|) / {SPREAD / 2:g}s"

_SCATTER = {"matches": "matches it", "smaller": "is smaller", "larger": "is LARGER"}
_FEWEST_DECIMALS = 2


def places(study: Study) -> int:
    """The decimals of a length in µm that show how the repeats scatter."""
    return max(_FEWEST_DECIMALS, decimals(study.repeats.std), decimals(study.stated_scatter))


def length(study: Study, metres: float, sign: str = "") -> str:
    return f"{metres * 1e6:{sign}z.{places(study)}f} µm" if math.isfinite(metres) else "–"


def conclusion(study: Study) -> tuple[str, str]:
    """A heading, and its reason."""
    count = len(study.readings)
    if not study.complete:
        return "Incomplete", f"The study ended after {count} of {study.planned} repeats."
    if study.flagged:
        heading = "Not judged" if study.capable is None else "Not capable"
        return heading, f"{study.flagged} of {count} repeats gave no valid thickness."
    if math.isnan(study.width):
        return "Not judged", "Cg and Cgk cannot be calculated without the width of a tolerance."
    if count < FEWEST_REPEATS:
        return "Not judged", (
            f"{count} repeats are too few to judge. A verdict needs at least {FEWEST_REPEATS}."
        )
    if study.capable is None:
        return "Not judged", "All repeats gave the same value, so Cg and Cgk cannot be calculated."
    if study.capable:
        return "Capable", f"Cg and Cgk are both at least {LEAST_INDEX}."
    if study.repeats.cg(study.width) >= LEAST_INDEX:
        return "Not capable", f"Cgk is below {LEAST_INDEX} because of bias. Calibrate the recipe."
    return "Not capable", (
        f"Cg is below {LEAST_INDEX} because the readings scatter too much. Measure for longer, "
        "or with more power."
    )


def figures(study: Study) -> list[tuple[str, str]]:
    repeats, stated = study.repeats, study.provenance
    known = f"{study.known * 1e6:g}" + (f" ± {study.known_std * 1e6:g}" if study.known_std else "")
    rows = [
        ("Part", stated.part_id or "not given (use --part-id)"),
        *([("Batch", stated.batch)] if stated.batch else []),
        ("Operator", stated.operator or "not given (use --operator)"),
        *([("Coat on top", stated.up_to)] if stated.up_to else []),
        ("Measured", f"layer {study.layer}, region {study.region}"),
        ("Known thickness", f"{known} µm"),
        ("Repeats", _counts(study)),
        ("Mean", length(study, repeats.mean)),
        ("Standard deviation s", length(study, repeats.std)),
        ("Bias", f"{length(study, repeats.bias, '+')} (the mean minus the known thickness)"),
    ]
    if math.isfinite(repeats.t):
        p = "p < 0.001" if repeats.p < 0.001 else f"p = {repeats.p:.3f}"
        word = "significant" if repeats.p < BIAS_SIGNIFICANCE else "not significant"
        test = f"t = {repeats.t:z.2f}, {repeats.count - 1} degrees of freedom, {p}: {word}"
        rows.append(("t-test of the bias", test))
    if math.isnan(study.width):
        remedy = "none. Give the recipe's [[tolerance]] a min and a max, or use --tolerance."
        rows.append(("Cg and Cgk", remedy))
    elif math.isfinite(repeats.t):
        rough = " (a rough estimate)" if repeats.count < FEWEST_REPEATS else ""
        rows += [
            ("Width of the tolerance T", f"{study.width * 1e6:.6g} µm"),
            (f"Cg = {CG}", f"{repeats.cg(study.width):.2f}{rough}"),
            (f"Cgk = {CGK}", f"{repeats.cgk(study.width):z.2f}{rough}"),
        ]
    return rows + _against_stated(study)


def _counts(study: Study) -> str:
    seen = Counter(fault for reading in study.readings for fault in faults(reading))
    why = ", ".join(f"{count} × {fault}" for fault, count in seen.items())
    flagged = f"{study.flagged} flagged and left out of the figures ({why})"
    return f"{len(study.sound)} valid, {flagged if seen else '0 flagged'}"


def _against_stated(study: Study) -> list[tuple[str, str]]:
    """The study against what coatwave itself states with each reading."""
    rows, stated = [], study.stated_scatter
    if found := study.repeats.scatter_against(stated):
        words = f"s {_SCATTER[found]} (ratio {study.repeats.std / stated:.2f})"
        rows.append(("Stated scatter", f"{length(study, stated)}; {words}"))
    if study.sound:
        allowed = length(study, allowed_bias(study.sound, study.known_std))
        covers = "covers" if study.bias_is_covered else "does NOT cover"
        words = f"it {covers} the bias (up to {allowed} is allowed)"
        rows.append(("Stated uncertainty", f"± {length(study, study.stated_std)}; {words}"))
    return rows


def remarks(study: Study, with_details: bool = True) -> list[str]:
    """Details are the remarks that ask for no action."""
    notes, scatter = [], study.repeats.scatter_against(study.stated_scatter)
    if study.bias_is_covered is False:
        notes.append(
            "The readings are further from the known thickness than their uncertainty allows, so "
            "a verdict near a limit can be wrong. Check the known thickness, take a new "
            "reference, or calibrate the recipe."
        )
    if scatter == "larger":
        notes.append(
            "The readings scatter more than coatwave states. If they rise or fall steadily in the "
            "chart, the part or the rig is warming up. If they jump, check the trigger and how "
            "the part is placed."
        )
    if scatter == "smaller" and with_details:
        notes.append(
            "The readings scatter less than coatwave states, which does no harm. The stated "
            "scatter includes the noise of the reference and the rig's repeatability. Repeats "
            "with one reference do not show those."
        )
    if not study.put_back:
        notes.append(
            "The part stayed in place, so s does not include the effect of placing it. To "
            "include that, use --pause."
        )
    return notes


def as_json(study: Study) -> dict[str, Any]:
    def number(value: float) -> float | None:
        return float(f"{value:.7g}") if math.isfinite(value) else None

    repeats = study.repeats
    lengths = {
        "known": study.known,
        "known_std": study.known_std,
        "mean": repeats.mean,
        "std": repeats.std,
        "bias": repeats.bias,
        "tolerance": study.width,
        "stated_scatter": study.stated_scatter,
        "stated_std": study.stated_std,
    }
    return {
        "simulated": study.provenance.simulated,
        **{name: getattr(study.provenance, name) for name in LABELS},
        "up_to": study.provenance.up_to,
        "complete": study.complete,
        "region": study.region,
        "layer": study.layer,
        "repeats": len(study.readings),
        "flagged": study.flagged,
        **{f"{name}_um": number(metres * 1e6) for name, metres in lengths.items()},
        "t": number(repeats.t),
        "p": number(repeats.p),
        "cg": number(repeats.cg(study.width)),
        "cgk": number(repeats.cgk(study.width)),
        "formulas": {"cg": CG, "cgk": CGK},
        "capable": study.capable,
        "scatter_against_stated": repeats.scatter_against(study.stated_scatter),
        "bias_is_covered": study.bias_is_covered,
        "readings": [reading.as_json() for reading in study.readings],
        "remarks": remarks(study),
    }
