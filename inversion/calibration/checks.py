"""Whether the samples agree with the model and with each other, and how large their errors are.

Each explanation of a misfit (more noise, model error, a poor gauge, a wrong label) has a prior
weight, and the one with the most evidence wins. The phases are judged first, with the known
thicknesses counting for little. Whatever misfit those then add is theirs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtri, ndtr, stdtrit

from inversion.calibration.fit import Errors, Solution
from inversion.calibration.samples import gauges_of, owners, panels_of
from inversion.priors import MODEL_ERROR_WEIGHTS, MODEL_ERRORS

LOOSE_GAUGE = 0.1  # a share of the thickness that leaves it to the phases
_RARE = math.log(2e-3)  # ln(prior weight) of each thing that is wrong with the samples
_FITS = 0.01  # the chance of a chi-square beyond which other errors are looked for
_FEWEST_SPARE = 3  # degrees of freedom that can show the noise
_LEAST_NOISE = 1e-5  # rad; what a fit in single precision can use
_ASSUMED_NOISE = math.radians(0.3)  # of a modest instrument, where nothing tells the noise
_UNDERSTATED = 2.0  # noise is seldom stated too low by more; beyond it, the model is wrong
# A calibration may miss by more than a measurement, and still be worth a wide uncertainty.
_MODEL_ERRORS = np.append(MODEL_ERRORS[1:], MODEL_ERRORS[-1] * np.array([2.5, 6]))
_FEWEST_TO_OUTVOTE = 4  # samples, of which one can be called an outlier
_LEAST_MISLABEL = 0.05  # of the thickness; less may be the gauge's ordinary error
_MOST_MISLABELLED = 2  # labels get swapped, and then each hides the other
_MOST_PASSES = 3


@dataclass(frozen=True)
class Screened:
    solution: Solution  # on the samples that are kept, with errors as large as the fit shows them
    left_out: dict[str, str]  # by the sample's name, why
    misfit: float  # rad RMS that is systematic; 0 if the model fits
    student: float  # Student's factor on a noise that is estimated, for the covariance only
    assumed: float  # rad, if the noise is neither stated nor can be estimated

    @property
    def errors(self) -> Errors:
        return self.solution.problem.errors


def screen(start: Solution, least_error: float, noise_known: bool) -> Screened:
    """`least_error` is the model error of samples that the model fits."""
    plain = Errors(least_error)
    loose = start.refitted(errors=replace(plain, gauge_share=LOOSE_GAUGE))
    # In few phases, free thicknesses take up all the noise.
    labels_needed = not noise_known and loose.freedom < _FEWEST_SPARE
    found, assumed = start.refitted(errors=plain) if labels_needed else loose, 0.0
    if not noise_known and found.freedom < _FEWEST_SPARE:
        factor = max(_noise_factor(found), _ASSUMED_NOISE / _typical_noise(found))
        assumed = factor * _typical_noise(found)
        found = found.refitted(errors=replace(plain, noise_factor=factor))
    elif not noise_known or found.chi_square > chdtri(max(found.freedom, 1), _FITS):
        found = _repeated(found, lambda fit: _of_phases(fit, least_error, noise_known))
    errors, student = found.problem.errors, 1.0
    if errors.noise_factor != 1 and not assumed:
        student = float(stdtrit(max(found.freedom, 1), ndtr(2))) / 2
    is_understated = noise_known and errors.noise_factor > _UNDERSTATED
    misfit = found.rms * (errors.model_error > least_error or is_understated)

    samples = [s for s in found.problem.samples if s.name not in dict(errors.stray)]
    left_out = dict.fromkeys(
        dict(errors.stray),
        "its phases fit no thickness of this coating, while the other samples do. Check that "
        "they are the right ones, and measured like the others",
    )
    if left_out:
        found = found.refitted(samples=samples, errors=replace(errors, stray=()))
    if not labels_needed and len(panels_of(samples)) > 1:
        found = _repeated(found, _of_gauges)
    else:
        found = found.refitted(errors=replace(found.problem.errors, gauge_share=0.0))
    if wrong := found.problem.errors.mislabelled:
        left_out |= {s.name: _reason(found, s.panel_name) for s in samples if s.panel_name in wrong}
        found = found.refitted(samples=[s for s in samples if s.name not in left_out])
    return Screened(found, left_out, misfit, student, assumed)


def _repeated(found: Solution, choose: Callable[[Solution], Errors]) -> Solution:
    """The evidence is worked out for a linear model, so it is best near the solution."""
    for _ in range(_MOST_PASSES):
        before, found = found, found.refitted(errors=choose(found))
        if before.linearised(errors=found.problem.errors).cost - found.cost < 1:
            break
    return found


def _best_size(
    found: Solution, errors: Errors, size: str, least: float, most: float
) -> tuple[float, Errors]:
    """The most ln(evidence) over one field of the errors, and the errors that have it."""

    def errors_at(value: Any) -> Errors:
        return replace(errors, **{size: value})

    best = minimize_scalar(
        lambda x: -found.linearised(errors=errors_at(math.exp(x))).log_evidence,
        bounds=np.log([least, most]),
        options={"xatol": 0.01},
    )
    return -float(best.fun), errors_at(math.exp(best.x))


def _typical_noise(found: Solution) -> float:
    """As stated."""
    return float(np.nanmedian(np.concatenate([s.noise.ravel() for s in found.problem.samples])))


def _noise_factor(found: Solution) -> float:
    factor = math.sqrt(found.chi_square / max(found.freedom, 1.0))
    return factor * found.problem.errors.noise_factor


def _of_phases(found: Solution, least_error: float, noise_known: bool) -> Errors:
    """More noise, model error, or one sample that is unlike the rest."""
    samples, stated = found.problem.samples, _typical_noise(found)
    plain = Errors(least_error, gauge_share=found.problem.errors.gauge_share)
    options = [(0.0, plain)]
    for size in _MODEL_ERRORS[(found.rms / 3 < _MODEL_ERRORS) & (found.rms * 6 > _MODEL_ERRORS)]:
        options.append((math.log(MODEL_ERROR_WEIGHTS[-1]), replace(plain, model_error=size)))
    if len(samples) >= _FEWEST_TO_OUTVOTE:
        groups = found.objective.groups
        squares = np.sum(found.residual**2, axis=1) / np.maximum(groups.usable.sum(axis=1), 1)
        each = np.sqrt(np.bincount(owners(samples), squares) / np.bincount(owners(samples)))
        if each.max() > MODEL_ERRORS[1]:
            stray = ((samples[int(each.argmax())].name, 2 * float(each.max())),)
            options.append((_RARE - math.log(len(samples)), replace(plain, stray=stray)))

    scored = []
    for weight, errors in options:
        if noise_known:
            scored.append((weight + found.linearised(errors=errors).log_evidence, errors))
        if not noise_known or errors is plain:
            span = (1 if noise_known else _LEAST_NOISE / stated, max(1 / stated, 2))
            evidence, best = _best_size(found, errors, "noise_factor", *span)
            scored.append((weight + _RARE * noise_known + evidence, best))
    return max(scored, key=lambda option: option[0])[1]


def _of_gauges(found: Solution) -> Errors:
    """A gauge that is worse than stated, by a share or by a length; and wrong labels."""
    exact = replace(found.problem.errors, gauge_share=0.0, gauge_length=0.0, mislabelled=())
    panels, (gauges, owner) = panels_of(found.problem.samples), gauges_of(found.problem.samples)
    fitted = gauges.layers @ np.concatenate([*found.thickness.values()])
    apart = np.abs(np.log(fitted / gauges.thickness) - np.median(np.log(fitted / gauges.thickness)))
    worst = np.array([apart[owner == index].max(initial=0) for index in range(len(panels))])
    suspects = [panels[index] for index in np.argsort(-worst) if worst[index] > _LEAST_MISLABEL]
    minority, typical = (len(panels) - 1) // 2, float(np.median(gauges.thickness))

    scored = []
    for count in range(min(len(suspects), minority, _MOST_MISLABELLED) + 1):
        errors = replace(exact, mislabelled=tuple(sorted(suspects[:count])))
        weight = count * (_RARE - math.log(len(panels)))
        scored.append((weight + found.linearised(errors=errors).log_evidence, errors))
        kinds = {"gauge_share": 1.0} | (
            {"gauge_length": typical} if gauges.layers.shape[1] > len(panels) else {}
        )
        for kind, unit in kinds.items():
            evidence, best = _best_size(found, errors, kind, 1e-4 * unit, 0.7 * unit)
            scored.append((weight + _RARE + evidence, best))
    return max(scored, key=lambda option: option[0])[1]


def _reason(found: Solution, panel: str) -> str:
    (gauges, owner), index = (
        gauges_of(found.problem.samples),
        panels_of(found.problem.samples).index(panel),
    )
    fitted = gauges.layers @ np.concatenate([*found.thickness.values()])
    said, stated = (
        " + ".join(f"{1e6 * x:.3g}" for x in values[owner == index])
        for values in (fitted, gauges.thickness)
    )
    return (
        f"it looks mislabelled. By the other samples its phases mean {said} µm, not "
        f"{stated} µm. Check its thickness and that the phases are its own"
    )
