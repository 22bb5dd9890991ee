"""A result as JSON, which is how the history, the page and the line all get it."""

from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass
from datetime import UTC, datetime
from typing import Any

from _coatwave_errors import InputError
from coatwave.monitoring.cycle import Outcome
from coatwave.run import Verdict, worst

LONGEST_PART_ID = 200
# For a PLC. 0 stands for "no current result", so a cleared register is never a pass.
VERDICT_CODES = {Verdict.PASS: 1, Verdict.FAIL: 2, Verdict.UNDECIDED: 3, None: 4}
NO_PART = 2**32 - 1  # as first_sequence; 0 would equal the answer to a refused trigger

Record = dict[str, Any]


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")


def unpadded(text: str) -> str:
    """PLCs fill their strings up with spaces or NULs, and scanners end theirs with a line break."""
    return text.strip(" \t\r\n\0")


@dataclass(frozen=True)
class Label:
    """What a trigger says of its part."""

    part_id: str | None = None
    batch: str | None = None
    operator: str | None = None

    def checked(self) -> "Label":
        """Without padding. Raises `InputError` for a text that is no single short line."""
        for name, text in asdict(self).items():
            if not (text := unpadded(text or "")).isprintable() or len(text) > LONGEST_PART_ID:
                raise InputError(
                    f"{name} must be one line of at most {LONGEST_PART_ID} characters."
                )
        return self.printable()

    def printable(self) -> "Label":
        """As much of it as can be stored, for the record of a refusal."""
        texts = (unpadded(text or "")[:LONGEST_PART_ID] for text in astuple(self))
        return Label(*("".join(c if c.isprintable() else "�" for c in t) or None for t in texts))


def findings(outcome: Outcome, charted: Sequence[Record]) -> Record:
    """The keys that come from the measurement. `charted` has each reading with its chart."""
    return {
        "verdict": worst(reading.verdict for reading in outcome.readings),
        "alarm": any(reading["alarm"] for reading in charted),
        "drift": any(reading["drift"] for reading in charted),
        "window_s": round(sum(window.seconds for window in outcome.windows), 3) or None,
        "frequencies_hz": sorted(outcome.maps.phase),
        "lost_frames": sum(window.lost_frames for window in outcome.windows),
        "measured_alone": outcome.alone,
        "notes": outcome.notes,
        "readings": list(charted),
    }


def without_values(record: Record, blank: Record) -> Record:
    """What may still be said of a result that is not current. `blank` has no numbers."""
    readings = [
        empty | {key: reading[key] for key in reading if key.startswith(_LASTING)}
        for reading, empty in zip(record["readings"], blank["readings"], strict=True)
    ]
    return record | {
        "verdict": blank["verdict"],
        "measured_alone": None,
        "notes": [],
        "readings": readings,
    }


_LASTING = ("alarm", "drift", "control_")  # these belong to the chart, and not to one result
