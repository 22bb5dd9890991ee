"""Cameras and sources that installed packages offer through entry points.

A rig file only picks one by its name. It is the package that says which code this means.
"""

import inspect
import json
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from _coatwave_errors import InputError
from acquisition import Camera, DeviceError, Source

GROUPS: Mapping[type, str] = {Camera: "coatwave.cameras", Source: "coatwave.sources"}


def installed_device(kind: type, name: str, options: Mapping[str, Any], **offered: Any) -> Any:
    """Make the driver with its options, and with those of `offered` that it has arguments for."""
    factory = _load(GROUPS[kind], name)
    signature = inspect.signature(factory)
    offered = {key: value for key, value in offered.items() if key in signature.parameters}
    try:
        arguments = signature.bind(**options, **offered)
    except TypeError as error:
        takes = ", ".join(key for key in signature.parameters if key not in offered) or "none"
        raise InputError(
            f"the options do not fit the driver {name!r} ({error}). It takes: {takes}."
        ) from None
    try:
        device: Any = factory(*arguments.args, **arguments.kwargs)
    except (TypeError, ValueError) as error:
        raise InputError(f"the driver {name!r} refused its options: {error}") from error
    if not issubclass(type(device), kind):
        raise DeviceError(f"The driver {name!r} made no coatwave.{kind.__name__}. Update it.")
    if device.lock_name is None:  # the same driver with the same options is the same device
        device.lock_name = f"{name} {json.dumps(options, sort_keys=True, default=str)}"
    return device


def _load(group: str, name: str) -> Any:
    installed = entry_points(group=group)
    found = {point.value: point for point in installed.select(name=name)}
    if not found:
        raise InputError(
            f"no installed package offers a driver {name!r} in {group}. Install the one that "
            f"does. Installed: {', '.join(sorted(installed.names)) or 'none'}."
        )
    if len(found) > 1:
        raise InputError(
            f"several packages offer a driver {name!r}: {', '.join(sorted(found))}. Keep only one."
        )
    try:
        return next(iter(found.values())).load()
    except Exception as error:  # a vendor's library may be missing, and fail in any way
        raise DeviceError(
            f"The driver {name!r} did not load ({error}). Install its package again."
        ) from error
