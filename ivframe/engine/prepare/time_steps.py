"""What `time_step=` can be, as a count of some unit."""

import re
from dataclasses import dataclass
from numbers import Integral
from typing import Literal

from ivframe.errors import OptionError

Unit = Literal["number", "observed", "month", "day", "microsecond"]

_DURATIONS: dict[str, tuple[Unit, int]] = {
    "y": ("month", 12),
    "q": ("month", 3),
    "mo": ("month", 1),
    "w": ("day", 7),
    "d": ("day", 1),
    "h": ("microsecond", 3_600_000_000),
    "m": ("microsecond", 60_000_000),
    "s": ("microsecond", 1_000_000),
    "ms": ("microsecond", 1_000),
    "us": ("microsecond", 1),
    "i": ("number", 1),
}
_PART = r"([0-9]{1,9})([a-z]+)"


@dataclass(frozen=True)
class TimeStep:
    """The length of one period.

    A `count` of None is to be inferred.
    """

    unit: Unit
    count: int | None

    def __str__(self) -> str:
        if self.unit == "observed":
            return "each observed time"
        for suffix, (unit, size) in _DURATIONS.items():
            if unit == self.unit != "number" and self.count and self.count % size == 0:
                return f"{self.count // size}{suffix}"
        return str(self.count)


def parse_step(time_step: object) -> TimeStep:
    if time_step == "observed":
        return TimeStep("observed", 1)
    if time_step is not True and isinstance(time_step, Integral) and 0 < int(time_step) < 2**63:
        return TimeStep("number", int(time_step))
    if isinstance(time_step, str) and re.fullmatch(f"({_PART})+", time_step):
        parts = re.findall(_PART, time_step)
        if all(suffix in _DURATIONS for _, suffix in parts):
            units = {_DURATIONS[suffix][0] for _, suffix in parts}
            count = sum(int(number) * _DURATIONS[suffix][1] for number, suffix in parts)
            if len(units) == 1 and 0 < count < 2**63:
                return TimeStep(units.pop(), count)
    raise OptionError(
        f"time_step={time_step!r} is not a positive integer, 'observed', or a duration such as "
        "'1y', '1q', '1mo', '1w', '1d', '1h' or '30m'."
    )
