"""Run and reference files: netCDF-4."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import h5py
import xarray as xr

from _coatwave_errors import InputError
from coatwave.run.dataset import FORMAT_VERSION, from_dataset, to_dataset
from coatwave.run.provenance import Content
from coatwave.run.run import Run
from coatwave.writing import claimed, replacing, require_closed, require_free

MOST_BYTES = 16 << 30  # of a file's variables in memory, raw frames aside

_OTHER_ENDINGS = (".csv", ".html", ".json", ".png", ".tif", ".tiff", ".toml", ".txt", ".xlsx")


@contextmanager
def reserved(path: Path | None, overwrite: bool, other_way: str = "") -> Iterator[None]:
    """Hold a run file's name against other programs, from the check until it is written."""
    if path is None:
        yield
        return
    with claimed(path):
        require_run_path(path, overwrite, other_way)
        yield


def require_run_path(path: Path, overwrite: bool, other_way: str = "") -> None:
    if path.suffix.lower() in _OTHER_ENDINGS:
        raise InputError(
            f"{path}: this command writes netCDF, so end the name in .nc. `coatwave export` and "
            "`coatwave report` make other formats from that."
        )
    require_free(path, overwrite, other_way)
    require_closed(path)


def save(run: Run, path: Path, add_raw: Callable[[Path], None] | None = None) -> None:
    """Replace the file in one step. `add_raw` puts raw frames into the new file first."""
    # HDF5 does not survive a full disk, so it writes to memory and plain Python to the disk.
    image = io.BytesIO()
    squeeze = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
    smooth: tuple[str, ...] = (
        "signal_flags",
        "flags",
        "total_flags",
        "extrapolated",
        "reference_sample_phase",
    )
    smooth += ("failing", "total_failing")
    dataset = to_dataset(run)
    encoding = {name: squeeze for name in smooth if name in dataset}
    dataset.drop_encoding().to_netcdf(image, engine="h5netcdf", encoding=encoding)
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


def load(
    path: str | PathLike[str],
    content: Content = "run",
    *,
    result: bool = True,
    data: bytes | None = None,
) -> Run:
    """The whole file in memory, raw frames aside. `result` is as for `from_dataset`.

    `data` is the file's content, if the caller has read that already.
    """
    path = Path(path)
    maker = "`coatwave sweep`" if content == "run" else "`coatwave reference`"
    if data is None and not path.is_file():
        raise InputError(f"{path}: no such {content} file. {maker} writes one.")
    try:
        source = path if data is None else io.BytesIO(data)
        with xr.open_dataset(source, engine="h5netcdf", phony_dims="sort") as opened:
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
    return from_dataset(run, str(path), result=result)
