"""Notices a file that changes during a scan, which no checksum of that same scan can."""

from collections.abc import Sequence
from pathlib import Path

from ivframe.errors import DataError
from ivframe.sources.workspace import Workspace


class FileWatch:
    """A record of some files as they are now, which notices a change to them."""

    def __init__(self, files: Sequence[Path]) -> None:
        self._stamps = {file.absolute(): _stamp(file) for file in files}

    def attach(self, workspace: Workspace) -> None:
        """The work fails at its end, unless the files are still the same."""
        workspace.cleanup.push(self._check)

    def _check(self, _: object, failure: BaseException | None, __: object) -> None:
        if failure is not None and not isinstance(failure, DataError):
            return
        for file, stamp in self._stamps.items():
            if _stamp(file) != stamp:
                raise DataError(
                    f"{str(file)!r} was changed or removed while it was being read. Try again once "
                    "nothing writes to it, or use a copy."
                ) from failure


def _stamp(file: Path) -> tuple[int, int] | None:
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
