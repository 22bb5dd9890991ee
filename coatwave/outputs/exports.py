"""A run's numbers for other programs. What is flagged is left empty, and its flags say why."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from _coatwave_errors import InputError
from coatwave.analysis.summary import SIMULATED
from coatwave.outputs.pictures import (
    measured_phase,
    phase_figure,
    pixel_size,
    png,
    sound_micrometres,
    thickness_figure,
)
from coatwave.outputs.plots import samples_figure
from coatwave.outputs.readings_table import ENDINGS, Row, reading_cells, write_table
from coatwave.outputs.spreadsheets import as_text, write_csv
from coatwave.run import Run, flag_names
from coatwave.run.provenance import LABELS
from coatwave.writing import replacing, write_whole
from inversion import Flag

FORMAT_VERSION = 1

Column = tuple[str, Iterable[str]]


def export_run(run: Run, path: Path, regions: bool = False) -> None:
    """The name's ending chooses the format."""
    ending = path.suffix.lower()
    if regions and ending not in ENDINGS:
        raise InputError(f"{path}: --regions writes a table. End the name in .csv or .xlsx.")
    if not regions and ending not in (".csv", ".tif", ".tiff", ".png"):
        raise InputError(f"{path}: the name must end in .csv, .tif or .png, which sets the format.")
    if regions and run.result is None:
        raise InputError("This run has no thickness yet. Run `coatwave invert`, or drop --regions.")
    if regions:
        write_table(_reading_rows(run), path)
    elif ending == ".png":
        write_whole(path, png(_figure(run)))
    elif ending != ".csv":
        _write_tiff(run, path)
    else:
        _write_csv(run, path, [_pixel_columns(run)] if run.result else _phase_columns(run))


def _figure(run: Run) -> Any:
    if run.result is None:
        return phase_figure(run)
    return samples_figure(run) if not run.is_image else thickness_figure(run)


def _numbers(values: Any) -> Iterator[str]:
    return (f"{value:.7g}" if math.isfinite(value) else "" for value in np.ravel(values).tolist())


def _flags(values: Any) -> Iterator[str]:
    words = cache(lambda flags: " ".join(flag_names(flags)))
    return map(words, np.ravel(values).tolist())


def _place_columns(run: Run) -> list[Column]:
    if not run.is_image:
        return [("sample", map(as_text, run.samples or ()))]
    y, x = np.indices(run.shape)
    return [("x", _numbers(x)), ("y", _numbers(y))]


def _pixel_columns(run: Run) -> list[Column]:
    columns = _place_columns(run)
    for layer in run.analysed.maps:
        columns += [
            (f"{layer.name}_um", _numbers(sound_micrometres(layer, layer.thickness))),
            (f"{layer.name}_std_um", _numbers(sound_micrometres(layer, layer.std))),
        ]
    columns.append(("flags", _flags(run.analysed.flags)))
    if len(run.analysed.layers) > 1:
        columns.append(("total_flags", _flags(run.analysed.total.flags)))
    return columns


def _reading_rows(run: Run) -> list[Row]:
    place = "region" if run.is_image else "sample"
    labels = {name: getattr(run.provenance, name) for name in LABELS}
    simulated = {"simulated": "true" if run.provenance.simulated else "false"}
    return [reading_cells(r, place) | labels | simulated for r in run.analysed.readings]


def _waves(run: Run) -> dict[str, np.ndarray]:
    phase = measured_phase(run)
    return {
        "relative_phase_deg" if run.provenance.is_relative else "phase_deg": np.degrees(phase),
        "phase_std_deg": np.where(np.isnan(phase), np.nan, np.degrees(run.phase_std)),
        "amplitude": np.where(np.isnan(phase), np.nan, run.amplitude),
    }


def _phase_columns(run: Run) -> Iterator[list[Column]]:
    waves, pixels = _waves(run), math.prod(run.shape)
    for row, frequency in enumerate(run.frequencies):
        yield [
            *_place_columns(run),
            ("frequency_hz", [f"{frequency:.10g}"] * pixels),
            *((name, _numbers(values[row])) for name, values in waves.items()),
            ("flags", _flags(run.signal_flags[row])),
        ]


def _write_csv(run: Run, path: Path, blocks: Iterable[Sequence[Column]]) -> None:
    """Blocks have the same columns, and follow one another."""
    names = [r.region + r.layer for r in run.result.readings] if run.result else []
    simulated = "true" if run.provenance.simulated else "false"

    def rows() -> Iterator[Sequence[str]]:
        for number, block in enumerate(blocks):
            if number == 0:
                yield [*(as_text(heading) for heading, _ in block), "simulated"]
            yield from ((*row, simulated) for row in zip(*(x for _, x in block), strict=True))

    write_csv(path, rows(), "".join(names).isascii())


def _write_tiff(run: Run, path: Path) -> None:
    """One series for each quantity, so that a reader that takes the first gets the thickness."""
    if run.result:
        layers = run.analysed.maps
        pages = [layer.name for layer in layers]
        series = {
            "thickness_um": np.array([sound_micrometres(one, one.thickness) for one in layers]),
            "std_um": np.array([sound_micrometres(one, one.std) for one in layers]),
            "flags": np.array([layer.flags for layer in layers]),
        }
    else:
        pages = [f"{frequency:g} Hz" for frequency in run.frequencies]
        series = _waves(run) | {"flags": run.signal_flags}
    shared = {
        "format_version": FORMAT_VERSION,
        "pages": pages,
        "flag_masks": {flag_names(flag)[0]: flag.value for flag in Flag},
        "simulated": run.provenance.simulated,
    }
    if shared["simulated"]:
        shared["warning"] = SIMULATED
    if not run.is_image:
        shared["samples"] = run.samples
    scale: dict[str, Any] = {}
    if size := pixel_size(run):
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
