"""Run and reference files: netCDF-4, which is an `xarray.Dataset` in memory."""

import io
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
import xarray as xr

from _coatwave_errors import InputError
from coatwave.writing import replacing, require_free
from inversion import Flag
from processing.reference import PhaseMap

FORMAT_VERSION = 1
MOST_BYTES = 16 << 30  # of a file's variables in memory, raw frames aside

_OTHER_ENDINGS = (".csv", ".html", ".json", ".png", ".tif", ".tiff", ".toml", ".txt", ".xlsx")

Content = Literal["run", "reference"]
CUBE = ("frequency", "y", "x")
IMAGE = ("y", "x")
FRAME_COUNTS = ("kept", "lost", "incomplete", "frozen")  # each is a variable NAME_frames


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def quantity(dims: Sequence[str], values: Any, units: str, meaning: str) -> xr.Variable:
    return xr.Variable(dims, values, {"units": units, "long_name": meaning})


def flag_variable(dims: Sequence[str], values: Any, meaning: str) -> xr.Variable:
    variable = quantity(dims, np.asarray(values, np.uint16), "1", meaning)
    variable.attrs["flag_masks"] = np.array([flag.value for flag in Flag], np.uint16)
    variable.attrs["flag_meanings"] = " ".join(str(flag.name).lower() for flag in Flag)
    return variable


def phase_rows(frequency: float, wave: PhaseMap, flags: np.ndarray) -> xr.Dataset:
    """One frequency of a run. `flags` (y, x) are those known before any fit."""

    def cube(values: np.ndarray, units: str, meaning: str) -> xr.Variable:
        return quantity(CUBE, np.asarray(values, np.float32)[None], units, meaning)

    return xr.Dataset(
        {
            "phase": cube(wave.phase, "rad", "phase, 0 for a thick homogeneous sample"),
            "phase_std": cube(np.hypot(wave.noise, wave.common_std), "rad", "uncertainty of phase"),
            "amplitude": cube(wave.amplitude, "count", "amplitude of the wave"),
            "phase_common_std": quantity(
                ["frequency"], [wave.common_std], "rad", "part of phase_std that all pixels share"
            ),
            "signal_flags": flag_variable(CUBE, flags[None], "flags known before the fit"),
        },
        coords={"frequency": quantity(["frequency"], [frequency], "Hz", "frequency as set")},
    )


def phase_map(run: xr.Dataset, row: int) -> PhaseMap:
    """The reverse of `phase_rows`."""
    one = run.isel(frequency=row)
    return PhaseMap(
        one.amplitude.values, one.phase.values, noise_of(one), float(one.phase_common_std)
    )


def noise_of(run: xr.Dataset) -> np.ndarray:
    """The part of `phase_std` that is independent from pixel to pixel."""
    common = run.phase_common_std.values.astype(np.float32)[..., None, None]
    return np.sqrt(np.maximum(run.phase_std.values**2 - common**2, 0))


def join_rows(rows: Sequence[xr.Dataset]) -> xr.Dataset:
    """Several frequencies as one run. What has no frequency is taken from the first."""
    return xr.concat(
        rows, "frequency", data_vars="minimal", coords="minimal", compat="override", join="exact"
    )


def with_provenance(run: xr.Dataset, content: Content, attributes: Mapping[str, Any]) -> xr.Dataset:
    """netCDF has no booleans and no None: they become 0 or 1, and are left out."""
    known = {
        key: int(value) if isinstance(value, bool) else value
        for key, value in attributes.items()
        if value is not None
    }
    return run.assign_attrs(
        format_version=FORMAT_VERSION,
        content=content,
        software_version=version("coatwave"),
        **known,
    )


def require_run_path(path: Path, overwrite: bool, other_way: str = "") -> None:
    if path.suffix.lower() in _OTHER_ENDINGS:
        raise InputError(
            f"{path}: this command writes netCDF, so end the name in .nc. `coatwave export` and "
            "`coatwave report` make other formats from that."
        )
    require_free(path, overwrite, other_way)


def save(run: xr.Dataset, path: Path, add_raw: Callable[[Path], None] | None = None) -> None:
    """Replace the file in one step. `add_raw` puts raw frames into the new file first."""
    # HDF5 does not survive a full disk, so it writes to memory and plain Python to the disk.
    image = io.BytesIO()
    squeeze = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
    smooth = ("signal_flags", "flags", "total_flags", "extrapolated", "reference_sample_phase")
    encoding = {name: squeeze for name in smooth if name in run}
    run.drop_encoding().to_netcdf(image, engine="h5netcdf", encoding=encoding)
    with replacing(path) as draft:
        draft.write_bytes(image.getvalue())
        if add_raw is not None:
            add_raw(draft)


def is_netcdf(path: Path) -> bool:
    return path.is_file() and h5py.is_hdf5(path)


def is_ours(path: Path) -> bool:
    """Whether this is a run or reference file, rather than someone else's HDF5."""
    try:
        with h5py.File(path, "r") as file:
            return {"content", "format_version", "software_version"} <= set(file.attrs)
    except OSError:
        return False


def load(path: str | PathLike[str], content: Content = "run") -> xr.Dataset:
    """The whole file in memory, raw frames aside."""
    path = Path(path)
    maker = "`coatwave sweep`" if content == "run" else "`coatwave reference`"
    if not path.is_file():
        raise InputError(f"{path}: no such {content} file. {maker} writes one.")
    try:
        with xr.open_dataset(path, engine="h5netcdf", phony_dims="sort") as opened:
            run = opened.load() if opened.nbytes <= MOST_BYTES else None
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a {content} file, or is damaged ({error}). {maker} writes one."
        ) from None
    if run is None:
        raise InputError(f"{path} holds more than {MOST_BYTES >> 30} GB of maps, the limit.")
    found = run.attrs.get("content")
    if found is not None and run.attrs.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {run.attrs['format_version']}, and this coatwave reads "
            f"up to {FORMAT_VERSION}. Upgrade coatwave."
        )
    if found != content:
        what = f"a {found} file" if found else "not from coatwave"
        raise InputError(f"{path} is {what}. Give a {content} file, as {maker} writes it.")
    for name in ("phase", "phase_std", "amplitude", "phase_common_std", "signal_flags"):
        if name not in run:
            raise InputError(f"{path} has lost its variable {name}. Use the original file.")
    return run
