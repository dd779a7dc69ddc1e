"""What the command prints: a progress bar, notes, results and errors."""

import os
import re
import sys
from collections import Counter
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

from napari_sparse.batch.files import Receipt
from napari_sparse.batch.orders import Order
from napari_sparse.cli.flags import flag

_BAR = "{percentage:3.0f}%|{bar:24}| {elapsed}<{remaining} {desc}"
# In a log file every redraw stays.
_REDRAW_SECONDS = {True: 0.1, False: 10.0}


class Console:
    """Shows the progress of a batch, and keeps count of how its orders end.

    Messages name an option as Python does, and get its flag added if it is one of `names`.
    """

    def __init__(self, names: Iterable[str], *, quiet: bool, several: bool) -> None:
        self._names, self._quiet, self._several = list(names), quiet, several
        self._bar: Any = None
        self._ends: dict[Order, str] = {}

    @property
    def failures(self) -> list[Order]:
        """The orders whose last attempt failed."""
        return [order for order, end in self._ends.items() if end == "failed"]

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
        """Print how one step of an order ended."""
        order = receipt.order
        if not self._several:
            self.close(complete=receipt.error is None)
        if receipt.error:
            self._ends[order] = "failed"
            if os.environ.get("NAPARI_SPARSE_DEBUG"):
                raise receipt.error
            message = self._with_flags(explain(receipt.error))
            named = not self._several or order.name in message
            tqdm.write(f"error: {'' if named else f'{order.name}: '}{message}", sys.stderr)
        elif receipt.skipped:
            self._ends.setdefault(order, "skipped")
            self.note(f"Skipped {receipt.output}, which is already done.")
        else:
            self._ends[order] = "done"
            self.note(
                "\n  ".join([f"Wrote {', '.join(map(str, receipt.written))}", *receipt.notes])
            )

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
        """Print the counts of a batch, and name its failures again, which may have scrolled by."""
        if not self._several:
            return
        counts = Counter(self._ends.values())
        self.note(", ".join(f"{counts[end]} {end}" for end in ("done", "skipped", "failed")) + ".")
        if self.failures:
            print(f"Failed: {', '.join(order.name for order in self.failures)}", file=sys.stderr)

    def _with_flags(self, message: str) -> str:
        named = [n for n in self._names if re.search(rf"(?i)\bgive (the |a )?{n}\b", message)]
        flags = [flag(name) for name in named if flag(name) not in message]
        return f"{message} Use {' and '.join(flags)}." if flags else message


def explain(error: Exception) -> str:
    """Return an error as one message for the user."""
    if isinstance(error, ValueError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The memory ran out. Give a lower --memory, or fewer --workers."
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else str(error)
    return f"{type(error).__name__}: {error} (NAPARI_SPARSE_DEBUG=1 shows where it arose.)"
