"""Trying a rig with the source off."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from acquisition import Camera, DeviceError, Modulation, Source, SourceMayBeOn, Timing, Waveform
from acquisition.errors import DeviceInUse, SettingRefused
from acquisition.interrupts import signals_interrupt
from acquisition.light import Light
from acquisition.plausibility import require_sound_info
from acquisition.station import claimed
from acquisition.temperature import ZERO_CELSIUS, require_watchable
from acquisition.trial import Trial, film
from coatwave.config.regions import rectangle_mask
from coatwave.config.rig import NO_PATCH, RigFile, build_camera, build_generator
from coatwave.config.toml import parse, read_text

log = logging.getLogger("coatwave")

# Over the range that recipes use, and with as many digits as `plan` gives them.
TRIED: tuple[tuple[float, Waveform], ...] = (
    *((hertz, "sine") for hertz in (0.0537, 0.37, 1.0, 2.3, 4.713, 9.1, 23.69, 97.31, 454.07)),
    (1.87, "square"),
)
USUAL_LIMIT = 50.0  # Hz; many rigs never go past it, nor use a square
TRIED_SECONDS = 30.0  # the length of each burst that is set up
FILM_SECONDS = 2.0
_LONGER_FILM_SECONDS = 7.0
RATE_TOLERANCE = 0.02

Say = Callable[[str], None]


class _Faults(list[Exception]):
    @contextmanager
    def noted(self) -> Iterator[None]:
        try:
            yield
        except DeviceInUse:
            raise  # nothing more of that program's rig may be touched
        except (DeviceError, InputError) as fault:
            self.append(fault)


def check_rig(path: Path, say: Say) -> None:
    """Tell `say` what is found, then raise one `DeviceError` with a line for each fault."""
    tables = parse(RigFile, read_text(path, "rig file"), path)
    faults = _Faults()
    with signals_interrupt(), ExitStack() as held:  # the generator is held to the end
        with faults.noted():
            source = build_generator(tables.generator, tables.source.limits)
            held.enter_context(claimed(source))
            held.callback(_close, source, faults)
            _check_generator(source, tables, say, faults)
        with faults.noted():
            camera = build_camera(tables.camera, path.parent)
            held.enter_context(claimed(camera))
            _check_camera(camera, tables, say, faults)
    if faults:
        unsafe = any(isinstance(fault, SourceMayBeOn) for fault in faults)
        lines = dict.fromkeys(line for fault in faults for line in str(fault).splitlines())
        raise (SourceMayBeOn if unsafe else DeviceError)("\n".join(lines))


def _close(source: Source, faults: _Faults) -> None:
    with faults.noted():
        source.close()


def _check_generator(source: Source, tables: RigFile, say: Say, faults: _Faults) -> None:
    limits, timing = tables.source.limits, tables.timing.mode
    known = len(faults)
    with faults.noted():
        source.connect(timing)
    if source.identity != "unnamed device":
        say(f"Generator: {source.identity}")
    if len(faults) > known:
        return
    rate = (tables.camera.frame_rate or 25.0) if timing is Timing.CLOCK else None
    light, taken = Light(source, limits), []
    for hertz, waveform in TRIED:
        cycles = math.ceil(TRIED_SECONDS * hertz)
        burst = Modulation(hertz, waveform, limits.off_level, limits.max_level, cycles, rate)
        try:
            taken.append(light.prepare(burst))
        except SettingRefused as refusal:
            if hertz <= USUAL_LIMIT and waveform == "sine":
                faults.append(refusal)
            else:
                log.warning("A %s of %g Hz cannot be used. %s", waveform, hertz, refusal)
    light.make_sure_off()
    if taken:
        say(f"  output off; takes {taken[0].low:g} V to {taken[0].high:g} V and {timing} timing")
        lowest, highest = (end(burst.frequency for burst in taken) for end in (min, max))
        say(f"  takes {len(taken)} of {len(TRIED)} bursts, from {lowest:g} Hz to {highest:g} Hz")


def _check_camera(camera: Camera, tables: RigFile, say: Say, faults: _Faults) -> None:
    if tables.timing.mode is not Timing.PATCH:
        with faults.noted(), camera:
            camera.connect(tables.timing.mode)
    with camera:
        camera.connect(Timing.PATCH)  # a trigger would need the generator to fire
        require_sound_info(camera)
        info = camera.info
        say(f"Camera: {camera.identity}")
        exposure = f"exposure {info.exposure * 1e3:g} ms" if info.exposure else "no exposure time"
        say(f"  {info.shape[1]} × {info.shape[0]} pixels, {exposure}")
        if "model" in info.settings:  # a USB camera, whose settings are few
            say("  " + ", ".join(f"{name} = {value}" for name, value in info.settings.items()))
        if info.settings.get("profile") == "generic":
            log.warning(
                "%s has no profile of its own, so only the generic one applies. Unknown are: "
                "whether it corrects itself with a shutter, filters noise or follows the scene "
                "under a name of its own; whether rows of its image are a header; how long it "
                "ignores triggers after a start; and its temperature scale. See its manual, then "
                "set `profile`, `nodes`, `window` or `arming_time`.",
                camera.identity,
            )
        with faults.noted():
            if tables.source.max_temperature is not None:
                require_watchable(camera, tables.source.max_temperature)
        with faults.noted():
            if tables.timing.patch is not None:
                rectangle_mask(tables.timing.patch, info.shape, "[timing] patch")
            elif tables.timing.mode is Timing.PATCH:
                log.warning("%s", NO_PATCH)
        trial = film(camera, FILM_SECONDS)
        if trial.counts.problem():  # a shutter may have closed, which a longer film outlasts
            trial = film(camera, _LONGER_FILM_SECONDS)
        _describe(camera, trial, say)
    if problem := trial.counts.problem():
        faults.append(DeviceError(f"{camera.identity}: {problem}."))
    if abs(trial.frame_rate / info.frame_rate - 1) > RATE_TOLERANCE:
        faults.append(
            DeviceError(
                f"{camera.identity}: claims {info.frame_rate:g} frames/s and delivers "
                f"{trial.frame_rate:.4g}. Set frame_rate to that, or shorten the exposure."
            )
        )


def _describe(camera: Camera, trial: Trial, say: Say) -> None:
    info, counts = camera.info, trial.counts
    if camera.has_timestamps:
        jitter = f"{trial.jitter * 1e6:.0f} µs"
        say(f"  {trial.frame_rate:.5g} frames/s by {camera.time_source}, which jitter by {jitter}")
    else:
        say(f"  no timestamps: times come from frame ids and {info.frame_rate:g} frames/s")
    say(
        f"  {counts.kept} frames kept, {counts.lost} lost, {counts.incomplete} incomplete, "
        f"{counts.frozen} frozen"
    )
    level = float(np.median(trial.last_image))
    if info.kelvin is None:
        say(f"  scene at {level:.0f} counts; no temperatures")
    else:
        say(f"  scene at {level * info.kelvin[0] + info.kelvin[1] - ZERO_CELSIUS:.1f} °C")
