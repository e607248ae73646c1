"""Sends this library's code along with each task, so that executors need not have it installed."""

import hashlib
import io
import os
import pickle
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from ivframe import tuning
from ivframe.sources.macros import SQL_FOLDER

Task = Callable[[Iterator[Any]], Iterator[Any]]

_PACKAGE = Path(__file__).parents[2]


def shipped(task: Task) -> Task:
    """The same task, as a function that Spark can unpickle with only the standard library."""
    from pyspark import cloudpickle

    pickled = cloudpickle.dumps(partial(_tuned, task, tuning.overrides()))
    archive, digest = _archive()

    # Nested functions are pickled whole, so these two must use nothing else of this library.
    def unpacked() -> Path:
        # Spark removes its local folders when the executor ends.
        scratch = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0] or tempfile.mkdtemp()
        folder = Path(scratch) / f"ivframe-{digest}"
        if not folder.exists():
            unfinished = Path(tempfile.mkdtemp(dir=scratch))
            zipfile.ZipFile(io.BytesIO(archive)).extractall(unfinished)
            try:
                unfinished.rename(folder)
            except OSError:
                if not folder.exists():  # or else another task was first
                    raise
        return folder / "__init__.py"

    def run(batches):  # type: ignore[no-untyped-def]  # Spark would read annotations as a signature
        if digest not in getattr(sys.modules.get("ivframe"), "__file__", ""):
            for name in [name for name in sys.modules if name.partition(".")[0] == "ivframe"]:
                del sys.modules[name]
            spec: Any = spec_from_file_location("ivframe", unpacked())
            package = module_from_spec(spec)
            sys.modules["ivframe"] = package
            try:
                spec.loader.exec_module(package)
            except BaseException:
                del sys.modules["ivframe"]
                raise
        yield from pickle.loads(pickled)(batches)

    return run


def _tuned(task: Task, sizes: dict[str, int], batches: Iterator[Any]) -> Iterator[Any]:
    with tuning.overridden(**sizes):
        yield from task(batches)


@cache
def _archive() -> tuple[bytes, str]:
    files = {path.relative_to(_PACKAGE).as_posix(): path for path in _PACKAGE.rglob("*.py")}
    files |= {f"sql/{path.name}": path for path in SQL_FOLDER.glob("*.sql")}
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, path in sorted(files.items()):
            archive.writestr(zipfile.ZipInfo(name), path.read_bytes(), zipfile.ZIP_DEFLATED)
    return packed.getvalue(), hashlib.sha256(packed.getvalue()).hexdigest()[:16]
