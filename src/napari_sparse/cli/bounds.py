"""Refusing an absurd size or count at once, without the second that its method takes to load."""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from napari_sparse.cli.flags import recipe_paths
from napari_sparse.cli.method_flags import flag, stored
from napari_sparse.io.recipe_text import RECIPE_SUFFIXES, parse_recipe

# A larger recipe holds arrays, which are not worth parsing twice.
_MOST_BYTES = 2**20
_NUMBER = re.compile(r"[-+]?\d*\.?\d+(?:e[-+]?\d+)?", re.IGNORECASE)


def check_bounds(command: str, words: Sequence[str]) -> None:
    """Raise if a flag or a recipe gives a whole-number option more than its bound."""
    typed = dict(itertools.pairwise(part for word in words for part in word.split("=", 1)))
    steps: list[tuple[str, dict[str, Any]]] = [(command, {})]
    if command == "run":
        steps = [step for path in recipe_paths(words) for step in _steps_in(path)]
    flags = stored()
    for method, settings in steps:
        for name, most in ((f["name"], f["most"]) for f in flags.get(method, ()) if "most" in f):
            _check(name, f"{typed.get(flag(name))} {settings.get(name)}", most)


def _check(name: str, text: str, most: int) -> None:
    for number in _NUMBER.findall(text):
        if float(number) > most:
            raise ValueError(f"{name} should be less than or equal to {most}, not {number[:20]}.")


def _steps_in(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each step's method and settings. Loading the recipe explains any other fault."""
    small = path.is_file() and path.stat().st_size <= _MOST_BYTES
    if small and path.suffix.lower() in RECIPE_SUFFIXES:
        recipe = parse_recipe(path)
        with suppress(KeyError, TypeError, ValueError, AttributeError):
            for step in recipe["steps"]:
                yield str(step["method"]), dict(step.get("settings") or {})
