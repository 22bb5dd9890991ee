"""A whole cheap rig for the real drivers: a stand-in camera and a serial generator on one bench."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomlkit

from simulators.bench import Bench
from simulators.instruments import serve
from simulators.signal import Signal
from simulators.usb.camera import StandInCamera


@contextmanager
def cheap_rig(
    bench: Bench, model: str, folder: Path, **options: Any
) -> Iterator[tuple[StandInCamera, Any]]:
    """The camera and the generator. Writes `rig.toml` into `folder`, as a user would."""
    limits = bench.preset.limits

    def drive(signal: Signal) -> None:
        with camera.lock:
            bench.drive(signal)

    with (
        StandInCamera(bench, model, folder / "video", **options) as camera,
        serve("jds6600", load=limits.input_impedance, on_signal=drive) as generator,
    ):
        tables = {
            "camera": camera.table,
            "generator": {"port": generator.port, "model": "jds6600"},
            "source": {
                "kind": bench.preset.source_kind,
                "off_level": f"{limits.off_level:g} V",
                "max_level": f"{limits.max_level:g} V",
                "input_impedance": limits.input_impedance,
            },
            "timing": {"patch": list(bench.patch)} if bench.patch else {},
        }
        (folder / "rig.toml").write_text(tomlkit.dumps(tables), encoding="utf-8")
        yield camera, generator
