"""From the frames of a part that travels through the light to its own map of phases."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from _coatwave_errors import InputError
from coatwave.config.motion import per_minute
from coatwave.measuring.window import Light, Span, Window
from coatwave.run import Measured
from coatwave.run.travel import Travel
from inversion import Flag
from processing.motion.lanes import Heading, Lighting
from processing.motion.odometer import Odometer, Trouble
from processing.motion.outline import find_outline
from processing.motion.transient import Modulation, lag_responses
from processing.motion.travel import FEWEST_PERIODS, MovingLockIn, Stretch, frame_noise
from processing.pooling import pool, wrap
from processing.reference import PhaseMap

_SETTLING_LAGS = 4  # time constants, after which a source's switch-on is over
_RIM = 2  # pixels inside the outline, in which the part is mixed with its background
_PATCH_RIM = 3  # pixels of black material around the patch
# Share of a pixel's noise that columns or whole frames are taken to share. It is not measured here.
_COMMON_SHARE = 0.1
_MOST_HOOKS = 0.05  # share of the area that is left out without a word
_WORTH_SAYING = 0.02  # relative difference of two speeds

_TROUBLES = {
    "backwards": "The part travelled against the stated direction. Correct `direction`.",
    "sideways": (
        "The part moved sideways by about {:.0f} pixels while it crossed the light. Guide it, or "
        "give the exact `direction` as an angle."
    ),
    "standing": "The part stood still in the light, although a speed is stated.",
}
_NO_MOTION = (
    "No point was seen to cross the light. An even part shows no motion, so its speed must be "
    "stated. Else measure for longer."
)
_NO_PART = "No part came through the light. Check the trigger, and `length` under [motion]."
_CUT = (
    "One end of the part was missed. Trigger before the part reaches the light, and measure until "
    "it has left it: see `length` under [motion]."
)
_JOINED = "Several pieces passed, and the gaps between them are judged too. They may be bare."
_THIN = "Thin pieces, {:.0%} of the area, were taken for hooks. They are not judged."
_NOT_SEEN = "Nothing in the images shows the speed, so it is taken as stated."


@dataclass(frozen=True)
class Course:
    """All that is known before a part comes: the reference, the rig, and the line."""

    reference: Sequence[Measured]  # at rest, one for each harmonic
    known_phases: Sequence[float]  # of the reference's sample
    direction: float  # rad
    speed: Callable[[], float | None]  # m/s as stated at this moment; None is "auto"
    pixel_size: float | None  # m; it may only be left out with "auto"
    lags: tuple[float, ...] = ()  # s, of source and detector
    exposure: float = 0.0  # s
    blur_time: float = 0.0  # s, over which a frame sees the part
    clock_error: float = 0.0  # relative, between a camera's own clock and the generator's
    patch: np.ndarray | None = None
    least_shape: tuple[int, int] = (1, 1)  # of a part's map, so that it holds the regions

    @cached_property
    def lighting(self) -> Lighting:
        from scipy.ndimage import maximum_filter

        hidden = None if self.patch is None else maximum_filter(self.patch, 2 * _PATCH_RIM + 1)
        first = self.reference[0]
        # Noise alone has an amplitude too, and must not pass for light.
        amplitude = np.where(first.wave.noise > 1 / 3, 0, first.wave.amplitude)
        return Lighting(amplitude, Heading(self.direction), hidden)

    @cached_property
    def rig(self) -> np.ndarray:
        """(harmonic, lane), complex: the reference's wave as a passing point meets it."""
        light, waves = self.lighting, []
        for row, known in zip(self.reference, self.known_phases, strict=True):
            wave = row.wave.amplitude * np.exp(1j * (row.wave.phase - known))
            real, imaginary = (light.along_lanes(light.turned(x)) for x in (wave.real, wave.imag))
            waves.append(real + 1j * imaginary)
        return np.array(waves)

    @property
    def light_length(self) -> float:
        """In m."""
        return self.lighting.length * (self.pixel_size or math.nan)

    def pixels_per_second(self) -> float | None:
        speed = self.speed()
        return None if speed is None else speed / (self.pixel_size or math.nan)


class Passage:
    """One burst on a travelling part. It stands in for a `Window`, and its rows need no reference.

    A part is read once, by `measured`. A web is read stretch by stretch, by `take` and `rows`.
    """

    motion = None  # sway is a `Window`'s matter

    def __init__(
        self,
        course: Course,
        light: Light,
        span: Span,
        saturation: float | None,
        steps: Sequence[float] = (),
    ) -> None:
        self.light, self.span = light, span
        self._course, self._saturation, self._steps = course, saturation, steps
        lighting = course.lighting
        self.odometer = Odometer(
            lighting, light.frequency, light.waveform, course.pixels_per_second
        )
        self.lock_in = MovingLockIn(lighting, light.frequency, light.harmonics)
        self._first = -math.inf if light.switch_on is None else light.switch_on
        self._first += _SETTLING_LAGS * max(course.lags, default=0.0)
        self._patch: Window | None = None
        if course.patch is not None:  # the switch-on is only roughly known
            self._first = span[0]
            self._patch = Window(light, span, saturation, None, steps=steps, replay=tuple)
        self._measured: list[Measured] = []

    def add(self, frames: np.ndarray, times: np.ndarray) -> None:
        if self._saturation is None and frames.dtype.kind in "iu":
            self._saturation = float(np.iinfo(frames.dtype).max)
        if self._patch is not None:
            self._patch.add(frames[:, self._course.patch][:, None], times)
        first = np.searchsorted(times, self._first)
        for block in self.odometer.add(frames[first:], times[first:]):
            self.lock_in.add(*block)

    def read_ahead(self) -> None:
        """Nothing can be read before the last frame is in."""

    def take(self, *, last: bool = False) -> Stretch | None:
        """The points that have left the light. With `last`, no more frames will come."""
        for block in self.odometer.finish() if last else ():
            self.lock_in.add(*block)
        return self.lock_in.take()

    def measured(self) -> list[Measured]:
        """The part within its outline, for each harmonic."""
        if not self._measured:
            stretch = self.take(last=True)
            self._measured = self._blank(_NO_MOTION) if stretch is None else self._part_in(stretch)
        return self._measured

    def _part_in(self, stretch: Stretch) -> list[Measured]:
        from scipy.ndimage import minimum_filter

        lanes, light = self._course.lighting.lanes, np.abs(self._course.rig[0])
        per_light = np.divide(1, light, np.zeros(len(light)), where=lanes)
        noise = frame_noise(stretch, 0, np.broadcast_to(lanes, stretch.level.shape))[0]
        wave = np.nan_to_num(np.abs(stretch.waves[0])) * per_light
        found = find_outline(
            wave, noise * np.outer(stretch.noise_gain[0], per_light), stretch.level
        )
        if found is None or not (inner := minimum_filter(found.mask, 2 * _RIM + 1)).any():
            troubles = [_said(one) for one in self.odometer.troubles]
            return self._blank(next(iter(troubles), _NO_PART))
        points, across = (np.flatnonzero(found.mask.any(axis=axis)) for axis in (1, 0))
        box = np.s_[points[0] : points[-1] + 1, across[0] : across[-1] + 1]
        cautions, problems = [_JOINED] * (found.pieces > 1), [_CUT] * (found.cut_ends == 1)
        cautions += [_THIN.format(found.thin_share)] * (found.thin_share > _MOST_HOOKS)
        return self.rows(stretch, inner & lanes, box, cautions, problems)

    def rows(
        self,
        stretch: Stretch,
        part: np.ndarray,
        box: tuple[slice, slice] = np.s_[:, :],
        cautions: Sequence[str] = (),
        problems: Sequence[str] = (),
    ) -> list[Measured]:
        """For each harmonic. `part` and `box` choose from (point, lane); `problems` disturb all."""
        course, light, lighting = self._course, self.light, self._course.lighting
        stretch, part = stretch.of_points(box[0]), part[box[0]]
        said, speed = self._on_speed(stretch)
        problems = [*problems, *self._problems(stretch, speed)]
        flags = np.where(part & np.isfinite(stretch.level), 0, Flag.NO_SIGNAL.value).astype(
            np.uint16
        )
        flags[part & (stretch.highest >= (self._saturation or math.inf))] = Flag.SATURATED
        spoilt = stretch.periods == 0
        for time in self._steps:  # a shutter has changed every pixel's offset
            spoilt |= (stretch.times[:, 0] < time) & (time <= stretch.times[:, -1])
        flags[spoilt] |= np.uint16(Flag.DISTURBED)
        has_wave = flags == 0
        flags |= np.uint16(Flag.DISTURBED.value * bool(problems))

        starts, start_stds = self._light_phases()
        phase = starts[0] + float(np.angle(course.rig[0, lighting.lanes].sum()))
        modulation = Modulation(
            light.frequency, light.waveform, phase, course.lags, course.exposure
        )
        responses = lag_responses(stretch, lighting, modulation, light.harmonics)
        frame = _Frame(lighting.heading, part[:, box[1]].shape, course.least_shape)

        def seen(values: np.ndarray, outside: float) -> np.ndarray:
            return frame.seen(np.broadcast_to(values, part.shape)[:, box[1]], outside)

        rows = []
        for index, harmonic in enumerate(light.harmonics):
            frequency, rig, known = (
                harmonic * light.frequency,
                course.rig[index],
                course.reference[index].wave,
            )
            wave = np.where(has_wave, stretch.waves[index], np.nan)
            total, own = frame_noise(stretch, index, has_wave)
            per_count = stretch.noise_gain[index][:, None] / (np.abs(wave) + 1e-30)
            typical = float(np.median(per_count[has_wave])) if has_wave.any() else 0.0
            drift = math.pi * frequency * course.clock_error * (self.span[1] - self.span[0])
            common = math.hypot(
                start_stds[index], known.common_std, drift, _COMMON_SHARE * total * typical
            )
            # The reference's noise along a lane is shared by all points in that lane.
            of_reference = float(np.nanquantile(known.noise[::4, ::4], 0.25)) / math.sqrt(
                lighting.length
            )
            of_lanes = math.hypot(math.sqrt(total**2 - own**2) * typical, of_reference)
            phases = PhaseMap(
                seen(np.abs(wave), np.nan),
                seen(wrap(np.angle(wave) - starts[index] + math.pi / 4 - np.angle(rig)), np.nan),
                seen(np.hypot(total * per_count, of_reference), np.nan),
                common,
                *((0.0, of_lanes), (of_lanes, 0.0))[lighting.heading.axis],
            )
            travel = Travel(
                frame.padded(responses[index], 0),
                frame.padded(lighting.profiles[1][:, box[1]], 1),
                modulation.rates,
                seen(part, False),
                course.direction,
                speed * (course.pixel_size or math.nan),
                speed * course.blur_time,
                seen(np.abs(rig), float(np.median(np.abs(rig)))),
            )
            outside = Flag.NO_SIGNAL.value | Flag.DISTURBED.value * bool(problems)
            row = Measured(frequency, phases, seen(flags, outside), seen(stretch.level, np.nan))
            known_phase = np.broadcast_to(np.float32(course.known_phases[index]), row.flags.shape)
            notes = (*cautions, *said, *dict.fromkeys(problems))
            rows.append(
                replace(
                    row,
                    harmonic=harmonic,
                    reference_phase=known_phase,
                    travel=travel,
                    cautions=notes,
                )
            )
        return rows

    def _light_phases(self) -> tuple[list[float], list[float]]:
        """Of each harmonic at time 0, by the start or by the patch; and their uncertainties."""
        light = self.light
        phases = [light.phase(k) for k in light.harmonics]
        if self._patch is None:
            return phases, [
                math.tau * k * light.frequency * light.start_std for k in light.harmonics
            ]
        stds = []
        for index, row in enumerate(self._patch.measured()):
            wave = row.wave
            _, phase, std = pool(wave.amplitude.ravel(), wave.phase.ravel(), wave.noise.ravel())
            if not np.isfinite(phase):
                raise InputError("the reference patch shows no wave. Check that it is lit.")
            phases[index] += float(phase)
            stds.append(math.hypot(std, wave.common_std))
        return phases, stds

    def _on_speed(self, stretch: Stretch) -> tuple[list[str], float]:
        """What the user should hear of the speed, and its mean in pixels/s."""
        times, travelled = stretch.track
        ends = np.array([stretch.times[0, 0], stretch.times[-1, -1]])
        speed = float(np.ptp(np.interp(ends, times, travelled)) / (np.ptp(ends) + 1e-30))
        pairs = [(found, stated) for found, stated in self.odometer.seen if stated is not None]
        if not pairs:
            return [_NOT_SEEN] * (not self.odometer.seen), speed
        found, stated = np.mean(pairs, axis=0) * (self._course.pixel_size or math.nan)
        if abs(found - stated) < _WORTH_SAYING * stated:
            return [], speed
        said = (
            f"The images show {per_minute(found)}, and {per_minute(stated)} is stated. The speed "
            "from the images was used. Check the stated speed, and the size of a pixel."
        )
        return [said], speed

    def _problems(self, stretch: Stretch, speed: float) -> list[str]:
        start, end = stretch.times[0, 0], stretch.times[-1, -1]
        during = [one for one in self.odometer.troubles if one.start < end and one.end > start]
        worst = {one.kind: one for one in sorted(during, key=lambda one: one.size)}
        problems = [_said(one) for one in worst.values()]
        fewest = np.min(stretch.periods, where=stretch.periods > 0, initial=np.inf)
        if not (stretch.periods > 0).any():
            problems.append(
                "The part was too fast for the camera, which saw too little of each point."
            )
        elif fewest < FEWEST_PERIODS * (1 - _WORTH_SAYING):
            problems.append(
                f"The part was too fast: it spent {fewest:.2g} periods in the light, and "
                f"{FEWEST_PERIODS:g} are needed. Use a higher frequency or a longer light."
            )
        return problems

    def _blank(self, why: str) -> list[Measured]:
        shape = np.maximum(self._course.least_shape, 8)
        nothing, flags = np.full(shape, np.nan, "f4"), np.full(shape, Flag.DISTURBED.value, "u2")
        travel = Travel.of_nothing(tuple(shape), self._course.direction)
        row = Measured(
            1.0, PhaseMap(nothing, nothing, nothing), flags, np.zeros(shape), travel=travel
        )
        row = replace(row, cautions=(why,), reference_phase=np.zeros(shape, "f4"))
        return [
            replace(row, frequency=k * self.light.frequency, harmonic=k)
            for k in self.light.harmonics
        ]


def _said(trouble: Trouble) -> str:
    return _TROUBLES[trouble.kind].format(trouble.size)


class _Frame:
    """Turns maps of (point, lane) to the camera's view, and widens them at the right and bottom."""

    def __init__(self, heading: Heading, shape: tuple[int, ...], least: tuple[int, int]) -> None:
        self._heading = heading
        # Each pixel's point and lane, from 1 up. The padding has 0.
        numbers = [heading.as_seen(one) for one in np.indices(shape) + 1]
        self._room = [
            (0, max(wanted - size, 0)) for wanted, size in zip(least, numbers[0].shape, strict=True)
        ]
        points, lanes = (heading.along_part(np.pad(one, self._room)) for one in numbers)
        self._order = points.max(axis=1), lanes.max(axis=0)

    def seen(self, values: np.ndarray, outside: float) -> np.ndarray:
        values = values.astype(np.float32) if values.dtype.kind == "f" else values
        return np.pad(self._heading.as_seen(values), self._room, constant_values=outside)

    def padded(self, values: np.ndarray, axis: int) -> np.ndarray:
        """`values` has the points (axis 0) or the lanes (axis 1) as its last axis."""
        return values[..., self._order[axis] - 1] * (self._order[axis] > 0)
