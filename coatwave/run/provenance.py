"""Where a run came from. Each field is an attribute of the run file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import StrEnum
from functools import cache
from importlib.metadata import version
from typing import Any, Literal

Content = Literal["run", "reference"]
LABELS = {"part_id": "Part", "batch": "Batch", "operator": "Operator"}  # fields that a user types


class PhaseReference(StrEnum):
    """What the phases are counted from."""

    MEASUREMENT = "reference measurement"
    RECORDING = "reference recording"
    PATCH = "patch"
    START_TIME = "start time"
    OTHER_INSTRUMENT = "other instrument"
    RELATIVE = "relative"  # nothing tells when the light peaked
    NONE = "none"  # the rig's own phase is still in them


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@cache
def software_version() -> str:
    return version("coatwave")


@dataclass(frozen=True)
class Provenance:
    """None is "not known", and is left out of the file."""

    content: Content = "run"
    software_version: str = field(default_factory=software_version)
    simulated: bool = False
    complete: bool = True
    started: str | None = None  # UTC
    finished: str | None = None
    source: str | None = None  # the files that it was read from

    part_id: str | None = None
    batch: str | None = None
    operator: str | None = None

    recipe: str | None = None  # the file's text
    up_to: str | None = None  # the layer that was on top, if the later coats were still missing
    measured_with_recipe: str | None = None  # where it was fitted again with another
    rig: str | None = None
    camera: str | None = None
    generator: str | None = None
    timing: str | None = None
    frame_rate: float | None = None  # Hz
    patch: tuple[int, int, int, int] | None = None  # with any blurred edge that was left out
    pixel_size: float | None = None  # m
    beam_radius: float | None = None  # m
    part_temperature: float | None = None  # K, where the camera gives temperatures
    conditions: Mapping[str, Any] | None = None  # all that the rig's phase depends on
    raw_frames: bool | None = None
    frame_repairs: str | None = None  # what was done about untidy timing, a line for each burst
    cautions: str | None = None  # doubts that every result must show, one in each line

    phase_reference: PhaseReference | None = None
    reference_id: str | None = None
    reference_time: str | None = None
    reference_recipe: str | None = None
    reference_beam_radius: float | None = None  # m, under which its sample was modelled; 0 is none

    # Of another instrument's phases:
    phase_convention: str | None = None  # the options that they were read with
    phase_noise: Literal["stated", "unknown", "estimated"] | None = None
    phase_unit: Literal["stated", "assumed"] | None = None

    other: Mapping[str, Any] = field(default_factory=dict)  # attributes that a user added

    @property
    def is_imported(self) -> bool:
        """Whether the phases are another instrument's."""
        return self.phase_reference == PhaseReference.OTHER_INSTRUMENT

    @property
    def is_relative(self) -> bool:
        """Whether the phases have an unknown offset."""
        return self.phase_reference in (PhaseReference.RELATIVE, PhaseReference.NONE)

    @property
    def noise_is_known(self) -> bool:
        """If not, `phase_std` gives relative weights only, and the residuals must set its scale."""
        return self.phase_noise != "unknown"

    def stated(self) -> dict[str, Any]:
        """The fields that are known, by name."""
        known = {name: value for name, value in vars(self).items() if value is not None}
        return {**known.pop("other"), **known}
