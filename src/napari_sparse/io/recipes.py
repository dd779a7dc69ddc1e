"""Recipes: the methods and settings that made a result, checked, loaded and saved."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from napari_sparse.core.packing import FILE_LIMIT, RESULT_LIMIT, unpack
from napari_sparse.core.version import __version__
from napari_sparse.io.atomic import atomic_write
from napari_sparse.io.inputs import read_input
from napari_sparse.io.reading import read
from napari_sparse.io.recipe_text import MOST_STEPS, RECIPE_SUFFIXES, format_recipe, parse_recipe
from napari_sparse.io.steps import Step
from napari_sparse.methods import get_method
from napari_sparse.methods.base import RECIPE_FORMAT, Input, Method, Values

_STEP_KEYS = ("method", "settings", "automatic", "inputs", "data", "frames")
_MOST_AXES = 8
# In all stored arrays together. A recipe holds them compressed, so its own size says little.
_MOST_STORED = FILE_LIMIT // 2


@dataclass(frozen=True, eq=False)
class Recipe:
    """Steps that each work on the result of the one before, and the version that wrote them."""

    steps: tuple[Step, ...]
    version: str = __version__

    def __post_init__(self) -> None:
        _check_count(len(self.steps))

    @classmethod
    def from_dict(cls, recipe: Any, folder: Path = Path()) -> Self:
        """Check a recipe in the form of `Result.recipe`. Files that it names lie in `folder`."""
        number = _format_of(recipe)
        if not isinstance(steps := recipe.get("steps"), list) or not steps:
            raise ValueError("The recipe has no steps. List at least one under 'steps'.")
        _check_count(len(steps))
        if stray := [key for key in _STEP_KEYS if key in recipe]:
            raise ValueError(f"{stray[0]!r} belongs to a step. Indent it under that step's '-'.")
        if not all(isinstance(s, Mapping) and isinstance(s.get("method"), str) for s in steps):
            raise ValueError("Each step must name its method, as in '- method: phase'.")
        arrays = [each for step in steps for each in _entry(step, "inputs", dict).values()]
        if sum(map(_stored_count, arrays)) > _MOST_STORED:
            raise ValueError(
                f"The recipe's arrays hold more than {_MOST_STORED:,} numbers. Give them as files."
            )
        version = recipe.get("version", __version__)
        if isinstance(version, list | dict):
            raise ValueError(f"The version must be one word, such as {__version__}.")
        return cls(tuple(_parse_step(step, folder, number) for step in steps), str(version))

    def to_dict(self, limit: int = RESULT_LIMIT) -> dict[str, Any]:
        """Return the recipe in the form of `Result.recipe`."""
        return recipe_of([step.to_dict(limit) for step in self.steps], self.version)


def recipe_of(steps: list[Any], version: str = __version__) -> dict[str, Any]:
    """Return the recipe, as plain data, of steps that are plain data."""
    return {"format": RECIPE_FORMAT, "version": version, "steps": steps}


def load_recipe(path: str | os.PathLike[str]) -> Recipe:
    """Read a recipe from a YAML or JSON file, or from a result that was saved with one."""
    path = Path(path)
    if path.suffix.lower() in RECIPE_SUFFIXES:
        found = parse_recipe(path)
    elif (found := read(path, lazy=True).metadata.get("recipe")) is None:
        raise ValueError(f"{path} holds no recipe. Give a saved recipe (.yaml), or a result.")
    try:
        return Recipe.from_dict(found, path.parent)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def save_recipe(
    recipe: Recipe | Values, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a recipe, or a result's, as one YAML or JSON file with its input arrays inside."""
    suffix = Path(path).suffix.lower()
    if suffix not in RECIPE_SUFFIXES:
        raise ValueError(f"Cannot save a recipe as {path}. End its name in .yaml or .json.")
    data = (recipe if isinstance(recipe, Recipe) else Recipe.from_dict(recipe)).to_dict(FILE_LIMIT)
    with atomic_write(path, overwrite=overwrite) as partial:
        partial.write_text(format_recipe(data, suffix), encoding="utf-8")


def _format_of(recipe: Any) -> int:
    number = recipe.get("format") if isinstance(recipe, Mapping) else None
    if isinstance(number, str | float) and re.fullmatch(r"\d{1,3}(\.0)?", str(number)):
        number = int(float(number))
    if not isinstance(number, int) or number < 1:
        raise ValueError(
            f"This is not a recipe: one has 'format: {RECIPE_FORMAT}' and a list of 'steps'."
        )
    if number > RECIPE_FORMAT:
        raise ValueError(
            f"The recipe has format {number}, and napari-sparse {__version__} reads up to format "
            f"{RECIPE_FORMAT}. Update napari-sparse."
        )
    return number


def _check_count(steps: int) -> None:
    if steps > MOST_STEPS:
        raise ValueError(f"The recipe has {steps} steps, and the most is {MOST_STEPS}. Split it.")


def _stored_count(stored: Any) -> int:
    """Return how many numbers an input claims to hold, before it is unpacked."""
    if not isinstance(stored, Mapping) or "data" not in stored:
        return 0
    shape = stored.get("shape")
    if not isinstance(shape, list | tuple) or len(shape) > _MOST_AXES:
        shape = [-1]
    if not all(isinstance(size, int) and size >= 0 for size in shape):
        raise ValueError("The shape of an array in the recipe is damaged. Save it again.")
    return math.prod(shape)


def _parse_step(step: Values, folder: Path, recipe_format: int) -> Step:
    if unknown := [key for key in step if key not in _STEP_KEYS]:
        raise ValueError(f"A step has no entry {unknown[0]!r}. Put options under 'settings'.")
    method = get_method(step["method"].strip().lower())
    written = _settings(step)
    options = _upgraded(method, written, recipe_format)
    frames = [_frame(each) for each in _entry(step, "frames", list)]
    if recipe_format < RECIPE_FORMAT:
        for frame in frames:
            own = _upgraded(method, written | frame["settings"], recipe_format)
            frame["settings"] = {k: v for k, v in own.items() if v != options.get(k)}
    declared = {each.name: each for each in method.inputs}
    given, inputs = _entry(step, "inputs", dict), {}
    for name, stored in given.items():
        if name not in declared:
            raise ValueError(f"The method {method.name} takes no input {name!r}.")
        inputs[name] = _input(declared[name], stored, folder)
    automatic = tuple(map(str, _entry(step, "automatic", list)))
    # In {tau: 0,5}, YAML sees a second option, 5, that has no value.
    for name in *automatic, *map(str, _entry(step, "settings", dict).keys() - written.keys()):
        if name not in method.settings.model_fields:
            hint = " Write numbers with a decimal point." if name.isdigit() else ""
            raise ValueError(f"The method {method.name} has no option {name!r}.{hint}")
    # Format 1 knows no scopes, and its values are used as they stand.
    kept = method.settings.of_frame() if recipe_format == 1 else ()
    return Step(
        method,
        options,
        inputs={name: value for name, value in inputs.items() if value is not None},
        automatic=automatic,
        stored=tuple(name for name, value in inputs.items() if value is not None),
        missing=tuple(name for name, value in inputs.items() if value is None),
        files=tuple(folder / each for each in given.values() if isinstance(each, str)),
        kept=tuple(name for name in automatic if name in kept),
        data=str(step.get("data") or "") or None,
        frames=tuple(frames),
    )


def _settings(holder: Values) -> dict[str, Any]:
    settings = {str(k): v for k, v in _entry(holder, "settings", dict).items() if v is not None}
    for name, value in settings.items():
        if _depth(value, _MOST_AXES) > _MOST_AXES:
            raise ValueError(f"The lists in {name} are nested more than {_MOST_AXES} deep.")
    return settings


def _depth(value: Any, most: int) -> int:
    if most < 0 or not isinstance(value, list):
        return 0
    return 1 + max((_depth(item, most - 1) for item in value), default=0)


def _upgraded(method: Method[Any], options: Values, recipe_format: int) -> dict[str, Any]:
    for older in range(recipe_format, RECIPE_FORMAT):
        options = method.upgrade(options, older)
    return dict(options)


def _frame(frame: Any) -> dict[str, Any]:
    at = frame.get("at") if isinstance(frame, Mapping) else None
    if not isinstance(at, Mapping) or not all(isinstance(index, int) for index in at.values()):
        raise ValueError("Each of a step's 'frames' must give its position, as in 'at: {T: 0}'.")
    known = {"data": str(frame["data"])} if frame.get("data") else {}
    return {"at": dict(at), **known, "settings": _settings(frame)}


def _input(wanted: Input, stored: Any, folder: Path) -> Any:
    if not isinstance(stored, str):
        return unpack(stored) if isinstance(stored, Mapping) else stored
    path = folder / stored
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise ValueError(f"The {wanted.name} {path} is not a file.")
    return read_input(wanted, [path])


def _entry(step: Values, key: str, kind: type) -> Any:
    value = step.get(key) or kind()
    if not isinstance(value, kind):
        form = "a list" if kind is list else "lines of 'name: value'"
        raise ValueError(f"The {key!r} of a step must be {form}.")
    return value
