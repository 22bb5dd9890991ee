"""A run as an `xarray.Dataset`, which it is on disk and at the public functions."""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import xarray as xr
from pydantic import TypeAdapter, ValidationError

from _coatwave_errors import InputError
from acquisition import FrameCounts
from coatwave.config.regions import TOTAL
from coatwave.run.provenance import Provenance
from coatwave.run.results import LayerMap, Reading, Result, Share, Verdict
from coatwave.run.run import Measured, Run, own_noise
from coatwave.run.travel import travel_arrays, travel_in
from coatwave.run.variables import COORDINATES, FRAME_COUNTS, VARIABLES, to_array, to_variable
from inversion import Flag
from processing.reference import PhaseMap

log = logging.getLogger("coatwave")

FORMAT_VERSION = 3

Arrays = Mapping[str, Any]

_REQUIRED = ("frequency", "phase", "phase_std", "amplitude", "phase_common_std", "signal_flags")
# By the variable's name, the field that it holds.
_OF_ROW = {
    "requested_frequency": "requested",
    "reference_sample_phase": "reference_phase",
    "repeats": "repeats",
    "repeat_scatter": "repeat_scatter",
}
_OF_WAVE = {f"phase_{name}": name for name in ("common_std", "row_std", "column_std")}
_OF_MAP = {"thickness": "thickness", "thickness_std": "std"}
_OF_MAP |= {"thickness_systematic_std": "systematic_std"}
_OF_READING = {"reading_min": "lower", "reading_max": "upper"}
_OF_READING |= {
    f"reading_{name}": name
    for name in ("region", "layer", "thickness", "std", "systematic_std", "flags", "sound")
}
# Version 1 has none of these, and its verdicts follow from the means.
_OF_JUDGEMENT = {
    f"reading_{name}": name
    for name in ("lowest", "highest", "share_outside", "beyond", "rule", "spot", "reason")
}
# Versions 1 and 2 have none of these.
_OF_JUDGEMENT |= {"reading_flaws": "flaws", "reading_reads_outside": "reads_outside"}
_RESULT_ATTRIBUTES = ("binning", "spare_frequencies", "advice", "guess")
_PROVENANCE = [field.name for field in fields(Provenance) if field.name != "other"]
_OUR_ATTRIBUTES = {*_PROVENANCE, *_RESULT_ATTRIBUTES, "format_version", "verdict", "terms"}
_CHECKED_PROVENANCE = TypeAdapter(Provenance)


def to_dataset(run: Run) -> xr.Dataset:
    arrays = _measured_arrays(run) | (_result_arrays(run.result) if run.result else {})
    variables = {name: to_variable(name, x) for name, x in arrays.items() if x is not None}
    for name, unit in (("amplitude", run.amplitude_unit), ("image", run.unit)):
        if name in variables:
            variables[name].attrs["units"] = unit
    if run.provenance.is_imported:
        variables["amplitude"].attrs["long_name"] = "not measured"
    coordinates = {name: variables.pop(name) for name in COORDINATES if name in variables}
    return xr.Dataset({**variables, **run.other}, coordinates, _attributes(run))


def from_dataset(dataset: xr.Dataset, origin: str = "the run", *, result: bool = True) -> Run:
    """Check a run once. Without `result`, an earlier fit is left out unread."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"{origin} must be an xarray.Dataset. Open it with xarray.open_dataset.")
    for name in _REQUIRED:
        if name not in dataset.variables:
            raise InputError(f"{origin} has lost its variable {name}. Use the original file.")
    fitted = {"layer", "reading", "budget"}
    ours = {
        str(name): variable
        for name, variable in dataset.variables.items()
        if name in VARIABLES
        and (result or name == "true_thickness" or not fitted & {*VARIABLES[str(name)].dims})
    }
    sizes = dict(dataset.sizes)
    arrays = {name: to_array(name, variable, sizes, origin) for name, variable in ours.items()}
    if not arrays["phase"].size or not (arrays["frequency"] > 0).all():
        raise InputError(f"{origin} has no pixels, or no frequencies above 0. Select more of it.")
    unit = dataset["image" if "image" in arrays else "amplitude"].attrs.get("units", "count")
    run = Run(
        [_row(arrays, index) for index in range(len(arrays["frequency"]))],
        _provenance(
            dataset.attrs, None if "outline" in arrays else arrays["phase"].shape[1:], origin
        ),
        str(unit),
        tuple(arrays["sample"].tolist()) if "sample" in arrays else None,
        arrays.get("illumination"),
        arrays.get("true_thickness"),
        other={
            str(name): variable
            for name, variable in dataset.variables.items()
            if name not in VARIABLES and not fitted & set(variable.dims)
        },
    )
    if "thickness" not in arrays:
        return run
    try:
        return run.with_result(_result(arrays, dataset.attrs))
    except KeyError as error:
        raise InputError(
            f"{origin} has lost its variable {error.args[0]}. Fit it again with `coatwave invert`."
        ) from None


def readings_in(dataset: xr.Dataset) -> list[Reading]:
    """These need none of the maps, and are the same in any slice of those."""
    sizes = dict(dataset.sizes)
    names = [name for name in VARIABLES if name.startswith(("reading_", "budget_"))]
    arrays = {n: to_array(n, dataset[n].variable, sizes, "the run") for n in names if n in dataset}
    return _readings(arrays) if "reading_region" in arrays else []


def _measured_arrays(run: Run) -> dict[str, Any]:
    def each(values: Sequence[Any]) -> Any:
        return None if any(value is None for value in values) else np.array(values)

    arrays = {
        "frequency": run.frequencies,
        "phase": run.phase,
        "phase_std": run.phase_std,
        "amplitude": run.amplitude,
        "signal_flags": run.signal_flags,
        "image": run.rows[0].image,
        "illumination": run.illumination,
        "true_thickness": run.true_thickness,
        "sample": run.samples,
    }
    arrays |= {n: each([float(getattr(r.wave, f)) for r in run.rows]) for n, f in _OF_WAVE.items()}
    arrays |= {n: each([getattr(row, f) for row in run.rows]) for n, f in _OF_ROW.items()}
    if arrays["requested_frequency"] is not None:
        arrays["harmonic"] = each([row.harmonic for row in run.rows])
    arrays |= travel_arrays([row.travel for row in run.rows])
    for name in FRAME_COUNTS:
        arrays[f"{name}_frames"] = each([getattr(row.counts, name, None) for row in run.rows])
    return arrays


def _row(arrays: Arrays, index: int) -> Measured:
    shared = {f: float(arrays[name][index]) for name, f in _OF_WAVE.items() if name in arrays}
    noise = own_noise(arrays["phase_std"][index], shared["common_std"])
    counts: dict[str, Any] = {
        name: int(np.nan_to_num(arrays[f"{name}_frames"][index]))
        for name in FRAME_COUNTS
        if f"{name}_frames" in arrays
    }
    return Measured(
        float(arrays["frequency"][index]),
        PhaseMap(arrays["amplitude"][index], arrays["phase"][index], noise, **shared),
        arrays["signal_flags"][index],
        arrays.get("image"),
        harmonic=int(arrays["harmonic"][index]) if "harmonic" in arrays else 1,
        counts=FrameCounts(**counts) if counts else None,
        travel=travel_in(arrays, index),
        **{field: arrays[name][index] for name, field in _OF_ROW.items() if name in arrays},
    )


def _result_arrays(result: Result) -> dict[str, Any]:
    arrays = {
        "layer": [layer.name for layer in result.layers],
        "flags": result.flags,
        "layer_flags": [layer.flags for layer in result.layers],
        "total_flags": result.total.flags,
        "bare": result.total.bare,
        "extrapolated": result.extrapolated,
    }
    for name, field in _OF_MAP.items():
        arrays[name] = [getattr(layer, field) for layer in result.layers]
        arrays[f"total_{name}"] = getattr(result.total, field)
    if any(layer.failing is not None for layer in result.layers):
        nowhere = np.zeros(result.flags.shape, bool)
        arrays["failing"] = [nowhere if x.failing is None else x.failing for x in result.layers]
    arrays["total_failing"] = result.total.failing
    for name, field in (_OF_READING | _OF_JUDGEMENT).items():
        arrays[name] = [getattr(reading, field) for reading in result.readings]
    arrays["reading_verdict"] = [str(reading.verdict or "") for reading in result.readings]
    budgets = [{share.source: share.std for share in r.budget} for r in result.readings]
    if sources := list(dict.fromkeys(source for budget in budgets for source in budget)):
        arrays["budget_source"] = sources
        arrays["reading_budget"] = [[own.get(source, 0.0) for source in sources] for own in budgets]
    return arrays


def _result(arrays: Arrays, attributes: Mapping[Any, Any]) -> Result:
    readings, layers = tuple(_readings(arrays)), []
    bare = arrays["bare"] > 0 if "bare" in arrays else None
    for row, name in enumerate(arrays["layer"].tolist()):
        own = {field: arrays[variable][row] for variable, field in _OF_MAP.items()}
        if "failing" in arrays and any(r.verdict and r.layer == name for r in readings):
            own["failing"] = arrays["failing"][row] > 0
        # Before version 3, all layers shared their flags.
        flags = arrays["layer_flags"][row] if "layer_flags" in arrays else arrays["flags"]
        layers.append(LayerMap(name, flags=flags, bare=bare, **own))
    total = {field: arrays[f"total_{name}"] for name, field in _OF_MAP.items()}
    if "total_failing" in arrays:
        total["failing"] = arrays["total_failing"] > 0
    return Result(
        tuple(layers),
        LayerMap(TOTAL, flags=arrays["total_flags"], bare=bare, **total),
        readings,
        extrapolated=arrays["extrapolated"] > 0 if "extrapolated" in arrays else None,
        terms=json.loads(attributes.get("terms", "{}")),
        **{name: _plain(attributes[name]) for name in _RESULT_ATTRIBUTES if name in attributes},
    )


def _readings(arrays: Arrays) -> list[Reading]:
    readings = []
    for row in range(len(arrays["reading_region"])):
        stored = {field: arrays[name][row].item() for name, field in _OF_READING.items()}
        if "reading_verdict" in arrays:
            stored |= {f: arrays[n][row].item() for n, f in _OF_JUDGEMENT.items() if n in arrays}
            stored["judged"] = {str(v): v for v in Verdict}.get(arrays["reading_verdict"][row])
        stored["reads_outside"] = bool(stored.get("reads_outside"))
        shares: list[Share] = []
        if "reading_budget" in arrays:
            stds = arrays["reading_budget"][row].tolist()
            shares = list(map(Share, arrays["budget_source"].tolist(), stds))
        budget = tuple(sorted((share for share in shares if share.std), key=lambda s: -s.std))
        readings.append(Reading(flags=Flag(stored.pop("flags")), budget=budget, **stored))
    return readings


def _attributes(run: Run) -> dict[str, Any]:
    """netCDF has no booleans, no tables and no None."""
    stated = {"format_version": FORMAT_VERSION, **run.provenance.stated()}
    if run.result is not None:
        stated |= {name: getattr(run.result, name) for name in _RESULT_ATTRIBUTES}
        stated |= {"verdict": run.result.verdict or "none", "terms": run.result.terms}

    def stored(value: Any) -> Any:
        if isinstance(value, Mapping):
            return json.dumps(value)
        return (
            int(value)
            if isinstance(value, bool)
            else str(value)
            if isinstance(value, str)
            else value
        )

    return {name: stored(value) for name, value in stated.items()}


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _provenance(
    attributes: Mapping[Any, Any], shape: tuple[int, ...] | None, origin: str
) -> Provenance:
    """`shape` is None for a travelling part, whose map is not the camera's image."""
    stated = {name: _plain(attributes[name]) for name in _PROVENANCE if name in attributes}
    stated["other"] = {name: x for name, x in attributes.items() if name not in _OUR_ATTRIBUTES}
    try:
        if "conditions" in stated:
            stated["conditions"] = json.loads(stated["conditions"])
        provenance = _CHECKED_PROVENANCE.validate_python(stated)
    except (ValueError, TypeError) as error:
        name = error.errors()[0]["loc"][0] if isinstance(error, ValidationError) else "conditions"
        raise InputError(
            f"{origin}: the attribute {name} is damaged. Use the original file."
        ) from None
    if shape is None:
        return provenance
    size = f"{shape[1]} × {shape[0]}"
    conditions = provenance.conditions or {}
    if conditions.get("image size", size) == size:
        return provenance
    log.warning(
        "%s was cut from %s to %s pixels. Regions count from its new corner, and its pixels are "
        "taken to be as large as before.",
        origin.capitalize() if origin == "the run" else origin,
        conditions["image size"],
        size,
    )
    return replace(provenance, patch=None, conditions={**conditions, "image size": size})
