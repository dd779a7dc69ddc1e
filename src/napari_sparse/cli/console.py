"""What the command prints: a progress bar, notes, warnings, results and errors."""

import os
import re
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TextIO

from tqdm import tqdm

from napari_sparse.batch.file_job import Receipt
from napari_sparse.batch.targets import Target
from napari_sparse.cli.errors import explain
from napari_sparse.cli.method_flags import flag
from napari_sparse.io.file_names import natural_order
from napari_sparse.methods.base import Values

_BAR = "{percentage:3.0f}%|{bar:24}| {elapsed}<{remaining} {desc}"
# In a log file every redraw stays.
_REDRAW_SECONDS = {True: 0.1, False: 10.0}


class Console:
    """Shows the progress of a batch, and keeps count of how its targets end.

    Messages name an option as Python does, and get its flag added if it is one of `names`.
    """

    def __init__(self, names: Iterable[str], *, quiet: bool, several: bool) -> None:
        self._names, self._quiet, self._several = list(names), quiet, several
        self._bar: Any = None
        self._ends: dict[Target, str] = {}
        self._warned: dict[Path, str] = {}

    @property
    def failures(self) -> list[Target]:
        """The targets whose last attempt failed."""
        return [target for target, end in self._ends.items() if end == "failed"]

    def progress(self, fraction: float, status: str) -> None:
        """Draw the bar, which appears only once there is something to wait for."""
        if self._bar is None:
            self._bar = tqdm(
                total=1.0,
                desc=status,
                bar_format=_BAR,
                mininterval=_REDRAW_SECONDS[sys.stderr.isatty()],
                miniters=0,
                smoothing=0,
                disable=self._quiet,
            )
        self._bar.set_description_str(status, refresh=False)
        self._bar.update(fraction - self._bar.n)

    def note(self, text: str) -> None:
        """Print a remark."""
        if not self._quiet:
            tqdm.write(text, sys.stdout)
            sys.stdout.flush()

    def report(self, receipt: Receipt) -> None:
        """Print how one step of a target ended."""
        target = receipt.target
        if not self._several:
            self.close(complete=receipt.error is None)
        if receipt.error:
            self._ends[target] = "failed"
            if os.environ.get("NAPARI_SPARSE_DEBUG"):
                raise receipt.error
            message = self._with_flags(explain(receipt.error))
            named = not self._several or target.name in message
            tqdm.write(f"error: {'' if named else f'{target.name}: '}{message}", sys.stderr)
            return
        wrote = [f"Wrote {', '.join(map(str, receipt.written))}"] * bool(receipt.written)
        if receipt.skipped:
            self._ends.setdefault(target, "skipped")
            wrote.insert(0, f"Skipped {receipt.output}, which is already done.")
        else:
            self._ends[target] = "done"
        warnings = [
            _highlighted(f"WARNING: {_with_remedy(*each)}", sys.stdout)
            for each in receipt.warnings.items()
        ]
        self.note("\n  ".join([*wrote, *receipt.notes, *warnings]))
        self._warned.pop(receipt.output, None)
        if warnings:
            self._warned[receipt.output] = receipt.frames

    def close(self, *, complete: bool) -> None:
        """End the bar: full if the work is `complete`, and otherwise wiped."""
        if self._bar is not None:
            if complete:
                self.progress(1, "")
            self._bar.leave = complete
            self._bar.close()
            if not complete and not self._quiet and not sys.stderr.isatty():
                print(file=sys.stderr)
            self._bar = None

    def summarise(self) -> None:
        """Print the counts of a batch, and name again what may have scrolled by."""
        if self._several:
            counts = Counter(self._ends.values())
            ends = ("done", "skipped", "failed")
            self.note(", ".join(f"{counts[end]} {end}" for end in ends) + ".")
        if not self._quiet and self._warned and (self._several or any(self._warned.values())):
            warned = [(path, self._warned[path]) for path in natural_order(self._warned)]
            lines = [f"{path}: {frames}" if frames else str(path) for path, frames in warned]
            text = "\n  ".join(["Results with warnings:", *lines])
            print(_highlighted(text, sys.stderr), file=sys.stderr)
        if self._several and self.failures:
            print(f"Failed: {', '.join(target.name for target in self.failures)}", file=sys.stderr)

    def _with_flags(self, message: str) -> str:
        named = [n for n in self._names if re.search(rf"(?i)\bgive (the |a )?{n}\b", message)]
        flags = [flag(name) for name in named if flag(name) not in message]
        return f"{message} Use {' and '.join(flags)}." if flags else message


def _with_remedy(warning: str, options: Values) -> str:
    words = " ".join(_as_flag(name, value) for name, value in options.items())
    return f"{warning} Try {words}." if words else warning


def _as_flag(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return flag(name if value else f"no_{name}")
    items = value if isinstance(value, list | tuple) else [value]
    texts = [f"{item:.6g}" if isinstance(item, float) else str(item).lower() for item in items]
    return f"{flag(name)} {','.join(texts)}"


def _highlighted(text: str, stream: TextIO) -> str:
    """Return a text in bold yellow on a terminal that shows colours."""
    capable = os.environ.get("TERM", "dumb") != "dumb" or "WT_SESSION" in os.environ
    coloured = capable and stream.isatty() and not os.environ.get("NO_COLOR")
    return f"\033[1;33m{text}\033[0m" if coloured else text
