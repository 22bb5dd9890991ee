"""From the test's bursts to the figures of the rig that a plan rests on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.optimize import least_squares

from _coatwave_errors import InputError
from acquisition import Timing, Waveform
from coatwave.config.rig import RigFile
from coatwave.planning.figures import Figures, rig_figures
from coatwave.planning.setup import Setup, thick_impedance
from coatwave.setup.trial import Shot, Trial
from inversion import Flag, response
from processing import phase_variance_factor
from processing.aliasing import STRONG_HARMONICS
from processing.pooling import pool, wrap
from processing.reference import PhaseMap, scatter_between

RIPPLES = (100.0, 120.0)  # Hz, of a lamp on 50 and on 60 Hz mains
_CLEAR = 5.0  # standard deviations by which a wave or a ripple must stand out of the noise
_BRIGHTEST = 0.995  # the quantile that stands for the brightest pixel, clear of stuck ones
_DRIFT_DEGREE = 10
_DARKEST = 0.05
_MODEL_ERROR = 0.01  # of the reference sample's amplitude, from one frequency to the next
# s by which the lags of source and detector may differ from the rig file's. Amplitudes cannot
# tell one from the other, so this says which is likely: a lamp's, or else the detector's.
_LAG_SPREAD = {"lamp": (0.2, 0.005), "led": (0.0005, 0.02), "laser": (0.0005, 0.02)}


@dataclass(frozen=True)
class Ripple:
    frequency: float  # Hz
    amplitude: float  # counts
    std: float

    @property
    def least_seen(self) -> float:
        return _CLEAR * self.std

    @property
    def seen(self) -> bool:
        return self.amplitude > self.least_seen


@dataclass(frozen=True)
class Findings:
    trial: Trial
    figures: Figures  # as `plan` takes them
    kelvin_per_count: float  # if the camera does not tell, that which gives the assumed noise
    light: np.ndarray  # (y, x), as a share of the brightest
    evenness: float  # the darkest twentieth of the regions, as such a share
    amplitude: float  # counts in a typical pixel, at the middle frequency
    signal_to_noise: float  # of that
    saturated: float  # share of the pixels
    rise: float  # counts, at the hottest place
    peak: float  # counts
    ripples: list[Ripple]  # those that this frame rate can show
    phase_scatter: float  # rad, between repeats
    jitter: float  # rad: the part of it that noise does not explain
    delay: float | None  # s by which the wave is late at the highest frequency; not with a patch


def find(trial: Trial, rig: RigFile, regions: Sequence[np.ndarray]) -> Findings:
    """`regions` are masks. Without any, the whole image counts."""
    assumed = rig_figures(rig, trial.info)
    setup, waves = Setup(trial.recipe, assumed), [shot.measured.wave for shot in trial.sweep]
    flags = np.bitwise_or.reduce([shot.measured.flags for shot in trial.shots])
    watched = np.logical_or.reduce(regions) if regions else np.ones(flags.shape, bool)
    saturated, usable = float(np.mean(flags[watched] & Flag.SATURATED != 0)), flags == 0
    if saturated > 0.5:
        raise InputError("Most of the image is saturated. Lower the exposure or the test's power.")
    light = _light(waves[0].amplitude, usable)
    if setup.stack.beam_radius:  # a plan takes the beam's axis
        watched = light >= 0.9 * np.nanmax(light, initial=0.0)
    watched &= usable
    amplitudes, noises, errors = np.transpose([_typical(wave, watched) for wave in waves])
    if not (amplitudes > _CLEAR * errors).all():
        raise InputError(
            "The camera saw no clear wave. Check that the source comes on and lights the black "
            "sample, and that the lens is uncovered; or raise the test's power."
        )
    # A plan takes the noise as white. It is not quite, so it is read at the middle frequency.
    noise = float(noises[1]) / _noise_gain(trial, trial.sweep[1])
    scale = trial.info.kelvin[0] if trial.info.kelvin else assumed.noise / noise
    hertz = np.array([shot.measured.frequency for shot in trial.sweep])
    repeats = [_within(shot.measured.wave, watched) for shot in trial.repeats]
    phases = np.array(
        [pool(w.amplitude.ravel(), w.phase.ravel(), w.noise.ravel())[1] for w in repeats]
    )
    late = wrap(np.angle(response(setup.reference, hertz[-1:]))[0] - phases[0])
    delay = None if rig.timing.mode is Timing.PATCH else float(late / (math.tau * hertz[-1]))
    figures = _fitted(setup, rig, hertz, amplitudes * scale, errors / amplitudes, delay)
    return Findings(
        trial,
        replace(figures, noise=noise * scale),
        scale,
        light,
        evenness=float(np.quantile(light[watched], _DARKEST)),
        amplitude=float(amplitudes[1]),
        signal_to_noise=float(amplitudes[1] / noises[1]),
        saturated=saturated,
        rise=float(np.nanquantile(trial.peak.astype(float) - trial.dark, _BRIGHTEST)),
        peak=float(np.nanquantile(trial.peak, _BRIGHTEST)),
        ripples=_ripples(trial),
        phase_scatter=float(np.std(wrap(phases - phases[0]), ddof=1)),
        jitter=scatter_between(repeats),
        delay=delay,
    )


def _light(amplitude: np.ndarray, usable: np.ndarray) -> np.ndarray:
    sums, weights = (
        cv2.GaussianBlur(np.where(usable, values, 0).astype(np.float32), (0, 0), 1.0)
        for values in (amplitude, 1.0)
    )
    smooth = np.where(usable, sums / np.maximum(weights, 1e-6), np.nan)
    return smooth / np.nanquantile(smooth, _BRIGHTEST) if usable.any() else smooth


def _typical(wave: PhaseMap, pixels: np.ndarray) -> tuple[float, float, float]:
    """The RMS amplitude less its noise, a pixel's noise, and the first's uncertainty.

    Amplitudes are averaged, not waves: a camera that reads row by row spreads the phases.
    """
    amplitude = wave.amplitude[pixels].astype(float)
    if not amplitude.size:
        return 0.0, 0.0, 0.0
    variance = np.nanmean((amplitude * wave.noise[pixels]) ** 2)
    power = max(np.nanmean(amplitude**2) - 2 * variance, 0.0)
    # The noise's own estimate is good to a few percent, and bounds what can be told from it.
    error = math.sqrt(variance) * max(
        1 / math.sqrt(amplitude.size), variance / (power + variance) / 8
    )
    return math.sqrt(power), math.sqrt(variance), error


def _noise_gain(trial: Trial, shot: Shot) -> float:
    """The noise of the wave's amplitude, for each count of noise in a frame."""
    rate, times = trial.info.frame_rate, shot.times
    duration, waveform = times[-1] - times[0] + 1 / rate, trial.recipe.sweep.waveform
    factor = phase_variance_factor(
        shot.measured.frequency, rate, duration, waveform, settling=times[0]
    )
    return math.sqrt(2 * factor / len(times))


def _within(wave: PhaseMap, pixels: np.ndarray) -> PhaseMap:
    return replace(wave, phase=np.where(pixels, wave.phase, np.nan))


def _fitted(
    setup: Setup,
    rig: RigFile,
    hertz: np.ndarray,
    kelvin: np.ndarray,
    errors: np.ndarray,
    delay: float | None,
) -> Figures:
    """The irradiance and lags with which a plan would foresee these amplitudes."""
    assumed, table = setup.figures, setup.table
    foreseen = (
        assumed.absorbed(table.waveform, table.power)[1]
        * setup.signal_share
        * np.abs(response(setup.reference, hertz))
        * thick_impedance(setup.reference, hertz)
    )
    lags = np.array([assumed.source_lag, assumed.detector_lag])
    spread = np.array(_LAG_SPREAD[rig.source.kind])

    def with_lags(x: np.ndarray) -> Figures:
        return replace(assumed, source_lag=float(x[1]), detector_lag=float(x[2]))

    def misfit(x: np.ndarray) -> np.ndarray:
        logs = x[0] + np.log(foreseen * with_lags(x).transfer(hertz) / kelvin)
        return np.append(logs / np.hypot(errors, _MODEL_ERROR), (x[1:] - lags) / spread)

    start = [0.0, *(lags + spread / 4)]  # at a lag of 0 the amplitudes have no slope
    x = least_squares(misfit, start, bounds=([-np.inf, 0, 0], np.inf), x_scale=[1, *spread]).x
    unseen = math.sqrt(2 * _MODEL_ERROR) / (math.tau * hertz[-1])  # a lag that costs no more
    x[1:] = np.where((x[1:] < unseen) & (lags < unseen), lags, np.where(x[1:] < unseen, 0, x[1:]))
    if x[1] + x[2] < unseen and rig.source.time_constant is None:
        # It would still matter at higher frequencies, and the phase shows it if it is known.
        x[1] = np.clip(unseen if delay is None else delay - x[2], 0, unseen)
    return replace(with_lags(x), irradiance=assumed.irradiance * math.exp(x[0]))


def _ripples(trial: Trial) -> list[Ripple]:
    found = []
    for frequency in RIPPLES:
        tries = (ripple_in(shot, frequency, trial.recipe.sweep.waveform) for shot in trial.sweep)
        if known := [ripple for ripple in tries if ripple]:
            found.append(min(known, key=lambda ripple: ripple.std))
    return found


def ripple_in(shot: Shot, frequency: float, waveform: Waveform) -> Ripple | None:
    """None if, in these frames, it cannot be told from the drift or the wave."""
    times, light = shot.times, shot.measured.frequency
    rates = [k * light for k in (1, *STRONG_HARMONICS[waveform], 4)] + [frequency]
    turns = math.tau * np.outer(times, rates)
    waves = np.stack([np.cos(turns), np.sin(turns)], axis=2).reshape(len(times), -1)
    root = np.sqrt(times)  # with which a thick sample warms
    drift = np.polynomial.legendre.legvander(np.interp(root, root[[0, -1]], [-1, 1]), _DRIFT_DEGREE)
    known, ripple = np.hstack([drift, waves[:, :-2]]), waves[:, -2:]
    both = np.column_stack([ripple, shot.means])
    rest = both - known @ np.linalg.lstsq(known, both)[0]
    weakest = np.linalg.svd(rest[:, :2], compute_uv=False)[-1]
    freedom = len(times) - known.shape[1] - 2
    if weakest**2 < len(times) / 8 or freedom < 10:  # a quarter of what a clear frequency has
        return None
    parts, squares, *_ = np.linalg.lstsq(rest[:, :2], rest[:, 2])
    return Ripple(frequency, math.hypot(*parts), math.sqrt(squares[0] / freedom) / weakest)
