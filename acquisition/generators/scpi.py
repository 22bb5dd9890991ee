"""One driver for every SCPI generator. What differs between them is in `dialects`."""

import logging
import math
import re
import time
from collections.abc import Iterator
from dataclasses import replace

from _coatwave_errors import InputError
from acquisition.devices import Modulation, SourceLimits, Timing
from acquisition.errors import DeviceError, SettingRefused
from acquisition.generators import levels, readback
from acquisition.generators.dialects import DIALECTS, Commands, Dialect
from acquisition.generators.generator import Generator, as_read, frequency_faults
from acquisition.generators.link import VisaLink
from acquisition.generators.programming import Line, Programmer

log = logging.getLogger("coatwave")

START_PHASE = 270.0  # degrees: the trough, where the output also rests
# A square that starts just short of its rising edge rests low and gives that edge at once.
CLOCK_START_PHASE = 359.9  # degrees
CLOCK_LEVEL = 3.3  # V into a high impedance: high for TTL, and harmless to 3.3 V inputs
HIGHEST_FREQUENCY = 1e6  # Hz; every model bursts at least this fast
TRIGGER_LATENCY = 0.1  # s at most, from the command to the start of the burst
RELAY_SETTLING = 0.005  # s; the output relay bounces for about 1 ms
LONGEST_WAIT = 0.2  # s for a burst to run out; ending it takes two changes of mode, no quicker


class VisaGenerator(Generator):
    """A Keysight, Rigol, Siglent or Tektronix generator, recognised from `*IDN?`.

    `dialect` names the family of a sister model that is not recognised.
    """

    _identify = "*IDN?"
    _level_step = 0.001
    counts_frames = True
    _programmer: Programmer
    _dialect: Dialect
    _channel_count: int
    _outputs: tuple[int, ...]  # the source's channel, then the frame clock's if it is in use

    def __init__(
        self,
        resource: str,
        limits: SourceLimits,
        *,
        channel: int = 1,
        timeout: float = 2.0,
        dialect: str | None = None,
    ) -> None:
        super().__init__(VisaLink(resource, timeout), limits, channel)
        named = {each.name: each for each in DIALECTS}
        if dialect is not None and dialect not in named:
            raise InputError(f"No generator dialect {dialect!r}. Use one of {', '.join(named)}.")
        self._named_dialect = named.get(dialect or "")
        self._runs_until = 0.0  # time.monotonic; a burst goes on inside while the output is off
        self._warned_of_square = False

    def _recognise(self, greeting: str, timing: Timing) -> str:
        fields = [field.strip() for field in greeting.split(",")]
        model = fields[1].upper() if len(fields) > 1 else ""
        listed = next((each for each in DIALECTS if re.fullmatch(each.models, model)), None)
        if (dialect := self._named_dialect or listed) is None:
            raise DeviceError(
                f"The instrument at {self._link.address} is {greeting[:80]!r}, which is not "
                f"supported. Use one of: {', '.join(each.family for each in DIALECTS)}. For a "
                f"sister model, set `dialect` to one of {', '.join(e.name for e in DIALECTS)}."
            )
        if dialect is not listed:
            log.warning(
                "The generator %s is not listed as a %s, but is driven as one. Check its levels, "
                "and that it rests at off_level, on a scope before you connect the source.",
                *(repr(model[:40]), dialect.family),
            )
        self._dialect, self._channel_count = dialect, dialect.channels(model)
        # Told channel 2 of a model that has only one, the source must be on that one.
        self._outputs = (min(self._channel, self._channel_count),)
        if timing == Timing.CLOCK and self._can_clock:
            self._outputs += (3 - self._channel,)
        self.finite_bursts = self._ends_by_itself(timing)
        self.identity = " ".join(fields[:3])
        self._programmer = Programmer(
            self._link, dialect, self._name, self._ask_if_known, self._catch_up
        )
        return self.identity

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
        covering = math.ceil(modulation.cycles * rate / self._rounded(modulation.frequency))
        return Modulation(rate, "square", 0.0, CLOCK_LEVEL, modulation.frames or covering)

    def _set_up(self, modulation: Modulation) -> Modulation:
        lines = self._lines(self._channel, modulation, self._limits, START_PHASE)
        if self._timing == Timing.CLOCK:
            clock, ttl = self._frame_clock(modulation), SourceLimits(0.0, CLOCK_LEVEL)
            lines += self._lines(self._outputs[1], clock, ttl, CLOCK_START_PHASE)
        # A burst that has not run out would ignore the trigger, and show as the output comes on.
        remaining = self._runs_until - time.monotonic()
        if 0 < remaining <= LONGEST_WAIT:
            time.sleep(remaining)
        read = self._programmer.program(lines, restart=remaining > LONGEST_WAIT)
        self._runs_until, self.found_ready = 0.0, not self._programmer.wrote
        if not self.found_ready:  # leaving a mode or a coupling may have switched an output
            for channel in self._outputs:
                self._require_off(channel)
        self._note_resting_level(modulation)
        light = read[self._channel]
        actual = as_read(modulation, light["frequency"], light["amplitude"], light["offset"])
        if self._timing == Timing.CLOCK:
            return replace(actual, frame_rate=read[self._outputs[1]]["frequency"])
        return actual

    def keep_ready(self) -> None:
        """A burst that runs out by itself needs nothing, so no trigger waits for a readback."""
        if self._modulation and self._runs_until - time.monotonic() > LONGEST_WAIT:
            self.prepare(self._modulation)

    def _commands(self, modulation: Modulation) -> Commands:
        dialect, two = self._dialect, self._channel_count == 2
        routing = dialect.trigger_out_source if two else ()
        clocks = self._timing == Timing.CLOCK
        return (
            (dialect.uncouple if two else ())  # first, or the rest would reach the other channel
            + (dialect.burst_off, *dialect.left_over, *dialect.carrier)
            + (dialect.square if modulation.waveform == "square" else dialect.sine)
            + dialect.burst
            + (dialect.external if self._timing == Timing.CAMERA_SYNC else dialect.manual)
            + (routing + dialect.trigger_out if self._timing == Timing.TRIGGER else ())
            + dialect.arm
            + ((dialect.fire_together or ()) if clocks else dialect.fire_apart)
        )

    def _lines(
        self, channel: int, modulation: Modulation, limits: SourceLimits, phase: float
    ) -> list[Line]:
        """The whole set-up of one channel."""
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
            "half_reach": levels.reach(limits) / 2,
            "cycles": modulation.cycles,
            "phase": phase - 360 if dialect.signed_phase else phase,
        }
        values = {name: f"{value:.6f}".rstrip("0").rstrip(".") for name, value in numbers.items()}
        # With the real load declared, the instrument's volts are those that arrive.
        values["load"] = dialect.high_impedance if limits.input_impedance == "high" else "50"
        values["shape"] = dialect.shapes[modulation.waveform == "square"]
        return [Line(channel, each, each.format(**values)) for each in self._commands(modulation)]

    def _note_resting_level(self, modulation: Modulation) -> None:
        rests_low = modulation.waveform == "sine" or self._dialect.square_rests_low
        self.finite_bursts = rests_low and self._ends_by_itself(self._timing)
        if not (rests_low or self._warned_of_square):
            self._warned_of_square = True
            log.warning(
                "%s is not known to rest low before and after a square burst, so the source may "
                "be lit whenever the output is on. Check it on a scope, or use a sine.",
                self._name,
            )

    def start_clock(self) -> None:
        self._use_burst()
        self._fire(dark=True)

    def _fire(self, *, dark: bool = False) -> None:
        assert self._modulation is not None
        self._runs_until = math.inf  # and stays so where it is the camera that says when
        for channel in reversed(self._outputs[1:] if dark else self._outputs):
            self._link.write(f"{self._output(channel)} ON")
            if not self._is_on(channel):
                raise SettingRefused(
                    f"{self._name} did not turn output {channel} on. Check it for an overload."
                )
        if self._timing != Timing.CAMERA_SYNC:
            time.sleep(RELAY_SETTLING)
            # No *OPC? after this: it would hold up "off" until the burst has ended.
            self._link.write(self._dialect.fire.format(n=self._channel))
            seconds = self._modulation.cycles / self._modulation.frequency
            self._runs_until = time.monotonic() + 1.001 * seconds + TRIGGER_LATENCY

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
