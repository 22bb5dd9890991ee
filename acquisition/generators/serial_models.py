"""The JDS6600 and the FY6900.

Nothing tells where their output rests after a burst, so they run continuously, from whatever
phase they happen to have. They have no load setting: their volts are open-circuit volts.
"""

import math
import re
from abc import abstractmethod
from collections.abc import Iterator

from _coatwave_errors import InputError
from acquisition.devices import Modulation, Source, SourceLimits, Timing
from acquisition.errors import DeviceError, SettingRefused, refuse
from acquisition.generators import levels
from acquisition.generators.generator import (
    MOST_STALE_REPLIES,
    Generator,
    as_read,
    frequency_faults,
)
from acquisition.generators.link import SerialLink

FREQUENCIES = (1e-3, 80e3)  # Hz


class SerialGenerator(Generator):
    finite_bursts = False
    _link: SerialLink
    _stop_bits: int
    _open_circuit_step: float  # V

    def __init__(self, port: str, limits: SourceLimits, channel: int, timeout: float) -> None:
        super().__init__(SerialLink(port, timeout, self._stop_bits), limits, channel)
        self._level_step = self._open_circuit_step * levels.divider(limits)

    def _timing_faults(self, timing: Timing) -> Iterator[str]:
        if timing != Timing.PATCH:
            yield (
                f"cannot give the timing '{timing}': it starts at an unknown phase. "
                "Use the timing 'patch', with a reference patch in view."
            )

    def _range_faults(self, modulation: Modulation) -> Iterator[str]:
        return frequency_faults("frequency", modulation.frequency, *FREQUENCIES)

    def _set_up(self, modulation: Modulation) -> Modulation:
        share = levels.divider(self._limits)
        amplitude, offset = levels.amplitude_and_offset(
            modulation.low / share, modulation.high / share, self._open_circuit_step
        )
        wanted = {
            "shape": float(modulation.waveform == "square"),
            "frequency": round(modulation.frequency, 6 if modulation.frequency <= 80 else 5),
            "amplitude": amplitude,
            "offset": offset,
            "duty": 50.0,
        }
        self._end_other_modes()
        if modulation != self._modulation or any(self._differences(wanted)):
            self._write_settings(**wanted)
            refuse(self._name, self._differences(wanted))
        self._require_off(self._channel)  # leaving a mode may have switched it
        return as_read(modulation, wanted["frequency"], amplitude * share, offset * share)

    def _differences(self, wanted: dict[str, float]) -> Iterator[str]:
        for name, read in self._read_settings().items():
            if not self._agrees(name, wanted[name], read):
                yield (
                    f"read back the {name} as {read:.10g} instead of {wanted[name]:.10g}. Ask for "
                    "a value within its range; the offset's range narrows with the amplitude."
                )

    def _agrees(self, name: str, wanted: float, read: float) -> bool:
        return math.isclose(read, wanted, abs_tol=1e-7)

    def _fire(self) -> None:
        self._switch(on=True)
        if not self._is_on(self._channel):
            raise SettingRefused(f"{self._name} did not turn its output on. Restart it.")

    def _switch_off(self) -> None:
        self._switch(on=False)
        self._require_off(self._channel)

    def _reply(self, command: str, pattern: str) -> re.Match[str]:
        reply = self._ask(command)
        if match := re.fullmatch(pattern, reply):
            return match
        raise self._link.garbled(command, reply)

    def _stranger(self, greeting: str, model: str) -> DeviceError:
        return DeviceError(
            f"The device at {self._link.address} answered {greeting[:80]!r}, so it is not "
            f"{model}. Check the port and the model."
        )

    @abstractmethod
    def _end_other_modes(self) -> None:
        """Sweep, burst and coupling, as an earlier user may have left them."""

    @abstractmethod
    def _switch(self, *, on: bool) -> None: ...

    @abstractmethod
    def _write_settings(
        self, shape: float, frequency: float, amplitude: float, offset: float, duty: float
    ) -> None: ...

    @abstractmethod
    def _read_settings(self) -> dict[str, float]: ...


class Jds6600(SerialGenerator):
    _identify = ":r00=0."
    _stop_bits = 1
    _open_circuit_step = 0.01

    # Registers of channel 1; those of channel 2 follow each.
    SHAPE, FREQUENCY, AMPLITUDE, OFFSET, DUTY = 21, 23, 25, 27, 29
    OUTPUTS, ACTION, MODE, COUPLING = 20, 32, 33, 54
    COUNTS_PER_HERTZ = (1e2, 1e2, 1e2, 1e5, 1e8)  # by the unit that goes with the count

    def _recognise(self, greeting: str, timing: Timing) -> str:
        # The 80 MHz look-alike keeps its registers elsewhere, so nothing may be written to it.
        match = re.fullmatch(r":r00=(\d+)\.", greeting)
        if not match or int(match[1]) > 60:
            raise self._stranger(greeting, "a JDS6600 of up to 60 MHz")
        return f"Juntek JDS6600-{match[1]}M"

    def _full_identity(self) -> str:
        return f"{self.identity} {self._read(1)[0]}"

    def _end_other_modes(self) -> None:
        if self._modulation is None or self._channel == 2:
            # Channel 2 follows channel 1. Firmware differs in where this is read back.
            self._ask_if_known(f":w{self.COUPLING}=0,0,0,0,0.")
        if self._modulation is None or not self._gives_plain_waves():
            self._ask_if_known(f":w{self.ACTION}=0,0,0,0.")
            self._ask_if_known(f":w{self.MODE}=0.")
            if not self._gives_plain_waves():
                refuse(
                    self._name,
                    ["stays in its sweep, pulse or burst mode. Press WAVE on its panel."],
                )

    def _gives_plain_waves(self) -> bool:
        reply = self._ask_if_known(f":r{self.MODE}=0.") or ""
        mode = re.fullmatch(rf":r{self.MODE}=(\d+)\.", reply)
        return not mode or int(mode[1]) == 0

    def _read(self, register: int, count: int = 1) -> list[int]:
        values = ",".join([r"(\d+)"] * count)
        match = self._reply(f":r{register:02d}=0.", rf":r{register:02d}={values}\.")
        return [int(value) for value in match.groups()]

    def _write(self, register: int, *values: float) -> None:
        self._reply(f":w{register:02d}={','.join(str(round(v)) for v in values)}.", r":ok\.?")

    def _write_settings(
        self, shape: float, frequency: float, amplitude: float, offset: float, duty: float
    ) -> None:
        second = self._channel - 1
        unit = 4 if frequency <= 80 else 3  # the plain unit has steps of 0.01 Hz
        self._write(self.SHAPE + second, shape)
        self._write(self.FREQUENCY + second, frequency * self.COUNTS_PER_HERTZ[unit], unit)
        self._write(self.AMPLITUDE + second, 1000 * amplitude)
        self._write(self.OFFSET + second, 1000 + 100 * offset)
        self._write(self.DUTY + second, 10 * duty)

    def _read_settings(self) -> dict[str, float]:
        second = self._channel - 1
        counts, unit = self._read(self.FREQUENCY + second, 2)
        return {
            "frequency": counts / dict(enumerate(self.COUNTS_PER_HERTZ)).get(unit, math.nan),
            "shape": self._read(self.SHAPE + second)[0],
            "amplitude": self._read(self.AMPLITUDE + second)[0] / 1000,
            "offset": (self._read(self.OFFSET + second)[0] - 1000) / 100,
            "duty": self._read(self.DUTY + second)[0] / 10,
        }

    def _is_on(self, channel: int) -> bool:
        return self._read(self.OUTPUTS, 2)[channel - 1] != 0

    def _switch(self, *, on: bool) -> None:
        outputs = self._read(self.OUTPUTS, 2)
        outputs[self._channel - 1] = int(on)
        self._write(self.OUTPUTS, *outputs)

    def _send_off(self) -> None:
        # One register holds both outputs, and the other's state cannot be asked for now.
        self._link.write(f":w{self.OUTPUTS}=0,0.")


class Fy6900(SerialGenerator):
    _identify = "UMO"
    _stop_bits = 2  # some units need two, and the others do not mind
    _open_circuit_step = 0.001

    ASKINGS = 3  # a question is sometimes answered by an empty line
    AFTER_EMPTY_LINE = 0.3  # s for which an answer may still follow it
    FRACTION_WRAP = 2**16  # µHz; some firmware reads the fraction of a hertz back modulo this

    def _recognise(self, greeting: str, timing: Timing) -> str:
        if not greeting.upper().startswith("FY69"):
            raise self._stranger(greeting, "an FY6900")
        self._takes_hertz: bool | None = None
        return f"FeelElec {greeting}"

    def _full_identity(self) -> str:
        return f"{self.identity} {self._ask('UID')}"

    def _ask(self, question: str) -> str:
        for asking in range(self.ASKINGS):
            self._link.discard_input()
            in_step = self._link.in_step
            reply: str | None = self._link.query(question)
            for _ in range(MOST_STALE_REPLIES):
                if reply != "":
                    break
                reply = self._link.read_within(self.AFTER_EMPTY_LINE)
            self._link.in_step = in_step
            if reply:
                if asking and in_step:
                    self._catch_up()  # that may have been the late answer to the first asking
                return reply
        return ""

    def _end_other_modes(self) -> None:
        # None of these can be asked for, and firmware without them may not acknowledge them.
        couplings = range(5) if self._channel == 2 else ()  # channel 2 follows channel 1
        for command in ("SBE0", *(f"USD{setting}" for setting in couplings)):
            self._link.discard_input()
            self._ask_if_known(command)

    def _agrees(self, name: str, wanted: float, read: float) -> bool:
        if name == "offset":  # it may read one count out
            return abs(read - wanted) < 1.5 * self._open_circuit_step
        if name == "frequency":
            hertz, fraction = divmod(round(wanted * 1e6), 10**6)
            return round(read * 1e6) - hertz * 10**6 in (fraction, fraction % self.FRACTION_WRAP)
        return super()._agrees(name, wanted, read)

    def _letter(self, channel: int) -> str:
        return "M" if channel == 1 else "F"

    def _read(self, setting: str) -> float:
        return float(self._reply(f"R{self._letter(self._channel)}{setting}", r"\d+(\.\d+)?")[0])

    def _write(self, setting: str) -> None:
        command = f"W{self._letter(self._channel)}{setting}"
        self._link.discard_input()  # spare empty lines would pass for the acknowledgement
        if reply := self._link.query(command):
            raise self._link.garbled(command, reply)

    def _write_settings(
        self, shape: float, frequency: float, amplitude: float, offset: float, duty: float
    ) -> None:
        self._write(f"W{shape:02.0f}")
        if self._takes_hertz is None:
            # Newer firmware takes hertz and older microhertz. A whole number reads back true.
            trial = 3.0 if self._read("F") == 2.0 else 2.0
            self._write(f"F{trial:015.6f}")
            self._takes_hertz = self._read("F") == trial
        self._write(f"F{frequency:015.6f}" if self._takes_hertz else f"F{frequency * 1e6:014.0f}")
        self._write(f"A{amplitude:.3f}")
        self._write(f"O{offset:.3f}")
        self._write(f"D{duty:.1f}")

    def _read_settings(self) -> dict[str, float]:
        return {
            "shape": self._read("W"),
            "frequency": self._read("F"),
            "amplitude": self._read("A") / 10000,
            "offset": math.remainder(self._read("O"), 2**32) / 1000,  # two's complement
            "duty": self._read("D") / 1000,
        }

    def _is_on(self, channel: int) -> bool:
        return self._read("N") != 0

    def _switch(self, *, on: bool) -> None:
        self._write(f"N{on:d}")

    def _send_off(self) -> None:
        self._link.write(f"W{self._letter(self._channel)}N0")


MODELS: dict[str, type[Jds6600] | type[Fy6900]] = {"jds6600": Jds6600, "fy6900": Fy6900}


def serial_generator(
    port: str, model: str, limits: SourceLimits, *, channel: int = 1, timeout: float = 2.0
) -> Source:
    """A JDS6600 or FY6900 on a serial port such as COM3 or /dev/ttyUSB0."""
    if model.lower() not in MODELS:
        raise InputError(f"Unknown generator model {model!r}. Use {' or '.join(MODELS)}.")
    return MODELS[model.lower()](port, limits, channel, timeout)
