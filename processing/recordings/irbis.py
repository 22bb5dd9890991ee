"""Phase images that InfraTec's IRBIS exports as text."""

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from processing.recordings.recording import Unreadable, naming
from processing.text import decode, parse_grid

_LARGEST_TEXT = 200_000_000  # bytes


@dataclass(frozen=True)
class PhaseImage:
    frequency: float  # Hz
    phase: np.ndarray  # (y, x) in rad, with the sign and the zero that the instrument gave it


def is_irbis(path: str | os.PathLike[str]) -> bool:
    """Whether the file starts as an IRBIS export does."""
    with naming(path), Path(path).open("rb") as file:
        return b"[settings]" in file.read(128).replace(b"\0", b"").lower()


def read_irbis(path: str | os.PathLike[str]) -> PhaseImage:
    with naming(path):
        if Path(path).stat().st_size > _LARGEST_TEXT:
            raise Unreadable(f"is larger than the {_LARGEST_TEXT:,} bytes allowed for one image.")
        text = decode(Path(path).read_bytes())
        data = re.search(r"^\[Data\].*$", text, re.MULTILINE | re.IGNORECASE)
        if data is None:
            raise Unreadable("has no [Data] section, so it is not an IRBIS text export.")
        pairs = (line.partition("=") for line in text[: data.start()].split("\n"))
        settings = {name.strip(): value.strip("; \t") for name, _, value in pairs}
        if (content := settings.get("Content", "temperatures")).lower() != "phase":
            raise Unreadable(
                f"holds {content}, not phase. Export the phase image, or give a folder of "
                "temperature frames to `coatwave demodulate`."
            )
        frequency = float(settings.get("LIT.LockInFrequency", "0").replace(",", "."))
        if not 0 < frequency < math.inf:
            raise Unreadable("has no LIT.LockInFrequency in Hz. Add that line under [Settings].")
        try:
            # Empty lines stand in for the header, so that messages give the file's line numbers.
            values = parse_grid("\n" * text.count("\n", 0, data.end()) + text[data.end() :])
        except ValueError as error:
            raise Unreadable(str(error)) from None
        height = int(settings.get("ImageHeight") or values.shape[0])
        width = int(settings.get("ImageWidth") or values.shape[1])
        if values.shape != (height, width):
            raise Unreadable(
                f"claims {width}×{height} pixels but holds {values.shape[1]}×{values.shape[0]}. "
                "Export it again."
            )
    radians = settings.get("TempUnit", "").lower().startswith("rad")
    return PhaseImage(frequency, values if radians else np.radians(values))
