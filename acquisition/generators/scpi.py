"""One driver for every SCPI generator. What differs between them is in `dialects`."""

import logging
import math
import re
import time
from collections.abc import Iterator
from dataclasses import replace

from acquisition.devices import Modulation, SourceLimits, Timing
from acquisition.errors import DeviceError, SettingRefused
from acquisition.generators import levels, readback
from acquisition.generators.dialects import DIALECTS, Commands, Dialect, IfKnown
from acquisition.generators.generator import Generator, as_read, frequency_faults
from acquisition.generators.link import VisaLink

START_PHASE = 270.0  # degrees: the trough, where the output also rests
# A square that starts just short of its rising edge rests low and gives that edge at once.
CLOCK_START_PHASE = 359.9  # degrees
CLOCK_LEVEL = 3.3  # V into a high impedance: high for TTL, and harmless to 3.3 V inputs
HIGHEST_FREQUENCY = 1e6  # Hz; every model bursts at least this fast
RELAY_SETTLING = 0.005  # s; the output relay bounces for about 1 ms
LONGEST_ERROR_QUEUE = 64
UNKNOWN_COMMAND = range(-199, -99)  # SCPI's command errors


class VisaGenerator(Generator):
    """A Keysight, Rigol, Siglent or Tektronix generator, recognised from `*IDN?`."""

    _identify = "*IDN?"
    _level_step = 0.001
    _dialect: Dialect
    _channel_count: int
    _outputs: tuple[int, ...]  # the source's channel, then the frame clock's if it is in use

    def __init__(
        self, resource: str, limits: SourceLimits, *, channel: int = 1, timeout: float = 2.0
    ) -> None:
        super().__init__(VisaLink(resource, timeout), limits, channel)
        self._warned_of_square = False

    def _recognise(self, greeting: str, timing: Timing) -> str:
        fields = [field.strip() for field in greeting.split(",")]
        model = fields[1].upper() if len(fields) > 1 else ""
        dialect = next((each for each in DIALECTS if re.fullmatch(each.models, model)), None)
        if dialect is None:
            raise DeviceError(
                f"The instrument at {self._link.address} is {greeting[:80]!r}, which is not "
                f"supported. Use one of: {', '.join(each.family for each in DIALECTS)}."
            )
        self._dialect, self._channel_count = dialect, dialect.channels(model)
        # Told channel 2 of a model that has only one, the source must be on that one.
        self._outputs = (min(self._channel, self._channel_count),)
        if timing == Timing.CLOCK and self._can_clock:
            self._outputs += (3 - self._channel,)
        self.finite_bursts = self._ends_by_itself(timing)
        return " ".join(fields[:3])

    @staticmethod
    def _ends_by_itself(timing: Timing | None) -> bool:
        # A camera that goes on giving sync pulses fires the burst again each time it ends.
        return timing != Timing.CAMERA_SYNC

    @property
    def _can_clock(self) -> bool:
        return self._channel_count == 2 and self._dialect.fire_together is not None

    def _timing_faults(self, timing: Timing) -> Iterator[str]:
        if self._channel > self._channel_count:
            yield "has no channel 2. Use channel 1."
        if timing == Timing.CLOCK and not self._can_clock:
            yield (
                "cannot clock the camera, which takes two channels that fire together. "
                "Use the timing 'trigger', 'camera-sync' or 'patch'."
            )
        if timing == Timing.TRIGGER and self._channel not in self._dialect.trigger_out_channels:
            yield "has a trigger output for channel 1 only. Connect the source to channel 1."

    def _range_faults(self, modulation: Modulation) -> Iterator[str]:
        span = self._dialect.lowest_frequency, HIGHEST_FREQUENCY
        faults = list(frequency_faults("frequency", modulation.frequency, *span))
        most, rate = self._dialect.most_cycles, modulation.frame_rate
        if not modulation.cycles <= most:
            faults.append(f"counts at most {most} cycles, not {modulation.cycles}. Ask for fewer.")
        if self._timing == Timing.CLOCK:
            faults += frequency_faults("frame rate", rate or 0.0, *span)
            if not faults and (frames := self._frame_clock(modulation).cycles) > most:
                faults.append(f"counts at most {most} frames, not {frames}. Shorten the burst.")
        yield from faults

    def _rounded(self, hertz: float) -> float:
        """To 1 µHz, and to no more digits than the instrument reads back."""
        return float(f"{round(hertz, 6):.{self._dialect.digits}g}")

    def _frame_clock(self, modulation: Modulation) -> Modulation:
        rate = self._rounded(modulation.frame_rate or 0.0)
        frames = math.ceil(modulation.cycles * rate / self._rounded(modulation.frequency))
        return Modulation(rate, "square", 0.0, CLOCK_LEVEL, frames)

    def _set_up(self, modulation: Modulation) -> Modulation:
        self._errors()  # left by earlier users
        plans = [self._write_channel(self._channel, modulation, self._limits, START_PHASE)]
        if self._timing == Timing.CLOCK:
            clock, ttl = self._frame_clock(modulation), SourceLimits(0.0, CLOCK_LEVEL)
            plans.append(self._write_channel(self._outputs[1], clock, ttl, CLOCK_START_PHASE))
        # Only now, since a later setting or a coupled channel can move an earlier one.
        light, *clocks = [self._read_back(plan) for plan in plans]
        self._refuse(f"reports {text}. Restore its factory settings." for _, text in self._errors())
        self._note_resting_level(modulation)
        actual = as_read(modulation, light["frequency"], light["amplitude"], light["offset"])
        return replace(actual, frame_rate=clocks[0]["frequency"]) if clocks else actual

    def _commands(self, modulation: Modulation) -> Commands:
        dialect = self._dialect
        routing = dialect.trigger_out_source if self._channel_count == 2 else ()
        return (
            dialect.carrier
            + (dialect.square if modulation.waveform == "square" else ())
            + dialect.burst
            + (dialect.external if self._timing == Timing.CAMERA_SYNC else dialect.manual)
            + (routing + dialect.trigger_out if self._timing == Timing.TRIGGER else ())
            + dialect.arm
            + ((dialect.fire_together or ()) if self._timing == Timing.CLOCK else ())
        )

    def _write_channel(
        self, channel: int, modulation: Modulation, limits: SourceLimits, phase: float
    ) -> dict[str, str]:
        """Write one channel's settings, and return the commands sent by their templates."""
        dialect, step = self._dialect, self._level_step
        amplitude, offset = levels.amplitude_and_offset(modulation.low, modulation.high, step)
        numbers = {
            "n": channel,
            "frequency": self._rounded(modulation.frequency),
            "amplitude": amplitude,
            "offset": offset,
            "floor": levels.round_down(modulation.low, step),
            "ceiling": levels.round_down(limits.max_level, step),
            "reach": levels.reach(limits),
            "cycles": modulation.cycles,
            "phase": phase - 360 if dialect.signed_phase else phase,
        }
        values = {name: f"{value:.6f}".rstrip("0").rstrip(".") for name, value in numbers.items()}
        # With the real load declared, the instrument's volts are those that arrive.
        values["load"] = dialect.high_impedance if limits.input_impedance == "high" else "50"
        values["shape"] = dialect.shapes[modulation.waveform == "square"]
        sent = {}
        for template in self._commands(modulation):
            command = template.format(**values)
            if self._write(command, if_known=isinstance(template, IfKnown)):
                sent[template] = command
        return sent

    def _write(self, command: str, *, if_known: bool = False) -> bool:
        """Whether the instrument knew the command. Asking also keeps slow firmware in pace."""
        self._link.write(command)
        errors = self._errors()
        if if_known and errors and all(code in UNKNOWN_COMMAND for code, _ in errors):
            return False
        self._refuse(
            f"answered {command!r} with {text}. Ask for a value within its range, or restore "
            "its factory settings."
            for _, text in errors
        )
        return True

    def _errors(self) -> list[tuple[int, str]]:
        """Empty the error queue."""
        errors: list[tuple[int, str]] = []
        for _ in range(LONGEST_ERROR_QUEUE):
            reply = self._ask(self._dialect.next_error)
            if not (match := re.match(r"([-+]?\d+) *,", reply)):
                break
            if int(match[1]) == 0:
                return errors
            errors.append((int(match[1]), reply))
        raise self._link.garbled(self._dialect.next_error, reply)

    def _read_back(self, sent: dict[str, str]) -> dict[str, float]:
        """Check each setting, and return the numbers read by their names in the templates."""
        final = {}
        for template, command in sent.items():
            setting, written = readback.parse(command)
            final[setting] = template, command, written
        questions = dict.fromkeys(setting.question for setting in final)
        replies = {question: self._ask(question) for question in questions}
        numbers, faults = {}, []
        for setting, (template, command, written) in final.items():
            read = setting.value_in(replies[setting.question])
            if not readback.agrees(written, read):
                faults.append(
                    f"read back {read!r} after {command!r}. Ask for a value within its range, "
                    "and turn off its own limits and channel coupling."
                )
            elif name := re.search(r"\{(\w+)\}$", template):
                numbers[name[1]] = readback.number(read)
        self._refuse(faults)
        return numbers

    def _note_resting_level(self, modulation: Modulation) -> None:
        rests_low = modulation.waveform == "sine" or self._dialect.square_rests_low
        self.finite_bursts = rests_low and self._ends_by_itself(self._timing)
        if not (rests_low or self._warned_of_square):
            self._warned_of_square = True
            logging.getLogger("coatwave").warning(
                "%s is not known to rest low before and after a square burst, so the source may "
                "be lit whenever the output is on. Check it on a scope, or use a sine.",
                self._name,
            )

    def _fire(self) -> None:
        for channel in reversed(self._outputs):
            self._link.write(f"{self._output(channel)} ON")
            # The reply also empties the socket, so that Nagle's algorithm cannot hold the trigger.
            if not self._is_on(channel):
                raise SettingRefused(
                    f"{self._name} did not turn output {channel} on. Check it for an overload."
                )
        if self._timing != Timing.CAMERA_SYNC:
            time.sleep(RELAY_SETTLING)
            # No *OPC? after this: it would hold up "off" until the burst has ended.
            self._link.write(self._dialect.fire.format(n=self._channel))

    def _output(self, channel: int) -> str:
        return self._dialect.output.format(n=channel)

    def _is_on(self, channel: int) -> bool:
        setting = readback.Setting(self._output(channel), None)
        reply = self._ask(setting.question)
        state = setting.value_in(reply)
        if state not in ("0", "1", "OFF", "ON") or re.match(r"\d+ *,", reply):
            raise self._link.garbled(setting.question, reply)
        return state in ("1", "ON")

    def _send_off(self) -> None:
        for channel in self._outputs:
            self._link.write(f"{self._output(channel)} OFF")

    def _switch_off(self) -> None:
        self._send_off()
        for channel in self._outputs:
            self._require_off(channel)
