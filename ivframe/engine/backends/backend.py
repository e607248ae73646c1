"""What every back end does for a fit, and what its kernels do for a scan."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from ivframe.engine.backends.blas_threads import blas_threads
from ivframe.engine.backends.capabilities import Capability, needs_of
from ivframe.engine.build.basis import Basis
from ivframe.engine.build.pilot import Pilot
from ivframe.engine.prepare.design import Design
from ivframe.engine.prepare.layout import Layout
from ivframe.engine.request import Request
from ivframe.engine.scan.results import Extent, Levels, Sums, SumsByPattern
from ivframe.engine.scan.spec import Reduction, ScoreSpec
from ivframe.errors import DataError, IvframeError
from ivframe.journal import Journal, Scan
from ivframe.sources import Source, Workspace

_Result = TypeVar("_Result")


class Kernel(ABC):
    """One way to compute sums. `name` is what `explain()` calls it."""

    name: str

    @abstractmethod
    def census(self, scores: ScoreSpec) -> Sums:
        """The sums by row, with the census filled in."""

    @abstractmethod
    def sums(self, scores: ScoreSpec, reductions: Sequence[Reduction]) -> list[Sums | None]:
        """The sums of as many `reductions` as one pass can give, and of at least one."""


class RowKernel(Kernel):
    """A kernel that reads rows."""

    @abstractmethod
    def levels(self, most: int) -> Levels:
        """The levels of the factors. It may stop as soon as one has more than `most`."""

    @abstractmethod
    def by_pattern(self, scores: ScoreSpec, most: int) -> SumsByPattern | None:
        """The sums within each pattern of observed equations, or None if there are over `most`."""


class Prepared(NamedTuple):
    """What is known of a source once it is open: its columns, and what its first rows tell."""

    layout: Layout
    pilot: Pilot


class Backend(ABC):
    """What computes the sums of one request on one source, for a fit and the tests after it.

    The source is open only during `run`, and only if it is asked for. A pickled or copied back end
    leaves its source behind.
    """

    capabilities: ClassVar[frozenset[Capability]]
    # Whether it reads a row and its lag apart, so that one scan could mix two states of a source.
    reads_lags_apart = False

    def __init__(self, source: Source | None, request: Request) -> None:
        self.request = request
        self.computed = source.computed if source else {}
        self._source, self._has_run = source, False
        self._turn = threading.Lock()
        self._workspace: Workspace | None = None
        self._prepared: Prepared | None = None

    def __reduce__(self) -> tuple[type["Backend"], tuple[None, Request]]:
        return type(self), (None, self.request)

    @classmethod
    def require(cls, capability: Capability, subject: str) -> None:
        """Raise unless the back end can do what `subject` needs."""
        if capability not in cls.capabilities:
            raise cls.refusal(capability, subject)

    @classmethod
    def refusal(cls, capability: Capability, subject: str) -> IvframeError:
        """Why it lacks the capability, and the way out."""
        return DataError(f"{subject} cannot be computed on this kind of source.")

    @abstractmethod
    def kernel(
        self, extent: Extent, scores: ScoreSpec, reductions: Sequence[Reduction] = ()
    ) -> Kernel:
        """The kernel for one scan."""

    def run(self, journal: Journal, work: Callable[[], _Result]) -> _Result:
        """Do `work`, which may ask for sums, on the worker thread."""
        workspace = Workspace(journal)
        with blas_threads("one"):
            return workspace.run(work, within=self._in_use(workspace))

    def prepare(self) -> Prepared:
        """Open the source, unless this run already has."""
        if self._prepared is None:
            for capability, subject in needs_of(self.request):
                self.require(capability, subject)
            self._prepared = self._open()
        return self._prepared

    def census(self, scores: ScoreSpec) -> Sums:
        """The first sums, with what became of the rows."""
        kernel = self.kernel(Extent(self.prepare().pilot.census.rows_read), scores)
        with self.recorded("cross products", kernel.name) as scan:
            sums = kernel.census(scores)
            scan.rows = sums.rows
        return sums

    def check_rereadable(self) -> None:  # noqa: B027
        """After the first sums, raise if the source has shown that it can be read only once."""

    def reviewed(self, basis: Basis, design: Design, scores: ScoreSpec, scale: float) -> Basis:
        """The basis, allowing for any digits that this back end's sums lack.

        `scale` is the factor by which the weights are multiplied.
        """
        return basis

    @property
    def source(self) -> Source:
        if self._source is None:
            raise DataError(
                "This needs another scan of the data, and a pickled or copied fit has no source. "
                "Fit it again, or save it and give iv.load the source=."
            )
        return self._source.reopened() if self._has_run else self._source

    @property
    def workspace(self) -> Workspace:
        assert self._workspace, "a source is read only during `run`"
        return self._workspace

    @property
    def journal(self) -> Journal:
        return self.workspace.journal

    @contextmanager
    def recorded(self, purpose: str, kernel: str) -> Iterator[Scan]:
        """Surrounds a scan. Overflow is looked for in the sums, where the column can be named."""
        with self.journal.scan(purpose, kernel) as scan, np.errstate(all="ignore"):
            yield scan

    @abstractmethod
    def _open(self) -> Prepared: ...

    def _close(self) -> None:
        self._workspace = self._prepared = None

    @contextmanager
    def _in_use(self, workspace: Workspace) -> Iterator[None]:
        with self._turn:
            self._workspace = workspace
            try:
                yield
            finally:
                self._close()
                self._has_run = True
