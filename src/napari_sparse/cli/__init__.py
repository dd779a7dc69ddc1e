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
_HELP = {"-h", "--help"}
_FAILED = 1
_INTERRUPTED = 130
# Job queues kill a process 10 to 30 s after they have asked it to end.
_GRACE_SECONDS = 3.0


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
            # Imported late, so that help, the version and a refusal come at once.
            if _HELP & set(words[1:]):
                from napari_sparse.cli.help import print_help

                print_help(command, words[1:])
            from napari_sparse.cli.bounds import check_bounds

            check_bounds(command, words[1:])
            from napari_sparse.cli.commands import execute

            return 0 if execute(command, words[1:]) else _FAILED
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get("NAPARI_SPARSE_DEBUG"):
            raise
        from napari_sparse.cli.errors import explain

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
    """Wind up as after Ctrl-C when a job queue or a service manager ends the process.

    Work that does not come to a checkpoint in time is cut off, which a later run recovers from.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    deadline = threading.Timer(_GRACE_SECONDS, os._exit, [_INTERRUPTED])
    deadline.daemon = True

    def terminate(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        deadline.start()
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        deadline.cancel()
        signal.signal(signal.SIGTERM, previous)
