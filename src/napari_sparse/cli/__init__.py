"""The ``napari-sparse`` command."""

import argparse
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from napari_sparse.core.version import __version__
from napari_sparse.methods import METHODS

_RUN = "Repeat a saved recipe on other files."
_SILENCE = logging.NullHandler()
_FAILED = 1
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0 only if every input gave a result."""
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        # A pipe on Windows has no τ.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # tifffile logs the damage that the reader then explains.
    logging.getLogger("tifffile").addHandler(_SILENCE)
    command = _overview().parse_args(words[:1]).command
    try:
        with _terminate_as_interrupt():
            # Imported late, so that the overview and the version come at once.
            from napari_sparse.cli.commands import execute

            return 0 if execute(command, words[1:]) else _FAILED
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get("NAPARI_SPARSE_DEBUG"):
            raise
        from napari_sparse.cli.console import explain

        print(f"error: {explain(error)}", file=sys.stderr)
        return _FAILED


def _overview() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="napari-sparse",
        description="Sparse reconstruction for microscopy and flow imaging.",
        epilog="For the options of one command: napari-sparse COMMAND --help",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (_, summary) in METHODS.items():
        commands.add_parser(name, help=summary)
    commands.add_parser("run", help=_RUN)
    return parser


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Wind up as after Ctrl-C when a job queue or a service manager ends the process."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
