"""The help of a command, printed without loading a method."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from napari_sparse.cli.flags import parse, recipe_paths
from napari_sparse.cli.method_flags import stored
from napari_sparse.io.recipe_text import RECIPE_SUFFIXES, parse_recipe


def print_help(command: str, words: Sequence[str]) -> None:
    """Print the help and exit. That of ``run`` has the flags of the recipes among the words."""
    names = [command]
    if command == "run":
        names = [name for path in recipe_paths(words) for name in _methods_in(path)]
    flags = stored()
    parse(command, {name: flags[name] for name in names if name in flags}, ["--help"])


def _methods_in(path: Path) -> list[str]:
    recipe: Any
    if path.suffix.lower() in RECIPE_SUFFIXES:
        recipe = parse_recipe(path)
    else:
        from napari_sparse.io.formats import READERS, function_for, suffix_of
        from napari_sparse.io.hints import Hints, explained

        # The format's own reader needs no dask.
        with explained(path):
            result = function_for(suffix_of(path), READERS)(path, Hints(lazy=True))
        recipe = result.metadata.get("recipe")
    try:
        return [str(step["method"]) for step in recipe["steps"]]
    except (KeyError, TypeError):
        raise ValueError(f"{path} holds no recipe with steps that name their methods.") from None
