"""Scoring on the proving ground: the same figures for every method.

A method's benchmark draws scenes at random from `SEEDS`, on which nothing is tuned, and hands in
one `Trial` for each.
"""

from typing import NamedTuple

import numpy as np

from benchmarks.common import table

SEEDS = range(9000, 10000)
"""Reserved for the benchmarks. Tests and the fitting of constants use smaller seeds."""
DRAWS = 10
"""The noise draws of one scene over which stability is measured."""


class Trial(NamedTuple):
    """A default run on one scene."""

    error: float
    """Larger is worse."""
    warned: bool


def summary(trials, *, unit, good, gross, spread):
    """Return the table of a method's errors, of its warnings' merit, and of its stability.

    An error of at most `good` needs no warning, and one above `gross` does. `spread` is the text
    for the range over `DRAWS` noise draws.
    """
    errors = np.array([each.error for each in trials])
    warned = np.array([each.warned for each in trials])

    def share(flags):
        return f"{flags.sum()} of {flags.size}"

    header = [
        "Scenes",
        f"Median error, {unit}",
        f"Worst, {unit}",
        f"Gross (over {gross:g}) with no warning",
        f"Good (up to {good:g}) with a warning",
        f"Spread over {DRAWS} noise draws",
    ]
    row = [len(trials), float(np.median(errors)), float(errors.max())]
    row += [share(~warned[errors > gross]), share(warned[errors <= good]), spread]
    return table(header, [row])
