"""Bringing a SCPI instrument into a wanted state with few words, and proving that it is there."""

import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from acquisition.errors import refuse
from acquisition.generators import readback
from acquisition.generators.dialects import Attempt, Dialect, IfKnown
from acquisition.generators.link import BUSY_SECONDS, Link

LONGEST_ERROR_QUEUE = 64
QUERY_ERRORS = range(-499, -399)  # left by a question that was given up; no setting's fault
LONGEST_MESSAGE = 240  # characters; small input buffers hold 256
PATIENCE = 0.15  # s more for an answer that is long, or that much depends on
TUNED = ("frequency", "cycles")  # what can be changed in a finished set-up, and alone


@dataclass(frozen=True)
class Line:
    """One command of a set-up."""

    channel: int
    template: str  # the dialect's own, whose class says how it is treated
    command: str

    @property
    def setting(self) -> readback.Setting:
        return readback.parse(self.command)[0]

    @property
    def name(self) -> str | None:
        """Of the number that it sets."""
        found = re.search(r"\{(\w+)\}$", self.template)
        return found[1] if found else None


class Programmer:
    """Serves one connection. It learns what the instrument answers, and never trusts its state."""

    def __init__(
        self,
        link: Link,
        dialect: Dialect,
        name: str,
        ask_if_known: Callable[[str, float], str | None],
        catch_up: Callable[[], list[str]],
    ) -> None:
        self._link, self._dialect, self._name = link, dialect, name
        self._ask_if_known, self._catch_up = ask_if_known, catch_up
        self._has_error_queue: bool | None = None
        self._joins_questions = dialect.joins_questions  # until it fails to
        self.wrote = False  # anything, in the last `program`
        self._programmed: Sequence[Line] = ()  # the last set-up that was proved
        self._unanswered: set[str] = set()  # questions
        self._rejected: set[str] = set()  # commands that the firmware lacks
        self._unreadable: set[readback.Setting] = set()
        self._replies: dict[str, str] = {}  # of the last readback

    def program(self, lines: Sequence[Line], *, restart: bool) -> dict[int, dict[str, float]]:
        """Returns each channel's numbers as read back. `restart` ends a burst that still runs."""
        if self._has_error_queue is None:
            reply = self._ask_if_known(self._dialect.next_error, PATIENCE)
            self._has_error_queue = reply is not None
        self._errors()  # left by earlier users
        before, self._programmed, self.wrote = self._programmed, (), False
        if not self._retune(before, lines, restart):
            self._write_all(lines)
        self._programmed = lines
        numbers: dict[int, dict[str, float]] = defaultdict(dict)
        for line in self._checked(lines):
            if line.name:
                value = line.setting.value_in(self._replies[line.setting.question])
                numbers[line.channel][line.name] = readback.number(value or "")
        return numbers

    def _retune(self, before: Sequence[Line], lines: Sequence[Line], restart: bool) -> bool:
        """The short way from the last set-up to this one. False where it did not get there."""
        if len(before) != len(lines):
            return False
        changed = [new for old, new in zip(before, lines, strict=True) if old != new]
        if any(line.name not in TUNED for line in changed):
            return False
        channels = dict.fromkeys(line.channel for line in lines) if restart else ()
        switch = self._dialect.burst_off, self._dialect.burst_on
        commands = [template.format(n=channel) for channel in channels for template in switch]
        commands += [line.command for line in changed]
        # What cannot be read back may have been changed at the panel.
        commands += [
            line.command
            for line in lines
            if line.setting in self._unreadable and line.command not in self._rejected
        ]
        refused = any(self._write(command) for command in dict.fromkeys(commands))
        return not (refused or any(self._differences(lines)))

    def _write_all(self, lines: Sequence[Line]) -> None:
        self._unanswered, self._rejected, self._unreadable = set(), set(), set()
        for line in lines:
            if isinstance(line.template, IfKnown):
                self._undo(line)
            elif (errors := self._write(line.command)) and not isinstance(line.template, Attempt):
                faults = (
                    f"answered {line.command!r} with {text}. Ask for a value within its range, "
                    "or restore its factory settings."
                    for _, text in errors
                )
                refuse(self._name, faults)
        # Only now, since a later setting or a coupled channel can move an earlier one.
        refuse(self._name, self._differences(lines))
        refuse(
            self._name,
            (f"reports {text}. Restore its factory settings." for _, text in self._errors()),
        )

    def _undo(self, line: Line) -> None:
        question, reply = line.setting.question, None
        if question not in self._unanswered:
            reply = self._ask_if_known(question, 0.0)
            if self._errors() or reply is None:
                self._unanswered.add(question)
                reply = None
        if reply is not None and readback.holds(line.command, reply):
            return
        errors = self._write(line.command)
        if not reply:
            self._unreadable.add(line.setting)
        elif line.setting.value_in(self._link.query(question)) is None:
            self._unreadable.add(line.setting)  # this firmware's reply lacks the key
        if errors:  # where it can be read back, that decides
            self._rejected.add(line.command)

    def _checked(self, lines: Sequence[Line]) -> list[Line]:
        """The last line for each setting that is read back."""
        final = {line.setting: line for line in lines if not isinstance(line.template, Attempt)}
        return [line for setting, line in final.items() if setting not in self._unreadable]

    def _differences(self, lines: Sequence[Line]) -> Iterator[str]:
        self._replies = {}
        checked = self._checked(lines)
        # The optional ones last, since in another mode or shape they may go unanswered.
        for optional in (False, True):
            group = [line for line in checked if isinstance(line.template, IfKnown) == optional]
            self._ask_all(line.setting.question for line in group)
            for line in group:
                if not readback.holds(line.command, reply := self._replies[line.setting.question]):
                    yield (
                        f"read back {line.setting.value_in(reply) or ''!r} after {line.command!r}. "
                        + (
                            "Change that setting at its panel, or restore its factory settings."
                            if optional
                            else "Ask for a value within its range, and turn off its own limits."
                        )
                    )

    def _ask_all(self, questions: Iterable[str]) -> None:
        waiting = [each for each in dict.fromkeys(questions) if each not in self._replies]
        while waiting:
            batch = [waiting.pop(0)]
            while (
                self._joins_questions
                and waiting
                and len(_joined([*batch, waiting[0]])) <= LONGEST_MESSAGE
            ):
                batch.append(waiting.pop(0))
            if len(batch) == 1:
                self._replies[batch[0]] = self._link.query(batch[0])
                continue
            replies = (self._ask_if_known(_joined(batch), PATIENCE) or "").split(";")
            if len(replies) == len(batch):
                self._replies.update(zip(batch, replies, strict=True))
            else:
                self._joins_questions, waiting = False, batch + waiting
                self._catch_up()  # it may have given a line for each
                self._errors()

    def _write(self, command: str) -> list[tuple[int, str]]:
        """Returns the errors that it caused. Asking also keeps slow firmware in pace."""
        self.wrote = True
        self._link.write(command)
        busy = self._dialect.busy_after
        if busy and not self._link.streams and re.search(busy, command):
            time.sleep(BUSY_SECONDS)
        if not self._has_error_queue:
            self._catch_up()
        return self._errors()

    def _errors(self) -> list[tuple[int, str]]:
        """Empty the error queue."""
        errors: list[tuple[int, str]] = []
        if not self._has_error_queue:
            return errors
        for _ in range(LONGEST_ERROR_QUEUE):
            reply = self._link.query(self._dialect.next_error)
            if not (match := re.match(r"([-+]?\d+) *,", reply)):
                break
            if int(match[1]) == 0:
                return errors
            if int(match[1]) not in QUERY_ERRORS:
                errors.append((int(match[1]), reply))
        raise self._link.garbled(self._dialect.next_error, reply)


def _joined(questions: Sequence[str]) -> str:
    """One message. A colon takes each further header back to the root of the command tree."""
    return ";:".join([questions[0], *(each.removeprefix(":") for each in questions[1:])])
