"""The covariance of the groups' phases: noise, the drift of the source, and model error."""

import numpy as np
from numpy.typing import NDArray

from inversion.posterior.groups import Groups

# Model error changes smoothly with frequency, so more frequencies than this only repeat it.
_INDEPENDENT_FREQUENCIES = 6
_OWN_SHARE = 0.5  # of the model error that all groups share: what each phase has on top of that


class PhaseErrors:
    """C = B + U·Uᵀ. B links the groups at each frequency, and U has a few smooth columns.

    Phases are in one list, group by group. A missing one has no weight.
    """

    def __init__(self, groups: Groups, model_error: float) -> None:
        self._usable = groups.usable.T  # (frequency, group)
        self._own_error = _OWN_SHARE * model_error
        common = np.where(self._usable, groups.common.T, 0)
        own = np.where(self._usable, groups.noise.T, 1.0)[..., None] ** 2 * np.eye(len(common.T))
        self._noise = own + common[..., None] * groups.correlation * common[:, None]
        blocks = self._noise + self._own_error**2 * np.eye(len(common.T)) * self._usable[..., None]
        self._inverse = np.linalg.inv(blocks) * self._usable[..., None]

        stages = np.array([groups.top == top for top in groups.stages])[..., None]
        smooth = stages[:, None] * _hat_functions(groups.frequencies)[:, None]
        self._smooth = model_error * smooth.reshape(-1, common.size).T
        self._drift = (stages * groups.drift).reshape(-1, common.size).T
        columns = np.hstack([self._smooth, self._drift])
        # The Woodbury identity: C⁻¹ = B⁻¹ − V·Vᵀ.
        weighed = self._by_frequency(self._inverse, columns)
        root = np.linalg.cholesky(np.eye(columns.shape[1]) + columns.T @ weighed)
        self._correction = np.linalg.solve(root, weighed.T).T
        self.log_determinant = np.linalg.slogdet(blocks)[1].sum() + 2 * np.log(np.diag(root)).sum()

    def weighed(self, values: NDArray) -> NDArray:
        """C⁻¹·values, for (..., phase, column)."""
        correction = self._correction @ (self._correction.T @ values)
        return self._by_frequency(self._inverse, values) - correction

    def variances(self, gain: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Of gainᵀ·phases, for a gain (..., phase, column): from noise, drift and model error."""
        noise = np.sum(gain * self._by_frequency(self._noise, gain), axis=-2)
        drift, smooth = (np.sum((x.T @ gain) ** 2, axis=-2) for x in (self._drift, self._smooth))
        return noise, drift, smooth + self._own_error**2 * np.sum(gain**2, axis=-2)

    def _by_frequency(self, blocks: NDArray, values: NDArray) -> NDArray:
        split = values.reshape(*values.shape[:-2], *self._usable.T.shape, values.shape[-1])
        return (blocks @ split.swapaxes(-2, -3)).swapaxes(-2, -3).reshape(values.shape)


def _hat_functions(frequencies: NDArray) -> NDArray:
    """(knot, frequency): linear in ln(frequency) between knots, with unit variance everywhere."""
    if len(frequencies) <= _INDEPENDENT_FREQUENCIES:
        return np.eye(len(frequencies))
    places = np.log(frequencies)
    knots = np.linspace(places.min(), places.max(), _INDEPENDENT_FREQUENCIES)
    hats = np.array([np.interp(places, knots, row) for row in np.eye(len(knots))])
    return hats / np.linalg.norm(hats, axis=0)
