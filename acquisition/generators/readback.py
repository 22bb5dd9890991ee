"""From a SCPI command to the question that checks it, and whether the answer agrees."""

import math
import re
from dataclasses import dataclass

WORDS = {"ON": 1.0, "OFF": 0.0, "INF": 9.9e37}
NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?)(?:HZ|V|DEG|S)?")
PHASE_TOLERANCE = math.radians(0.03)
LEAST_DELAY = 5e-6  # s; a Siglent reads back its own latency, up to 0.7 µs, for a delay of 0
OTHER_SPELLINGS = {"COUNT": "COUNTER", "CW": "FIX", '""': ""}


@dataclass(frozen=True)
class Setting:
    header: str
    key: str | None  # where one header carries key,value pairs

    @property
    def question(self) -> str:
        return f"{self.header}?"

    def value_in(self, reply: str) -> str | None:
        """This setting's part of the reply, or None."""
        fields = [field.strip() for field in reply.removeprefix(self.header).upper().split(",")]
        if self.key is None:
            return fields[0]
        for key in (self.key, OTHER_SPELLINGS.get(self.key)):
            if key in fields[:-1]:
                return fields[fields.index(key) + 1]
        return None


def parse(command: str) -> tuple[Setting, str]:
    """The setting that a command writes, and its value."""
    header, argument = command.split(" ")
    key, _, value = argument.rpartition(",")
    return Setting(header, key or None), value


def number(value: str) -> float:
    """NaN for what is no number, which then equals nothing."""
    match = NUMBER.fullmatch(value)
    return float(match[1]) if match else WORDS.get(value, math.nan)


def holds(command: str, reply: str) -> bool:
    """Whether the reply to its question shows what the command sets."""
    setting, written = parse(command)
    if (read := setting.value_in(reply)) is None:
        return False
    if setting.key == "DLAY":
        return abs(number(read) - number(written)) < LEAST_DELAY
    return _agrees(written, read) or OTHER_SPELLINGS.get(written) == read[:3]


def _agrees(written: str, read: str) -> bool:
    wanted, found = number(written), number(read)
    if math.isnan(wanted):
        # A word comes back in its short or its long form.
        return read.startswith(written) or (len(read) >= 3 and written.startswith(read))
    if not math.isfinite(found):
        return False
    if written.endswith("DEG"):  # Tektronix answers in radians
        return abs(math.remainder(found - math.radians(wanted), math.tau)) < PHASE_TOLERANCE
    return math.isclose(found, wanted, rel_tol=1e-9, abs_tol=5e-7)
