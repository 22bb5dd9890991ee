"""From the voltage at the source to the heat in each mode, in closed form at any time."""

from bisect import bisect_right
from math import inf, tau

import numpy as np

from _coatwave_errors import InputError
from simulators.conduction import RATES
from simulators.presets import Preset
from simulators.signal import Signal

_SINE_PIECES = 256  # straight pieces per period: no shift in phase, and spurs of 2e-5
_REMEMBERED = 32  # changes of the signal; frames in a camera's buffer look back past a few
RIPPLE_FREQUENCY = 100.013  # Hz: twice that of the mains, which is never quite 50 Hz


class _Drive:
    """A periodic irradiance of straight pieces from `start` on, and what it does to the modes."""

    def __init__(
        self, signal: Signal, preset: Preset, rates: np.ndarray, start: float, state: np.ndarray
    ) -> None:
        self.start, self._state, self._rates = start, state, rates
        self._period = 1.0 if signal.waveform == "dc" else 1 / signal.frequency
        edges, first, last = _pieces(signal)
        self._edges = edges * self._period
        widths = np.diff(self._edges)
        self._level = _irradiance(first, preset)
        self._slope = (_irradiance(last, preset) - self._level) / widths
        self.shines = bool(self._level.any())
        # The heat at each edge of a first period that began cold.
        decay, gained = self._follow(np.arange(len(widths)), widths)
        self._heat = np.zeros((len(edges), len(rates)), dtype=rates.dtype)
        for piece in range(len(widths)):
            self._heat[piece + 1] = self._heat[piece] * decay[piece] + gained[piece]
        self._settled = self._heat[-1] / -np.expm1(-rates * self._period)

    def state(self, times: np.ndarray) -> np.ndarray:
        """J/m² in each mode, (time, rate)."""
        periods, within = np.divmod(np.maximum(times - self.start, 0), self._period)
        settling = -np.expm1(np.outer(-periods * self._period, self._rates))
        carried = self._state + (self._settled - self._state) * settling
        piece = np.asarray(np.searchsorted(self._edges[1:-1], within, side="right"))
        decay, gained = self._follow(piece, within - self._edges[piece])
        return carried * np.exp(np.outer(-within, self._rates)) + self._heat[piece] * decay + gained

    def _follow(self, piece: np.ndarray, elapsed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far old heat has decayed, and the heat gained, some time into each piece."""
        span = elapsed[:, None]
        z = span * self._rates
        lost = -np.expm1(-z)
        step = lost / self._rates
        ramp = np.where(abs(z) < 1e-5, span**2 * (0.5 - z / 6), (span - step) / self._rates)
        return 1 - lost, self._level[piece, None] * step + self._slope[piece, None] * ramp


def _pieces(signal: Signal) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Edges of one period in turns, and the volts at the start and the end of each piece."""
    if signal.waveform == "dc":
        volts = np.array([signal.idle])
        return np.array([0.0, 1.0]), volts, volts
    if signal.waveform == "square":
        switch = (-signal.start_phase / tau) % 0.5
        edges = np.unique(np.round([0, switch, switch + 0.5, 1], 12))
        middles = (edges[:-1] + edges[1:]) / 2
        volts = np.where(np.sin(tau * middles + signal.start_phase) > 0, signal.high, signal.low)
        return edges, volts, volts
    edges = np.linspace(0, 1, _SINE_PIECES + 1)
    swing = (1 + np.sin(tau * edges + signal.start_phase)) / 2
    volts = signal.low + (signal.high - signal.low) * swing
    return edges, volts[:-1], volts[1:]


def _irradiance(volts: np.ndarray, preset: Preset) -> np.ndarray:
    off, full = preset.limits.off_level, preset.limits.max_level
    return preset.irradiance * np.clip((volts - off) / (full - off), 0, 1) ** preset.power_exponent


class Heating:
    """The heat in the modes of `RATES`, as seen through the source's and the detector's lag.

    `ripple` is the share by which the light that leaves the source swings with the mains.
    """

    def __init__(self, preset: Preset, ripple: float = 0.0) -> None:
        self._ripple = ripple
        self._smooth = _Modes(preset, 0.0)
        self._rippling = _Modes(preset, 1j * tau * RIPPLE_FREQUENCY) if ripple else None

    def apply(self, signal: Signal, start: float) -> None:
        """Replace whatever was to come from `start` on."""
        if signal.waveform != "dc" and not 0 < signal.frequency < inf:
            raise InputError(f"A {signal.waveform} needs a frequency above 0 Hz.")
        self._smooth.apply(signal, start)
        if self._rippling:
            self._rippling.apply(signal, start)

    def shines(self, time: float) -> bool:
        """Whether the signal at this time, or one already on its way, gives light."""
        return self._smooth.shines(time)

    def state(self, times: np.ndarray) -> np.ndarray:
        """J/m² in each mode, (time, rate), for rising times."""
        state = self._smooth.state(times)
        if self._rippling:
            # ∫exp(−λ(t − s))·q(s)·exp(iΩs) ds is exp(iΩt) times a mode with the rate λ + iΩ.
            mains = np.exp(1j * tau * RIPPLE_FREQUENCY * times)[:, None]
            state = state + self._ripple * (mains * self._rippling.state(times)).real
        return state


class _Modes:
    """The modes and the two lags. `shift` is added to each rate that comes after the source."""

    def __init__(self, preset: Preset, shift: complex) -> None:
        self._preset = preset
        # A lag is one more mode. Two equal ones would divide by zero, so one is moved a little.
        source, detector = preset.source_time_constant, preset.detector_time_constant * (1 + 1e-6)
        lags = [(1 / lag, added) for lag, added in ((source, 0), (detector, shift)) if lag > 0]
        self._gains = [rate for rate, _ in lags]
        self._rates = np.append(RATES + shift, [rate + added for rate, added in lags])
        dark = Signal(idle=preset.limits.off_level)
        self._drives = [_Drive(dark, preset, self._rates, 0.0, np.zeros(len(self._rates)))]

    def apply(self, signal: Signal, start: float) -> None:
        state = self._raw(np.array([start]))[0]
        drives = [drive for drive in self._drives[-_REMEMBERED:] if drive.start < start]
        drives.append(_Drive(signal, self._preset, self._rates, start, state))
        if signal.waveform != "dc" and signal.cycles is not None:
            end = start + signal.cycles / signal.frequency
            state = drives[-1].state(np.array([end]))[0]
            drives.append(_Drive(Signal(idle=signal.idle), self._preset, self._rates, end, state))
        self._drives = drives

    def shines(self, time: float) -> bool:
        drives = self._drives
        return any(drive.shines for drive in drives[_current(drives, time) :])

    def state(self, times: np.ndarray) -> np.ndarray:
        state = self._raw(times)
        # Partial fractions: g/((s + a)(s + λ)) = g/(a − λ)·(1/(s + λ) − 1/(s + a)).
        for lag in range(len(self._rates) - 1, len(RATES) - 1, -1):
            rate, gain = self._rates[lag], self._gains[lag - len(RATES)]
            state = (state[:, :lag] - state[:, lag, None]) * (gain / (rate - self._rates[:lag]))
        return state

    def _raw(self, times: np.ndarray) -> np.ndarray:
        drives = self._drives
        first, last = _current(drives, times[0]), _current(drives, times[-1])
        state = drives[first].state(times)
        for drive in drives[first + 1 : last + 1]:
            later = times >= drive.start
            state[later] = drive.state(times[later])
        return state


def _current(drives: list[_Drive], time: float) -> int:
    return max(bisect_right(drives, time, key=lambda drive: drive.start) - 1, 0)
