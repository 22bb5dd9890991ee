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
from coatwave.run.results import COVERAGE

CG = f"{TOLERANCE_SHARE:g}·T / {SPREAD:g}s"
CGK = f"({TOLERANCE_SHARE / 2:g}·T − |bias|) / {SPREAD / 2:g}s"

_SCATTER = {
    "matches": "matches the stated",
    "smaller": "is smaller than the stated",
    "larger": "is LARGER than the stated",
}


def length(metres: float, sign: str = "") -> str:
    return f"{metres * 1e6:{sign}z.3f} µm" if math.isfinite(metres) else "–"


def conclusion(study: Study) -> tuple[str, str]:
    """A heading, and its reason."""
    count = len(study.readings)
    if not study.complete:
        return "Incomplete", f"The study ended after {count} of {study.planned} repeats."
    if study.flagged:
        heading = "Not judged" if study.capable is None else "Not capable"
        return heading, f"{study.flagged} of {count} repeats gave no sound thickness."
    if math.isnan(study.width):
        return "Not judged", "Cg and Cgk need the width of a tolerance."
    if study.capable is None:
        return "Not judged", "The repeats do not differ, so they give no Cg or Cgk."
    if study.capable:
        return "Capable", f"Cg and Cgk both reach {LEAST_INDEX}."
    if study.repeats.cg(study.width) >= LEAST_INDEX:
        return "Not capable", f"The bias takes Cgk below {LEAST_INDEX}. Calibrate the recipe."
    return "Not capable", (
        f"The scatter takes Cg below {LEAST_INDEX}. Measure for longer, or with more power."
    )


def figures(study: Study) -> list[tuple[str, str]]:
    repeats = study.repeats
    known = f"{study.known * 1e6:g}" + (f" ± {study.known_std * 1e6:g}" if study.known_std else "")
    rows = [
        ("Measured", f"layer {study.layer}, region {study.region}"),
        ("Known thickness", f"{known} µm"),
        ("Repeats", _counts(study)),
        ("Mean", length(repeats.mean)),
        ("Standard deviation s", length(repeats.std)),
        ("Bias", length(repeats.bias, "+")),
    ]
    if math.isfinite(repeats.t):
        p = "p < 0.001" if repeats.p < 0.001 else f"p = {repeats.p:.3f}"
        word = "significant" if repeats.p < BIAS_SIGNIFICANCE else "not significant"
        test = f"t = {repeats.t:z.2f}, {repeats.count - 1} degrees of freedom, {p}: {word}"
        rows.append(("t-test of the bias", test))
    if math.isnan(study.width):
        remedy = "none. Give the recipe's [[tolerance]] a min and a max, or use --tolerance"
        rows.append(("Cg and Cgk", remedy))
    elif math.isfinite(repeats.t):
        rows += [
            ("Tolerance's width T", f"{study.width * 1e6:.6g} µm"),
            (f"Cg = {CG}", f"{repeats.cg(study.width):.2f}"),
            (f"Cgk = {CGK}", f"{repeats.cgk(study.width):z.2f}"),
        ]
    return rows + _against_stated(study)


def _counts(study: Study) -> str:
    seen = Counter(fault for reading in study.readings for fault in faults(reading))
    why = ", ".join(f"{count} × {fault}" for fault, count in seen.items())
    flagged = f"{study.flagged} flagged and left out of the figures ({why})"
    return f"{len(study.sound)} sound, {flagged if seen else '0 flagged'}"


def _against_stated(study: Study) -> list[tuple[str, str]]:
    rows, stated = [], study.stated_scatter
    if found := study.repeats.scatter_against(stated):
        ratio = f"ratio {study.repeats.std / stated:.2f}"
        rows.append(("Stated scatter", f"s {_SCATTER[found]} {length(stated)} ({ratio})"))
    if study.sound:
        allowed = length(allowed_bias(study.sound, study.known_std))
        covers = "covers" if study.bias_is_covered else "does NOT cover"
        band = f"{COVERAGE:g} std" + (" with the known value's" if study.known_std else "")
        words = f"± {length(study.stated_std)} {covers} the bias ({band}: {allowed})"
        rows.append(("Stated uncertainty", words))
    return rows


def remarks(study: Study) -> list[str]:
    notes = []
    if study.bias_is_covered is False:
        notes.append(
            "Readings are further from the known value than their uncertainty says, so verdicts "
            "near a limit can be wrong. Check the known value, take a new reference, or calibrate."
        )
    if study.repeats.scatter_against(study.stated_scatter) == "larger":
        notes.append(
            "Something changes between repeats that the uncertainty does not count. A slope in "
            "the run chart is warming or drift; jumps are the trigger, or how the part lies."
        )
    if study.repeats.scatter_against(study.stated_scatter) == "smaller":
        notes.append(
            "The stated scatter errs on the safe side. It also counts the reference's noise and "
            "the rig's repeatability, which repeats on one reference do not show."
        )
    if len(study.sound) < FEWEST_REPEATS:
        notes.append(f"The usual rules ask for at least {FEWEST_REPEATS} sound repeats.")
    if not study.put_back:
        notes.append("The part stayed in place, so s leaves out how it is put there (--pause).")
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
