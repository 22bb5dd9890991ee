"""Trying a rig with the source off."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from _coatwave_errors import InputError
from acquisition import Camera, DeviceError, Modulation, SourceMayBeOn, Timing
from acquisition.interrupts import signals_interrupt
from acquisition.temperature import ZERO_CELSIUS, require_watchable
from acquisition.trial import Trial, film
from coatwave.config.regions import rectangle_mask
from coatwave.config.rig import RigFile, build_camera, build_generator
from coatwave.config.toml import parse, read_text

FILM_SECONDS = 2.0
RATE_TOLERANCE = 0.02

Say = Callable[[str], None]


class _Faults(list[Exception]):
    @contextmanager
    def noted(self) -> Iterator[None]:
        try:
            yield
        except (DeviceError, InputError) as fault:
            self.append(fault)


def check_rig(path: Path, say: Say) -> None:
    """Tell `say` what is found, then raise one `DeviceError` with a line for each fault."""
    tables = parse(RigFile, read_text(path, "rig file"), path)
    faults = _Faults()
    with signals_interrupt():
        with faults.noted():
            _check_generator(tables, say, faults)
        with faults.noted():
            _check_camera(build_camera(tables.camera, path.parent), tables, say, faults)
    if faults:
        unsafe = any(isinstance(fault, SourceMayBeOn) for fault in faults)
        lines = dict.fromkeys(line for fault in faults for line in str(fault).splitlines())
        raise (SourceMayBeOn if unsafe else DeviceError)("\n".join(lines))


def _check_generator(tables: RigFile, say: Say, faults: _Faults) -> None:
    limits, timing = tables.source.limits, tables.timing.mode
    with build_generator(tables.generator, limits) as source:
        known = len(faults)
        with faults.noted():
            source.connect(timing)
        if source.identity != type(source).identity:
            say(f"Generator: {source.identity}")
        if len(faults) > known:
            return
        rate = (tables.camera.frame_rate or 25.0) if timing is Timing.CLOCK else None
        actual = source.prepare(
            Modulation(1.0, "sine", limits.off_level, limits.max_level, 2, rate)
        )
        source.off()
        say(f"  output off; takes {actual.low:g} V to {actual.high:g} V and {timing} timing")


def _check_camera(camera: Camera, tables: RigFile, say: Say, faults: _Faults) -> None:
    if tables.timing.mode is not Timing.PATCH:
        with faults.noted(), camera:
            camera.connect(tables.timing.mode)
    with camera:
        camera.connect(Timing.PATCH)  # a trigger would need the generator to fire
        info = camera.info
        say(f"Camera: {camera.identity}")
        exposure = f"exposure {info.exposure * 1e3:g} ms" if info.exposure else "no exposure time"
        say(f"  {info.shape[1]} × {info.shape[0]} pixels, {exposure}")
        with faults.noted():
            if tables.source.max_temperature is not None:
                require_watchable(camera, tables.source.max_temperature)
        with faults.noted():
            if tables.timing.patch is not None:
                rectangle_mask(tables.timing.patch, info.shape, "[timing] patch")
        trial = film(camera, FILM_SECONDS)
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
        say(f"  {trial.frame_rate:.5g} frames/s by its own timestamps, which jitter by {jitter}")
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
