"""A run's numbers for other programs. What is flagged is left empty, and its flags say why."""

import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import xarray as xr

from _coatwave_errors import InputError
from coatwave.analysis.judging import flag_names, readings
from coatwave.analysis.summary import SIMULATED, layer_maps
from coatwave.outputs.pictures import (
    is_relative,
    measured_phase,
    phase_figure,
    png,
    sound_micrometres,
    thickness_figure,
)
from coatwave.outputs.plots import samples_figure
from coatwave.outputs.spreadsheets import as_text
from coatwave.writing import replacing, write_whole
from inversion import Flag

FORMAT_VERSION = 1

Column = tuple[str, Iterable[str]]


def export_run(run: xr.Dataset, path: Path, regions: bool = False) -> None:
    """The name's ending chooses the format."""
    ending = path.suffix.lower()
    if ending not in (".csv", ".tif", ".tiff", ".png"):
        raise InputError(f"{path}: the name must end in .csv, .tif or .png, which sets the format.")
    if regions and ending != ".csv":
        raise InputError(f"{path}: --regions writes a table. End the name in .csv.")
    if regions and "thickness" not in run:
        raise InputError("This run has no thickness yet. Run `coatwave invert`, or drop --regions.")
    if ending == ".png":
        write_whole(path, png(_figure(run)))
    elif ending != ".csv":
        _write_tiff(run, path)
    elif regions:
        _write_csv(run, path, [_reading_columns(run)])
    else:
        _write_csv(run, path, [_pixel_columns(run)] if "thickness" in run else _phase_columns(run))


def _figure(run: xr.Dataset) -> Any:
    if "thickness" not in run:
        return phase_figure(run)
    return samples_figure(run) if "sample" in run.coords else thickness_figure(run)


def _numbers(values: Any) -> Iterator[str]:
    return (f"{value:.7g}" if math.isfinite(value) else "" for value in np.ravel(values).tolist())


def _flags(values: Any) -> Iterator[str]:
    words = cache(lambda flags: " ".join(flag_names(flags)))
    return map(words, np.ravel(values).tolist())


def _place_columns(run: xr.Dataset) -> list[Column]:
    if "sample" in run.coords:
        return [("sample", (as_text(str(name)) for name in run["sample"].values))]
    y, x = np.indices(run.phase.shape[1:])
    return [("x", _numbers(x)), ("y", _numbers(y))]


def _pixel_columns(run: xr.Dataset) -> list[Column]:
    columns = _place_columns(run)
    for layer in layer_maps(run):
        columns += [
            (f"{layer.name}_um", _numbers(sound_micrometres(layer, layer.thickness))),
            (f"{layer.name}_std_um", _numbers(sound_micrometres(layer, layer.std))),
        ]
    columns.append(("flags", _flags(run["flags"].values)))
    if run.sizes["layer"] > 1:
        columns.append(("total_flags", _flags(run.total_flags.values)))
    return columns


def _reading_columns(run: xr.Dataset) -> list[Column]:
    found = readings(run)

    def micrometres(field: str, of_flagged: bool = False) -> Iterator[str]:
        values = [getattr(r, field) if of_flagged or not r.flags else math.nan for r in found]
        return _numbers(1e6 * np.array(values))

    return [
        ("sample" if "sample" in run.coords else "region", [as_text(r.region) for r in found]),
        ("layer", [as_text(reading.layer) for reading in found]),
        ("thickness_um", micrometres("thickness")),
        ("std_um", micrometres("std")),
        ("systematic_std_um", micrometres("systematic_std")),
        ("sound_share", _numbers([round(reading.sound, 4) for reading in found])),
        ("min_um", micrometres("lower", of_flagged=True)),
        ("max_um", micrometres("upper", of_flagged=True)),
        ("verdict", [reading.verdict or "" for reading in found]),
        ("flags", _flags([reading.flags for reading in found])),
    ]


def _waves(run: xr.Dataset) -> dict[str, np.ndarray]:
    phase = measured_phase(run)
    return {
        "relative_phase_deg" if is_relative(run) else "phase_deg": np.degrees(phase),
        "phase_std_deg": np.where(np.isnan(phase), np.nan, np.degrees(run.phase_std.values)),
        "amplitude": np.where(np.isnan(phase), np.nan, run.amplitude.values),
    }


def _phase_columns(run: xr.Dataset) -> Iterator[list[Column]]:
    waves, pixels = _waves(run), run.sizes["y"] * run.sizes["x"]
    for row, frequency in enumerate(run.frequency.values):
        yield [
            *_place_columns(run),
            ("frequency_hz", [f"{frequency:.10g}"] * pixels),
            *((name, _numbers(values[row])) for name, values in waves.items()),
            ("flags", _flags(run.signal_flags.values[row])),
        ]


def _write_csv(run: xr.Dataset, path: Path, blocks: Iterable[Sequence[Column]]) -> None:
    """Blocks have the same columns, and follow one another."""
    names = [
        str(n) for key in ("reading_region", "reading_layer") if key in run for n in run[key].values
    ]
    # Excel needs the byte-order mark for other letters, and simple programs trip over it.
    encoding = "utf-8" if "".join(names).isascii() else "utf-8-sig"
    simulated = "true" if run.attrs.get("simulated") else "false"
    with replacing(path) as draft, draft.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        for number, block in enumerate(blocks):
            if number == 0:
                writer.writerow([*(as_text(heading) for heading, _ in block), "simulated"])
            rows = zip(*(cells for _, cells in block), strict=True)
            writer.writerows((*row, simulated) for row in rows)


def _write_tiff(run: xr.Dataset, path: Path) -> None:
    """One series for each quantity, so that a reader that takes the first gets the thickness."""
    if "thickness" in run:
        layers = layer_maps(run)
        pages = [layer.name for layer in layers]
        series = {
            "thickness_um": np.array([sound_micrometres(one, one.thickness) for one in layers]),
            "std_um": np.array([sound_micrometres(one, one.std) for one in layers]),
            "flags": np.array([layer.flags for layer in layers]),
        }
    else:
        pages = [f"{frequency:g} Hz" for frequency in run.frequency.values]
        series = _waves(run) | {"flags": run.signal_flags.values}
    shared = {
        "format_version": FORMAT_VERSION,
        "pages": pages,
        "flag_masks": {flag_names(flag)[0]: flag.value for flag in Flag},
        "simulated": bool(run.attrs.get("simulated")),
    }
    if shared["simulated"]:
        shared["warning"] = SIMULATED
    if "sample" in run.coords:
        shared["samples"] = [str(name) for name in run["sample"].values]
    scale: dict[str, Any] = {}
    if size := run.attrs.get("pixel_size"):
        scale = {"resolution": (0.01 / size,) * 2, "resolutionunit": "CENTIMETER"}
    with replacing(path) as draft, tifffile.TiffWriter(draft) as tiff:
        for name, values in series.items():
            tiff.write(
                (values if len(pages) > 1 else values[0]).astype(np.float32),
                photometric="minisblack",
                metadata={"name": name, **shared},
                software="coatwave",
                **scale,
            )
