"""The rig: with what a recipe is measured."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from _coatwave_errors import InputError
from acquisition import Camera, Source, SourceLimits, Station, Timing
from acquisition.usb import MODELS, UsbCamera
from coatwave.config.plugins import installed_device
from coatwave.config.quantities import (
    Angle,
    Duration,
    Frequency,
    Irradiance,
    Length,
    Noise,
    Temperature,
    Voltage,
)
from coatwave.config.terms import EffectsTable
from coatwave.config.toml import Rectangle, Table, Version, parse, read_text

LAMP_TIME_CONSTANT = 0.1  # s, of a halogen filament
LONGEST_TIMEOUT = 30.0  # s; an "off" may have to wait that long for its turn
LOCK_IN_ACCURACY = math.radians(0.02)  # on a warming sample, with the switch-on time known
NO_PATCH = (
    "A USB camera needs a patch of thick black material in view. Draw it with `coatwave setup`, "
    "or add patch = [x, y, width, height] under [timing]."
)

_GENICAM_KEYS = {"producer", "serial", "profile", "exposure", "line", "arming_time", "nodes"}


class DeviceTable(Table):
    driver: str | None = None  # one that an installed package offers
    options: dict[str, Any] = Field(default_factory=dict)  # for that driver

    # Keys that hold for any driver. The others are for our own.
    _general: ClassVar[frozenset[str]] = frozenset()

    @model_validator(mode="after")
    def _one_driver(self) -> Self:
        if self.options and self.driver is None:
            raise InputError("has options, which are for a driver from a package. Name its driver")
        ours = self.model_fields_set - self._general - {"driver", "options"}
        if self.driver is not None and ours:
            raise InputError(
                f"has a driver, which does not get {', '.join(sorted(ours))}. "
                "Put what it takes under options"
            )
        return self


class CameraTable(DeviceTable):
    _general = frozenset({"pixel_size", "time_constant", "noise"})

    model: str | None = None  # of a USB camera
    device: Annotated[int, Field(strict=True, ge=0)] | str | None = None
    port: str | None = None
    producer: str | None = None
    serial: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None
    profile: str | None = None
    window: Rectangle | None = None
    frame_rate: Frequency | None = None
    exposure: Duration | None = None
    line: str | None = None
    arming_time: Duration | None = None
    nodes: dict[str, Any] = Field(default_factory=dict)
    pixel_size: Length | None = None  # on the sample
    time_constant: Duration | None = None  # of the detector
    noise: Noise | None = None  # NETD

    @field_validator("model")
    @classmethod
    def _known_model(cls, value: str) -> str:
        if value.strip().lower() not in MODELS:
            raise InputError(f"must be one of {', '.join(map(repr, MODELS))}, not {value!r}")
        return value.strip().lower()

    @field_validator("device", mode="before")
    @classmethod
    def _index_or_path(cls, value: Any) -> Any:
        if isinstance(value, str) and value.strip():
            return int(value) if value.strip().isdecimal() else value.strip()
        if type(value) is not int or value < 0:
            raise InputError('must be an index such as 1, or a path such as "/dev/video2"')
        return value

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = self.model_fields_set
        if self.model is None:
            if usb := given & {"device", "port"}:
                raise InputError(
                    f"has {' and '.join(sorted(usb))}, as a USB camera has. Add its model"
                )
            return self
        if foreign := given & (_GENICAM_KEYS | ({"port"} if self.model != "boson" else set())):
            raise InputError(
                f"the model {self.model} takes no {', '.join(sorted(foreign))}. Remove that"
            )
        # For a plan, the model's figures stand in for those that the file leaves out.
        model = MODELS[self.model]
        usual = {"frame_rate": model.frame_rates[0], "exposure": 0.0}
        usual |= {"time_constant": model.time_constant, "noise": model.noise}
        vars(self).update({key: value for key, value in usual.items() if key not in given})
        return self


class GeneratorTable(DeviceTable):
    resource: str | None = None
    port: str | None = None
    model: Literal["jds6600", "fy6900"] | None = None
    channel: Literal[1, 2] = 1
    dialect: str | None = None
    timeout: Duration = 2.0

    @field_validator("model", "dialect", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_address(self) -> Self:
        if self.resource is not None and (self.port or self.model):
            raise InputError("has a resource and also a port or model. Keep one kind of address")
        if (self.port is None) != (self.model is None):
            raise InputError('needs both port and model, as in port = "COM3", model = "jds6600"')
        if self.dialect is not None and self.port is not None:
            raise InputError("has a dialect, which is for a VISA resource. Take it out")
        if not 0 < self.timeout <= LONGEST_TIMEOUT:
            raise InputError(f"timeout must be above 0 s and at most {LONGEST_TIMEOUT:g} s")
        return self


class SourceTable(Table):
    kind: Literal["laser", "lamp", "led"]
    off_level: Voltage
    max_level: Voltage
    input_impedance: Literal["high", "50 ohm"]
    max_temperature: Temperature | None = None  # of the sample
    time_constant: Duration | None = None
    irradiance: Irradiance | None = None  # absorbed, at max_level
    beam_radius: Length | None = None

    @field_validator("kind", "input_impedance", mode="before")
    @classmethod
    def _any_spelling(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return re.sub(r"^50\s*(ohms?|ω)$", "50 ohm", value.strip().lower())

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if self.max_level <= self.off_level:
            raise InputError("max_level must be above off_level. Inverted inputs are not supported")
        return self

    @property
    def limits(self) -> SourceLimits:
        return SourceLimits(self.off_level, self.max_level, self.input_impedance)

    @property
    def lag(self) -> float:
        """The source's time constant in seconds, stated or usual for its kind."""
        if self.time_constant is not None:
            return self.time_constant
        return LAMP_TIME_CONSTANT if self.kind == "lamp" else 0.0


class TimingTable(Table):
    mode: Timing = Timing.TRIGGER
    patch: Rectangle | None = None
    repeatability: Angle = LOCK_IN_ACCURACY


class RigFile(Table):
    format_version: Version = 1
    camera: CameraTable = CameraTable()
    generator: GeneratorTable = GeneratorTable()
    source: SourceTable
    timing: TimingTable = Field(default_factory=TimingTable, validate_default=True)
    effects: EffectsTable = EffectsTable()

    @field_validator("timing")
    @classmethod
    def _patch_with_its_mode(cls, timing: TimingTable, known: ValidationInfo) -> TimingTable:
        """A USB camera has patch timing by default, and can be checked without a patch."""
        if "camera" not in known.data:  # that table has a fault of its own
            return timing
        if known.data["camera"].model and "mode" not in timing.model_fields_set:
            return timing.model_copy(update={"mode": Timing.PATCH})
        if (timing.mode is Timing.PATCH) != (timing.patch is not None):
            raise InputError('mode = "patch" and patch = [x, y, width, height] go together')
        return timing


class StoredRig(Table, extra="ignore"):
    """What an analysis takes from the rig that a run has stored."""

    source: SourceTable | None = None
    effects: EffectsTable = EffectsTable()


@lru_cache(maxsize=8)  # a monitor asks with every result
def stored_rig(text: str | None) -> StoredRig:
    return parse(StoredRig, text or "", "the run's rig")


@dataclass(frozen=True)
class Rig:
    """A rig file and its two devices, not yet connected."""

    camera: Camera
    source: Source
    text: str
    origin: str  # for messages
    tables: RigFile
    laser_armed: bool = False
    # Recorded in the run, and otherwise never looked at:
    simulated: bool = False
    true_thickness: np.ndarray | None = None  # (fitted layer, y, x)

    @property
    def armed(self) -> bool:
        return self.laser_armed or self.tables.source.kind != "laser"

    def require_armed(self) -> None:
        if not self.armed:
            raise InputError(
                f"{self.origin}: the source is a laser, and is not armed. Once the enclosure is "
                "closed and its interlock works, add --arm-laser (in Python, arm_laser=True)."
            )

    def station(self) -> Station:
        source = self.tables.source
        return Station(
            self.camera,
            self.source,
            source.limits,
            self.tables.timing.mode,
            armed=self.armed,
            max_temperature=source.max_temperature,
        )


def load_rig(
    path: str | PathLike[str],
    *,
    camera: Camera | None = None,
    source: Source | None = None,
    arm_laser: bool = False,
) -> Rig:
    """Read a rig file. A `camera` or `source` of your own takes the place of the file's driver."""
    path = Path(path)
    text = read_text(path, "rig file")
    tables = parse(RigFile, text, path)
    try:
        camera = camera or build_camera(tables.camera, path.parent)
        source = source or build_generator(tables.generator, tables.source.limits)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Rig(camera, source, text, str(path), tables, laser_armed=arm_laser)


def build_camera(table: CameraTable, folder: Path) -> Camera:
    if table.driver is not None:
        return installed_device(Camera, table.driver, table.options)
    if table.model is not None:
        device = table.device
        return UsbCamera(
            table.model,
            str(folder / Path(device).expanduser()) if isinstance(device, str) else device,
            port=table.port,
            window=table.window,
            frame_rate=table.frame_rate if "frame_rate" in table.model_fields_set else None,
        )
    from acquisition.cameras import GenICamCamera

    return GenICamCamera(
        producer=table.producer and str(folder / Path(table.producer).expanduser()),
        serial=table.serial,
        profile=table.profile,
        window=table.window,
        frame_rate=table.frame_rate,
        exposure=table.exposure,
        line=table.line,
        nodes=table.nodes,
        arming_time=table.arming_time,
    )


def build_generator(table: GeneratorTable, limits: SourceLimits) -> Source:
    if table.driver is not None:
        return installed_device(Source, table.driver, table.options, limits=limits)
    from acquisition.generators import VisaGenerator, serial_generator

    if table.resource is not None:
        return VisaGenerator(
            table.resource,
            limits,
            channel=table.channel,
            timeout=table.timeout,
            dialect=table.dialect,
        )
    if table.port is not None and table.model is not None:
        return serial_generator(
            table.port, table.model, limits, channel=table.channel, timeout=table.timeout
        )
    raise InputError(
        "[generator] has no address. Give its VISA resource, or its serial port and model."
    )
