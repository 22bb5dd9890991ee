"""What the model's terms may do to the phases, for choosing among sweeps."""

import math
from dataclasses import replace

import numpy as np

from inversion import Stack
from inversion.posterior import Groups
from inversion.posterior.groups import GroupModel
from inversion.priors import Fault, Kind, prior_of
from inversion.properties import SHEET, with_properties
from inversion.terms import EFFECTS

_ANY_SHEET = 0.01  # Hz, at which the back of the thickest sheet shows


def before_calibration(stack: Stack) -> Stack:
    """Without what a calibration adds or removes, so that it sways a choice as little as may be."""
    fitted = stack.calibrated.properties if stack.calibrated else ()
    stack = with_properties(stack, {SHEET: math.inf} if SHEET in fitted else {})
    kept = {*EFFECTS, SHEET} - set(fitted)
    return replace(
        stack,
        calibrated=None,
        effects={name: size for name, size in stack.stated_effects.items() if name in kept},
        uncertainties={name: x for name, x in dict(stack.uncertainties).items() if name in kept},
    )


def phase_covariance(stack: Stack, frequencies: np.ndarray) -> np.ndarray:
    """(frequency, frequency) in rad²: how far the terms' priors may move the nominal phases.

    It takes the scenarios for one Gaussian. That is quick enough to rank thousands of sweeps.
    """
    prior = prior_of(stack, _ANY_SHEET)
    real = ~prior.is_kind(Kind.AS_STATED, *Fault)
    centre, width, weight = prior.centre[real], prior.width[real], prior.weight[real]
    blank = np.zeros(len(frequencies))
    nominal = np.array([[layer.thickness for layer in stack.fitted]])
    groups = Groups(frequencies, blank[None], blank[None], blank, nominal)
    # Each scenario at its centre, and then with each term moved by its width.
    moves = np.eye(1 + len(prior.names))[:, 1:] * width[:, None]
    model = GroupModel(stack, prior.names, groups)
    waves = model.waves(centre[:, None] + moves, groups.thickness)[..., 0, :]
    turns = np.angle(waves / waves[:, :1])
    turns[:, 0] = np.angle(waves[:, 0] / waves[0, 0])
    return np.asarray(np.einsum("s,stf,stg->fg", weight / weight.sum(), turns, turns))
