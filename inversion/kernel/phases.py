"""The model's phase as a table in the fitted thicknesses. The fit knows no physics but this.

For one or two fitted layers the table holds the whole phase. With more, it has to be coarse, and
holds only what the model adds to the closed form for opaque layers under even light. Under a beam
each ring has a table, whose first axis is a pixel's offset within the ring, from 0 to 1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from _coatwave_errors import InputError
from inversion.conduction import measured_wave
from inversion.kernel import cubics, rings
from inversion.model import Waves, waves_in, with_scaled_properties
from inversion.properties import values_of
from inversion.stack import Stack
from inversion.terms import REFERENCE, is_effect

ROUNDING = 5e-7  # rad, of a phase computed in float32
VARIANT_STEP = 0.01  # in `terms.coordinate`, to either side along each axis of a calibration

_MOST_LAYERS_IN_FULL = 2
# The error aimed at in rad, and a cell's width in ln(thickness) before any is split.
_ONE_LAYER, _SEVERAL_LAYERS = (2e-6, 0.08), (1e-5, 0.3)
_MOST_CELLS = {1: 500, 2: 70, 3: 10, 4: 4, 5: 2, 6: 1}  # along each, by the number of fitted layers
_MOST_VALUES = 2**22  # of the model, at all nodes; past this, cells are wider and the error larger
_MOST_IN_A_CELL = 2**20  # coefficients, each of which takes 128 bytes in every thread
_VALUES_AT_ONCE = 2**18  # bounds the memory that the model takes
_WORST_ERROR = 0.03  # rad; a frequency whose phase cannot be computed better is left out
_INDEPENDENT_ERRORS = 16  # more frequencies only repeat a table's errors, and do not average them
_SLOPE_STEP = 1e-12  # m
_ACROSS_A_RING = np.array([0.0, 1.0])

Lattice = Sequence[NDArray]  # the points along each axis


@dataclass(frozen=True)
class Range:
    """The fitted layers' bounds, in m."""

    low: NDArray
    high: NDArray
    thin: NDArray  # below this, phase is linear in thickness; above, it goes by the logarithm

    def steps(self, layer: int, count: int) -> NDArray:
        """From bound to bound, evenly in ln(thickness + thin)."""
        growth = np.expm1(np.arange(count + 1) / count * self.span[layer])
        return self.low[layer] + (self.low[layer] + self.thin[layer]) * growth

    @property
    def span(self) -> NDArray:
        return np.log((self.high + self.thin) / (self.low + self.thin))


@dataclass(frozen=True)
class ClosedForm:
    """Opaque layers under even light, seen at their surface."""

    stack: Stack
    waves: Waves

    def phase(self, thickness: Sequence[NDArray]) -> NDArray:
        """(..., frequency), from an array (...) for each fitted layer."""
        sigma, admittance = self.waves.sigma[..., 0], self.waves.admittance[..., 0]
        below, fitted = admittance[-1], list(thickness)
        for j, layer in reversed(list(enumerate(self.stack.layers, 1))):
            depth = fitted.pop()[..., None] if layer.bounds else layer.thickness
            tanh = np.tanh(sigma[j] * depth)
            below = (below + admittance[j] * tanh) / (1 + below * (tanh / admittance[j]))
        return -np.angle(admittance[0] + below)


@dataclass(frozen=True)
class PhaseTable:
    """Variant 0 is the stack; the others are a step up and down each axis of its calibration."""

    edges: Lattice  # of the cells: the offset's under a beam, then each fitted layer's
    values: Sequence[NDArray]  # rad, for each variant: (node, ..., frequency); empty if all are 0
    closed_forms: Sequence[ClosedForm]  # for each variant, to be added; empty if there is none
    bare: NDArray  # rad, without the fitted layers: (case, node of the offset, frequency)
    error: NDArray  # rad, (frequency); infinite where the phase is of no use
    under_beam: bool

    def on(self, lattice: Lattice) -> NDArray:
        """The stack's phase: (point, ..., frequency)."""
        phase = cubics.interpolate(self.values[0], self.edges, lattice) if self.values else 0.0
        if self.closed_forms:
            return phase + self._closed_form(0, np.ix_(*lattice[self.under_beam :]))
        return np.asarray(phase)

    def at(self, thickness: NDArray, offset: NDArray, variant: int) -> tuple[NDArray, NDArray]:
        """From (pixel, layer) to phase (pixel, frequency) and slopes (pixel, frequency, layer)."""
        layers = thickness.shape[1]
        found = np.zeros((1 + layers, len(thickness), len(self.error)))
        if self.values:
            points = [offset] * self.under_beam + list(thickness.T)
            value, *slopes = cubics.at_points(self.values[variant], self.edges, points)
            found += [value, *slopes[-layers:]]
        if self.closed_forms:
            moved = thickness.T[:, None] + _SLOPE_STEP * np.eye(layers, 1 + layers, 1)[..., None]
            phase = self._closed_form(variant, list(moved))
            found += [phase[0], *(phase[1:] - phase[0]) / _SLOPE_STEP]
        return found[0], np.moveaxis(found[1:], 0, -1)

    def with_priors(self, upper_bounds: NDArray) -> "PhaseTable":
        """With one more "frequency" for each layer, whose phase is thickness / upper bound.

        A Gaussian prior on a thickness is then fitted like any measured phase.
        """
        nodes = np.meshgrid(*map(cubics.nodes_of, self.edges), indexing="ij")
        shares = np.stack(nodes[self.under_beam :], axis=-1) / upper_bounds
        nothing = np.zeros((*shares.shape[:-1], len(self.error)))
        tables = self.values or [nothing] * len(self.closed_forms)
        error = np.append(self.error, np.full(len(upper_bounds), ROUNDING))
        return replace(
            self,
            values=[np.concatenate([values, shares], axis=-1) for values in tables],
            bare=_padded(self.bare, len(error)),
            error=error,
        )

    def _closed_form(self, variant: int, thickness: Sequence[NDArray]) -> NDArray:
        return _padded(self.closed_forms[variant].phase(thickness), len(self.error))


def _padded(values: NDArray, length: int) -> NDArray:
    """With zeros at the end of the last axis."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, length - values.shape[-1])])


class Tabulation:
    """A stack at a set of frequencies: the model's waves at the nodes, which all rings share."""

    def __init__(self, stack: Stack, frequencies: NDArray) -> None:
        self.stack, self.frequencies = stack, frequencies
        if stack.beam_radius is not None:
            self._check_size()
        self.variants, self.axis_std = _variants(stack)
        self.range = _range(stack, frequencies.max())
        self._longest = rings.longest_wave(stack, frequencies.min())
        self._closed_forms = []
        if len(stack.fitted) > _MOST_LAYERS_IN_FULL:
            even = np.zeros(1)
            self._closed_forms = [
                ClosedForm(v, waves_in(v, frequencies, even)) for v in self.variants
            ]
        self.pieces = [self._smooth_pieces(layer) for layer in range(len(stack.fitted))]
        self._edges = [
            cubics.joined(own, self._most_cells(), thin)
            for own, thin in zip(self.pieces, self.range.thin, strict=True)
        ]
        self._nodes = [cubics.nodes_of(edges) for edges in self._edges]
        self._middles = [(edges[1:] + edges[:-1]) / 2 for edges in self._edges]
        self._at_nodes = [self._waves(v, np.ix_(*self._nodes)) for v in self.variants]
        self._at_middles = self._waves(stack, np.ix_(*self._middles))
        nothing = [np.zeros(1)] * len(stack.fitted)
        self._bare = np.concatenate([self._waves(case, nothing) for case in _bare_cases(stack)])

    def table(self, ring: int) -> PhaseTable:
        """Even light has ring 0 only."""
        under_beam = self.stack.beam_radius is not None
        coordinate = ring + cubics.NODES if under_beam else np.zeros(1)
        values = []
        for number, (variant, waves) in enumerate(zip(self.variants, self._at_nodes, strict=True)):
            phase = np.angle(self._summed(variant, waves, coordinate))
            if self._closed_forms:
                phase = cubics.wrap(phase - self._closed_forms[number].phase(np.ix_(*self._nodes)))
            values.append(_unwrapped(phase if under_beam else phase[0]))
        needed = under_beam or not self._closed_forms or max(abs(v).max() for v in values) > 1e-9
        if needed:
            self._check_size()
        bare = _unwrapped(np.angle(self._summed(self.stack, self._bare, coordinate)))
        table = PhaseTable(
            edges=[_ACROSS_A_RING] * under_beam + self._edges,
            values=values if needed else [],
            closed_forms=self._closed_forms,
            bare=bare.swapaxes(0, 1),
            error=np.zeros(len(self.frequencies)),
            under_beam=under_beam,
        )
        return replace(table, error=self._error(table, ring))

    def _error(self, table: PhaseTable, ring: int) -> NDArray:
        """The largest in the cells' middles, which are farthest from the nodes."""
        on_axis, true = self._summed(self.stack, self._at_middles, np.array([0, ring + 0.5]))
        found = table.on([np.array([0.5])] * table.under_beam + self._middles)
        error = abs(cubics.wrap(found - np.angle(true)))
        error += ROUNDING + rings.QUADRATURE_ERROR * abs(on_axis / true)
        error = error.reshape(-1, len(self.frequencies)).max(0)
        repeats = max(1, len(error) / _INDEPENDENT_ERRORS)
        return np.where(error < _WORST_ERROR, error * math.sqrt(repeats), np.inf)

    def _smooth_pieces(self, layer: int) -> list[NDArray]:
        tolerance, width = _ONE_LAYER if len(self.stack.fitted) == 1 else _SEVERAL_LAYERS
        edges = self.range.steps(layer, math.ceil(self.range.span[layer] / width))
        return cubics.smooth_pieces(
            edges, partial(self._along, layer), tolerance, self.range.thin[layer]
        )

    def _check_size(self) -> None:
        layers, frequencies = len(self.stack.fitted), len(self.frequencies)
        most = _MOST_IN_A_CELL // cubics.ORDER ** (layers + (self.stack.beam_radius is not None))
        if frequencies > most:
            raise InputError(
                f"{frequencies} frequencies are more than a fit of {layers} layers takes with "
                f"effects or a beam ({most}); average neighbouring ones"
            )

    def _most_cells(self) -> int:
        layers, frequencies = len(self.stack.fitted), len(self.frequencies)
        at_a_node = frequencies * len(self._wavenumbers(self.stack)) * len(self.variants)
        most_nodes = (_MOST_VALUES / at_a_node) ** (1 / layers)
        return max(1, min(_MOST_CELLS[layers], int(most_nodes - 1) // (cubics.ORDER - 1)))

    def _along(self, layer: int, points: NDArray) -> NDArray:
        """What is to be tabulated, along one layer, with the others thin, middling and thick."""
        layers = range(len(self.stack.fitted))
        thickness = [points[:, None] if j == layer else self.range.steps(j, 2) for j in layers]
        # Of a beam's waves, the longest and a middling one stand for all.
        wavenumbers = self._wavenumbers(self.stack)
        waves = self._waves(self.stack, thickness, wavenumbers[:: len(wavenumbers) // 2 + 1])
        plain = sum(form.phase(thickness)[..., None] for form in self._closed_forms[:1])
        return np.angle(waves) - plain

    def _wavenumbers(self, stack: Stack) -> NDArray:
        radius = stack.beam_radius
        return np.zeros(1) if radius is None else rings.wavenumbers(radius, self._longest)

    def _waves(
        self, stack: Stack, thickness: Sequence[NDArray], wavenumbers: NDArray | None = None
    ) -> NDArray:
        """The model: (..., frequency, wavenumber), from an array (...) for each fitted layer."""
        wavenumbers = self._wavenumbers(stack) if wavenumbers is None else wavenumbers
        values, depths = values_of(stack), [row[..., None, None] for row in thickness]
        shape = np.broadcast_shapes(*(row.shape for row in thickness))
        waves = np.empty((*shape, len(self.frequencies), len(wavenumbers)), complex)
        step = max(1, _VALUES_AT_ONCE // waves[..., 0, :].size)
        for start in range(0, len(self.frequencies), step):
            part = slice(start, start + step)
            hertz = self.frequencies[part, None]
            waves[..., part, :] = measured_wave(stack, values, hertz, wavenumbers, depths)
        return waves

    def _summed(self, stack: Stack, waves: NDArray, coordinate: NDArray) -> NDArray:
        """The response (place among the rings, ..., frequency)."""
        if stack.beam_radius is None or self.stack.beam_radius is None:
            return np.broadcast_to(waves[..., 0], (len(coordinate), *waves.shape[:-1]))
        distances = tuple(rings.distance_at(self.stack.beam_radius, coordinate).tolist())
        # Many small products: the threads of BLAS stall on middling ones when the cores are busy.
        summed = waves @ rings.weights(stack.beam_radius, self._longest, distances).astype(complex)
        return np.moveaxis(summed, -1, 0)


def _unwrapped(phase: NDArray) -> NDArray:
    """Without jumps of a whole turn along any axis but the last."""
    if np.ptp(phase) > math.pi:
        for axis in reversed(range(phase.ndim - 1)):
            phase = np.unwrap(phase, axis=axis)
    return phase


def _range(stack: Stack, highest_frequency: float) -> Range:
    low, high = np.array([layer.bounds for layer in stack.fitted]).T
    shortest = np.sqrt([layer.diffusivity / (np.pi * highest_frequency) for layer in stack.fitted])
    return Range(low, high, 0.05 * np.minimum(shortest, high))


def _bare_cases(stack: Stack) -> list[Stack]:
    """Effects that belong to the coat go with it, so a bare spot is tried with and without them."""
    of_reference = {key: size for key, size in stack.stated_effects.items() if REFERENCE in key}
    return list(dict.fromkeys([stack, replace(stack, effects=of_reference)]))


def _variants(stack: Stack) -> tuple[list[Stack], NDArray]:
    """The stack, then a pair for each principal axis of its calibration; and those axes' std."""
    known = stack.calibrated
    if known is None or not known.properties:
        return [stack], np.empty(0)
    covariance = np.array(known.covariance, float)
    if covariance.shape != (len(known.properties),) * 2 or not np.isfinite(covariance).all():
        raise InputError(
            "the calibration's covariance must have a row and a column of numbers for each of "
            f"{', '.join(known.properties)}; calibrate again"
        )
    variances, axes = np.linalg.eigh(covariance)
    if variances[0] < -1e-3 * variances[-1]:
        raise InputError("the calibration's covariance has a negative variance; calibrate again")
    # An effect cannot step below zero, so its steps are taken around a slightly larger size.
    middle = VARIANT_STEP * np.array([is_effect(name) for name in known.properties])
    pairs = [
        with_scaled_properties(
            stack, dict(zip(known.properties, middle + step * axis, strict=True))
        )
        for axis in axes.T[variances > 0]
        for step in (VARIANT_STEP, -VARIANT_STEP)
    ]
    return [stack, *pairs], np.sqrt(variances[variances > 0])
