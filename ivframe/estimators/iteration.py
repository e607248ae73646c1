"""What iterative estimators share: where to start, when to stop, and the record of their steps."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ivframe.errors import OptionError, listing

Start = Mapping[str, float] | Sequence[float]


@dataclass(frozen=True)
class Limits:
    """The stopping rule of an iteration. A step of `tol` standard errors has converged."""

    max_iter: int = 200
    tol: float = 1e-8


def start_by_name(start: Start, names: Collection[str]) -> Mapping[str, float]:
    if isinstance(start, Mapping):
        return start
    if len(start) != len(names):
        raise OptionError(f"start= needs one value for each of {listing(names, most=50)}.")
    return dict(zip(names, start, strict=True))


class Iteration(NamedTuple):
    """One iteration's objective, and the size of its step in standard errors."""

    objective: float
    change: float


class NotConvergedError(Exception):
    """A failure to converge, which the user gets as a `ConvergenceError` with a frame of steps."""

    def __init__(self, message: str, last: Mapping[str, float], steps: Sequence[Iteration]) -> None:
        super().__init__(message)
        self.last = last
        self.steps = steps
