"""The log posterior of terms and thicknesses, for measuring, calibrating and planning alike.

The unknowns u are the terms' coordinates, and then ln(thickness) of each piece and layer. The
posterior is a mixture. Each component has one scenario and one size of model error, and the cost

    (phase − model(u))ᵀ C⁻¹ (phase − model(u)) + (u − centre)ᵀ Σ⁻¹ (u − centre) + gauges(u).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from inversion.posterior.errors import PhaseErrors
from inversion.posterior.groups import GroupModel, Groups
from inversion.posterior.matrices import applied, diagonal, inverse, log_determinant
from inversion.priors import MODEL_ERROR_WEIGHTS, MODEL_ERRORS, Fault, Kind, Prior, thickness_prior
from inversion.stack import Stack
from inversion.terms import is_effect

# A width that is a rule of thumb is the scale of Student's t with these degrees of freedom.
_TAIL = 3.0
_HELD = 1e-7  # the width that stands for none
_DIFFERENCE = 1e-6  # step of a difference quotient


@dataclass(frozen=True)
class Gauges:
    """Known thicknesses. Each is of one layer of a piece, or of the sum of several."""

    layers: NDArray  # (gauge, piece × fitted layer): 1 for each that it includes
    thickness: NDArray  # (gauge), m
    spread: NDArray  # (gauge): the uncertainty of its logarithm


@dataclass(frozen=True)
class Fits:
    """Components of the mixture, along the first axis, each linearised about its unknowns."""

    scenario: NDArray  # its place in the prior
    model_error: NDArray  # its place in `MODEL_ERRORS`
    unknowns: NDArray  # (component, unknown)
    residual: NDArray  # (component, phase), rad
    slopes: NDArray  # (component, phase, unknown), of the model
    width: NDArray  # (component, unknown), of the prior, stretched by its long tails
    precision: NDArray  # (component, unknown, unknown), of the prior and the gauges
    information: NDArray  # likewise, of the phases
    downhill: NDArray  # (component, unknown): −½ × the gradient of the cost
    chi_square: NDArray  # of the phases
    cost: NDArray
    log_evidence: NDArray  # by the Laplace approximation, with the component's prior weight

    @property
    def weights(self) -> NDArray:
        return np.asarray(softmax(self.log_evidence))

    def only(self, chosen: NDArray | list[int]) -> "Fits":
        return Fits(*(values[chosen] for values in vars(self).values()))

    def joined(self, other: "Fits") -> "Fits":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Fits(*map(np.concatenate, pairs))

    def put(self, where: NDArray, other: "Fits") -> None:
        for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True):
            mine[where] = theirs


class Objective:
    """Without `gauges` the pieces belong to one part. With them, each is a sample of its own."""

    def __init__(
        self,
        stack: Stack,
        prior: Prior,
        groups: Groups,
        gauges: Gauges | None = None,
        model_errors: NDArray = MODEL_ERRORS,
    ) -> None:
        self.stack, self.prior, self.groups, self.gauges = stack, prior, groups, gauges
        self.terms = slice(0, len(prior.names))
        self.thickness = slice(self.terms.stop, self.terms.stop + groups.thickness.size)
        known = stack.calibrated.model_error if stack.calibrated else 0.0
        self.model_errors = np.hypot(model_errors, known)
        self._errors: dict[int, PhaseErrors] = {}

        def joined(terms: NDArray, thickness: NDArray | float) -> NDArray:
            whole = np.empty((*terms.shape[:-1], self.thickness.stop), terms.dtype)
            whole[..., self.terms], whole[..., self.thickness] = terms, thickness
            return whole

        centre, width, shared = thickness_prior(stack, groups.thickness, gauges is None)
        self.centre = joined(prior.centre, centre)
        self.width = joined(np.maximum(prior.width, _HELD), width)
        self.is_positive = joined(
            np.array([is_effect(x) or x == Fault.SIDEWAYS_FLOW for x in prior.names], bool), False
        )
        self._long_tailed = joined(prior.long_tailed, True)
        is_open = ~prior.is_kind(Kind.AS_STATED)
        self._varied = (prior.width > 0) | np.outer(is_open, prior.shared.any(axis=1))
        # (scenario, unknown, unknown): the part of Σ that is not diagonal.
        self._shared = np.zeros((len(is_open), self.thickness.stop, self.thickness.stop))
        self._shared[is_open, self.terms, self.terms] = prior.shared @ prior.shared.T
        self._shared[:, self.thickness, self.thickness] = shared @ shared.T

    @cached_property
    def model(self) -> GroupModel:
        return GroupModel(self.stack, self.prior.names, self.groups)

    @cached_property
    def _usual_precision(self) -> NDArray:
        return self.precision(np.arange(len(self.width)), self.width)

    def errors(self, model_error: int) -> PhaseErrors:
        if model_error not in self._errors:
            self._errors[model_error] = PhaseErrors(self.groups, self.model_errors[model_error])
        return self._errors[model_error]

    def thickness_at(self, unknowns: NDArray) -> NDArray:
        """(..., piece, fitted layer), m"""
        shape = (*unknowns.shape[:-1], *self.groups.thickness.shape)
        return np.exp(unknowns[..., self.thickness]).reshape(shape)

    def residual(self, unknowns: NDArray) -> NDArray:
        """Measured minus modelled phase (..., group, frequency); 0 where there is none."""
        terms = self.prior.untied(unknowns[..., self.terms])
        return self._residual(self.model.waves(terms, self.thickness_at(unknowns)))

    def at(
        self,
        scenario: NDArray,
        model_error: NDArray,
        unknowns: NDArray,
        linearised: tuple[NDArray, NDArray] | None = None,
    ) -> Fits:
        """`linearised` has the residuals and slopes at these unknowns, if they are known."""
        unknowns = np.where(self.is_positive, np.maximum(unknowns, 0), unknowns)
        residual, slopes = linearised or self._linearised(scenario, unknowns)
        design = np.concatenate([slopes, residual[..., None]], axis=-1)
        products = np.empty((len(design), design.shape[-1], design.shape[-1]))
        for size in np.unique(model_error).tolist():
            own = design[model_error == size]
            products[model_error == size] = own.swapaxes(1, 2) @ self.errors(size).weighed(own)
        information, chi_square = products[:, :-1, :-1], products[:, -1, -1]
        width, precision, pull, surprise = self._prior_at(scenario, unknowns)
        cost = np.fmin(chi_square + surprise, np.inf)
        occam = log_determinant(information + precision) - log_determinant(precision)
        return Fits(
            scenario,
            model_error,
            unknowns,
            residual,
            slopes,
            width,
            precision,
            information,
            products[:, :-1, -1] + pull,
            chi_square,
            cost,
            np.fmax(self.log_weight(scenario, model_error) - (cost + occam) / 2, -np.inf),
        )

    def log_weight(self, scenario: NDArray, model_error: NDArray) -> NDArray:
        """What ln(evidence) gets from each component's prior weight and from the size of C."""
        sizes = [self.errors(size).log_determinant for size in model_error.tolist()]
        weight = self.prior.weight[scenario] * MODEL_ERROR_WEIGHTS[model_error]
        return np.log(weight) - np.divide(sizes, 2)

    def precision(self, scenario: NDArray, width: NDArray) -> NDArray:
        """Σ⁻¹, with these widths on its diagonal."""
        return inverse(self._shared[scenario] + diagonal(width**2))

    def _prior_at(self, scenario: NDArray, unknowns: NDArray) -> tuple[NDArray, ...]:
        """Widths and precision of the Gaussian that touches the prior here; −½ gradient; cost."""
        away, usual = unknowns - self.centre[scenario], self.width[scenario]
        # Only the part of a deviation that is not shared with other unknowns stretches a width.
        own = usual * applied(self._usual_precision[scenario], away)
        stretch = 1 + self._long_tailed * own**2 / _TAIL
        width = usual * np.sqrt(stretch)
        precision = self.precision(scenario, width)
        pull = -applied(precision, away)
        tails = _TAIL * (np.log(stretch) - 1 + 1 / stretch)  # what Student's t costs beyond that
        cost = np.sum(tails - away * pull, axis=1)
        if self.gauges is not None:
            parts = self.gauges.layers * np.exp(unknowns[:, None, self.thickness])
            total = parts.sum(axis=-1)
            missed = np.log(self.gauges.thickness / total) / self.gauges.spread
            slopes = (parts / (total * self.gauges.spread)[..., None]).swapaxes(1, 2)
            precision[:, self.thickness, self.thickness] += slopes @ slopes.swapaxes(1, 2)
            pull[:, self.thickness] += applied(slopes, missed)
            cost += np.sum(missed**2, axis=1)
        return width, precision, pull, cost

    def _linearised(self, scenario: NDArray, unknowns: NDArray) -> tuple[NDArray, NDArray]:
        """Each component is evaluated as it is, and with each layer and each free term moved."""
        (pieces, layers), count = self.groups.thickness.shape, len(scenario)
        varied = np.hstack([np.ones((count, 1 + layers), bool), self._varied[scenario]])
        component, column = np.nonzero(varied)
        moves = _DIFFERENCE * np.eye(varied.shape[1])[column, 1:]
        waves = self.model.waves(
            self.prior.untied(unknowns[component, self.terms] + moves[:, layers:]),
            self.thickness_at(unknowns)[component] * np.exp(moves[:, None, :layers]),
        )
        model = waves[column == 0]
        shifts = np.zeros((*varied.shape, *model.shape[1:]))
        shifts[component, column] = (waves / model[component]).imag / _DIFFERENCE
        shifts *= self.groups.usable
        by_term = shifts[:, 1 + layers :].reshape(count, -1, model[0].size).swapaxes(1, 2)
        of_piece = np.eye(pieces)[self.groups.piece]
        by_thickness = np.einsum("clgf,gp->cgfpl", shifts[:, 1 : 1 + layers], of_piece)
        slopes = np.concatenate([by_term, by_thickness.reshape(count, model[0].size, -1)], axis=2)
        return self._residual(model).reshape(count, -1), slopes

    def _residual(self, waves: NDArray) -> NDArray:
        measured = np.exp(1j * np.nan_to_num(self.groups.phase))
        return np.angle(measured / waves) * self.groups.usable
