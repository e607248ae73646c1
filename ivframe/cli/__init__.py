"""`ivframe ESTIMATOR SOURCE MODEL [options]`."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from ivframe.cli.flags import make_parser
from ivframe.errors import IvframeError, IvframeWarning

_MISTAKE, _INTERRUPTED, _PIPE_CLOSED, _TERMINATED = 2, 130, 141, 143


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with warnings.catch_warnings(), _tidy_termination():
            warnings.simplefilter("always", IvframeWarning)
            warned: list[str] = []
            warnings.showwarning = partial(_show_warning, warned)
            options = vars(make_parser().parse_args(arguments))
            # Only now, so that help and mistakes in the flags do not wait for scipy and DuckDB.
            from ivframe.cli.commands import output_of
            from ivframe.cli.reading import with_source_read

            output = output_of(with_source_read(options), warned)
        encoding = sys.stdout.encoding or "utf-8"
        print(output.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except IvframeError as error:
        print(f"ivframe: error: {error}", file=sys.stderr)
        return _MISTAKE
    except KeyboardInterrupt:
        print("ivframe: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # Or Python would fail again as it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    return 0


@contextmanager
def _tidy_termination() -> Iterator[None]:
    """SIGTERM, which schedulers send, would otherwise leave the temporary files behind."""
    is_ours = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if not is_ours or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(_TERMINATED))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _show_warning(shown: list[str], message: Warning | str, *_: object, **__: object) -> None:
    shown.append(str(message))
    print(f"ivframe: warning: {message}", file=sys.stderr)
