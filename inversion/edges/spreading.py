"""How a sample spreads the heat of uneven light, as a weighted sum of blurs of that light.

Light of the wavenumber k gives H(k) times the wave of even light. Any smooth H is close to
1 + Σ c·(exp(−k²s²/2) − 1) over a ladder of widths s. So an image is blurred once, and another
frequency, thickness, sheet or pixel size only changes the weights c.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from inversion.conduction import measured_wave
from inversion.properties import values_of
from inversion.stack import Stack

_WIDTHS = 0.4 * 1.7 ** np.arange(12)  # pixels
_WAVENUMBERS = np.geomspace(1.0, 1e6, 100)  # 1/m, at which H is tabulated
_RIPPLES = np.geomspace(0.004, np.pi * np.sqrt(2), 60)  # rad/pixel, at which the blurs match it
_ALIASES = np.arange(-12, 13)
_RIDGE = 1e-5  # keeps the weights small enough for float32
_LEAST_GAIN = 0.3  # of fine detail in the amplitude; undoing more would only raise noise

_RANGE = 8.0  # the table reaches this factor to either side of the typical thickness
_COARSE, _FINE = 17, 15  # thicknesses at which H is tabulated, and rungs from each to the next
_RUNGS = (_COARSE - 1) * _FINE + 1  # they fit a byte
RUNG = 2 * np.log(_RANGE) / (_RUNGS - 1)  # in the logarithm of thickness: 1.7 %


@dataclass(frozen=True)
class Coats:
    """A ladder of coats: the typical one, with all fitted layers scaled alike.

    A pixel stands on the rung that has its thermal resistance.
    """

    stack: Stack
    frequencies: NDArray  # Hz
    typical: NDArray  # m: (fitted layer)

    def thickness(self, count: int = _RUNGS) -> NDArray:
        """(fitted layer, rung)"""
        return self.typical[:, None] * np.geomspace(1 / _RANGE, _RANGE, count)

    def rung_of(self, thickness: NDArray) -> NDArray:
        """Of pixels (fitted layer, ...). Without a thickness it is the typical one."""
        per_metre = [1 / (x.effusivity * x.diffusivity**0.5) for x in self.stack.fitted]
        shares = np.array(per_metre) / (per_metre @ self.typical)
        scale = sum(share * row for share, row in zip(shares, thickness, strict=True))
        scale = np.clip(np.asarray(scale, np.float32), 1 / _RANGE, _RANGE)
        scale[np.isnan(scale)] = 1
        return (np.log(scale) * np.float32(1 / RUNG) + np.float32(_RUNGS / 2)).astype(np.uint8)

    def wave(self, thickness: NDArray | None = None) -> NDArray:
        """Under even light: (frequency, rung)."""
        layers = list(self.thickness() if thickness is None else thickness)
        return measured_wave(
            self.stack, values_of(self.stack), self.frequencies[:, None], 0.0, layers
        )

    def slopes(self) -> NDArray:
        """d(phase)/d(ln thickness): (fitted layer, frequency, rung)."""
        step, wave = 1e-4, self.wave()
        factors = 1 + step * np.eye(len(self.typical))[..., None]
        return np.array([np.angle(self.wave(self.thickness() * x) / wave) for x in factors]) / step

    def transfer(self) -> NDArray:
        """H: (coarse rung, frequency, wavenumber); one rung, if no layer is fitted."""
        layers = list(self.thickness(_COARSE)[..., None, None])
        wave = measured_wave(
            self.stack, values_of(self.stack), self.frequencies[:, None], _WAVENUMBERS, layers
        )
        return (wave / wave[..., :1]).reshape(-1, *wave.shape[-2:])


def blur_weights(transfer: NDArray, seen_at: int, pixel_size: float, sharp: bool) -> NDArray:
    """(coarse rung, frequency, width), for light read from the amplitude at the row `seen_at`.

    That amplitude has itself spread, to first order by the real part of H. `sharp` light changes
    in steps between pixels; other light has no detail finer than the pixels.
    """
    on_pixels = transfer @ _sampling(pixel_size, sharp)
    on_pixels = on_pixels / np.maximum(on_pixels[:, [seen_at]].real, _LEAST_GAIN)
    return ((on_pixels - 1) @ _least_squares()).astype(np.complex64)


@lru_cache(maxsize=64)
def _sampling(pixel_size: float, sharp: bool) -> NDArray:
    """The matrix that takes H from `_WAVENUMBERS` to `_RIPPLES`."""
    ripples, shares = _RIPPLES[None], np.ones((1, len(_RIPPLES)))
    if sharp:
        ripples = np.abs(np.minimum(_RIPPLES, np.pi) + 2 * np.pi * _ALIASES[:, None])
        shares = np.sinc(ripples / (2 * np.pi)) ** 2
    nodes = np.arange(len(_WAVENUMBERS))
    place = np.interp(np.log(ripples / pixel_size), np.log(_WAVENUMBERS), nodes)
    linear = np.maximum(1 - np.abs(place - nodes[:, None, None]), 0)
    return (linear * shares).sum(1) / shares.sum(0)


@lru_cache(maxsize=1)
def _least_squares() -> NDArray:
    basis = np.expm1(-(np.outer(_RIPPLES, _WIDTHS) ** 2) / 2)
    return np.linalg.solve(basis.T @ basis + _RIDGE * np.eye(len(_WIDTHS)), basis.T).T


def blurs(light: NDArray, pixels: NDArray) -> NDArray:
    """What each blur adds to the light, over the light, at these flat indices: (..., width).

    The image is mirrored at its border, which is therefore no edge.
    """
    from scipy.fft import dctn, idctn  # slow to import, and even light never needs it

    spectrum = dctn(light)
    down, across = (np.arange(n, dtype=np.float32) * (np.pi / n) for n in light.shape)
    blurred = np.empty((len(_WIDTHS), *pixels.shape), np.float32)
    for row, width in enumerate(_WIDTHS.tolist()):
        # The floor keeps products away from subnormal numbers, which are slow.
        rows, columns = (np.exp(np.maximum(-((k * width) ** 2) / 2, -20)) for k in (down, across))
        blurred[row] = idctn(spectrum * rows[:, None] * columns, overwrite_x=True).take(pixels)
    return np.ascontiguousarray(np.moveaxis(blurred / light.take(pixels) - 1, 0, -1))


def turn_of(blurred: NDArray, weights: NDArray, rung: NDArray) -> NDArray:
    """The phase that spreading adds, (frequency, ...), to pixels (...) on these rungs."""
    flat, count = blurred.reshape(rung.size, -1), weights.shape[1]
    parts = np.concatenate([weights.real, weights.imag], axis=1)
    if len(weights) == 1:
        added = parts[0] @ flat.T
    else:
        added = np.empty((2 * count, rung.size), np.float32)
        below = np.minimum(rung.ravel() // _FINE, _COARSE - 2)
        share = (rung.ravel() / _FINE - below).astype(np.float32)
        for node in np.flatnonzero(np.bincount(below)):
            here = np.flatnonzero(below == node)
            thin, thick = parts[node : node + 2] @ flat.take(here, axis=0).T
            added[:, here] = thin + share[here] * (thick - thin)
    return np.arctan2(added[count:], 1 + added[:count]).reshape(count, *rung.shape)
