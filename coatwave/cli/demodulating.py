"""The command that turns recordings into phases."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from _coatwave_errors import InputError
from coatwave.cli import options
from coatwave.cli.terminal import tell

if TYPE_CHECKING:
    from coatwave.measuring.recorded_travel import Stated


def _option(metavar: str, meaning: str) -> Any:
    return typer.Option(metavar=metavar, help=meaning)


def demodulate(
    recordings: Annotated[list[Path], typer.Argument(help="One file or folder per frequency.")],
    out: options.Out,
    frequency: Annotated[
        list[str] | None, _option("HZ", "Once for each recording. By default found from the data.")
    ] = None,
    frame_rate: Annotated[
        str | None, _option("HZ", "Frames/s. Overrides the file's times.")
    ] = None,
    time_axis: Annotated[int | None, _option("N", "Of an array, counted from 0.")] = None,
    variable: Annotated[
        str | None, _option("NAME", "The frames in an HDF5, .mat or .npz file.")
    ] = None,
    time_variable: Annotated[
        str | None, _option("NAME", "The times in such a file, where several arrays could be.")
    ] = None,
    frame_size: Annotated[
        str | None, _option("WxH", "Width and height, where each frame is stored as one row.")
    ] = None,
    square: Annotated[bool, typer.Option("--square", help="The light was a square wave.")] = False,
    skip: Annotated[str | None, _option("S", "Seconds to leave out at the start.")] = None,
    patch: Annotated[
        str | None, _option("X,Y,W,H", "A thick black piece in view, as the phase reference.")
    ] = None,
    start_time: Annotated[
        list[str] | None, _option("S", "When the light started from dark, on the file's clock.")
    ] = None,
    reference: Annotated[
        list[Path] | None, _option("PATH", "A recording of a known sample, once for each.")
    ] = None,
    speed: Annotated[
        str | None, _option("SPEED", 'Of a part that travels, such as "30 m/min"; or auto.')
    ] = None,
    direction: Annotated[
        str | None, _option("WAY", "Of the travel: right, left, up, down, or an angle.")
    ] = None,
    pixel_size: Annotated[str | None, _option("LENGTH", "On the part, such as 1mm.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Take the phase of every pixel from recordings."""
    from coatwave.analysis.summary import CAVEATS
    from coatwave.cli.results import print_waves
    from coatwave.config.quantities import DURATION, FREQUENCY
    from coatwave.measuring.recordings import Options, demodulate_files

    def parsed(kind: Any, name: str, text: str | None) -> Any:
        try:
            return None if text is None else replace(kind, bare=True).parse(text)
        except InputError as error:
            raise InputError(f"{name}: {error}.") from None

    if any(text.count(",") > 1 for text in frequency or ()):
        raise InputError("Give --frequency once for each recording, with one value each time.")
    instant = replace(DURATION, least=-1e10, most=1e10)
    chosen = Options(
        frequencies=tuple(parsed(FREQUENCY, "--frequency", text) for text in frequency or ()),
        start_times=tuple(parsed(instant, "--start-time", text) for text in start_time or ()),
        references=tuple(reference or ()),
        patch=None if patch is None else _rectangle(patch),
        waveform="square" if square else "sine",
        skip=parsed(DURATION, "--skip", skip),
        frame_rate=parsed(FREQUENCY, "--frame-rate", frame_rate),
        time_axis=time_axis,
        variable=variable,
        time_variable=time_variable,
        frame_size=None if frame_size is None else _size(frame_size),
        travel=_travel(speed, direction, pixel_size),
        tell=tell,
    )
    run = demodulate_files(recordings, chosen, out, overwrite=overwrite)
    print_waves(run)
    tell(f"Wrote {out}")
    cautions = (run.provenance.cautions or "").splitlines()
    for note in filter(None, [CAVEATS.get(run.provenance.phase_reference), *cautions]):
        tell(f"Note: {note}")


def _travel(speed: str | None, direction: str | None, pixel_size: str | None) -> "Stated | None":
    from coatwave.config.motion import parse_direction, parse_speed
    from coatwave.config.quantities import LENGTH
    from coatwave.measuring.recorded_travel import Stated

    if speed is None and direction is None and pixel_size is None:
        return None

    def parsed(name: str, parse: Callable[[str], Any], text: str | None) -> Any:
        try:
            return None if text is None else parse(text)
        except InputError as error:
            raise InputError(f"{name}: {error}.") from None

    stated = Stated(
        parsed("--speed", parse_speed, speed),
        parsed("--direction", parse_direction, direction),
        parsed("--pixel-size", LENGTH.parse, pixel_size),
    )
    if stated.speed == 0:
        return None
    if speed is None or direction is None or (stated.speed and not stated.pixel_size):
        raise InputError(
            "A part that travels needs --speed, --direction and --pixel-size. Only with "
            "--speed auto may the size be left out."
        )
    return stated


def _size(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"\s*([1-9]\d{0,5})\s*[xX×,]\s*([1-9]\d{0,5})\s*", text)):
        raise InputError(f"--frame-size: {text!r} is not width x height in pixels, as in 32x24.")
    return int(found[1]), int(found[2])


def _rectangle(text: str) -> tuple[int, int, int, int]:
    numbers = re.split(r"[\s,;]+", text.strip("[]() "))
    if len(numbers) != 4 or not all(map(str.isdecimal, numbers)) or 0 in map(int, numbers[2:]):
        raise InputError(f"--patch: {text!r} is not x,y,width,height in pixels, as in 0,0,40,40.")
    x, y, width, height = map(int, numbers)
    return x, y, width, height
