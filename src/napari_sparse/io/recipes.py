"""Recipes: the methods and settings that made a result, and the readable file that holds them."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import yaml
from pydantic import ValidationError

from napari_sparse.core.packing import FILE_LIMIT, RESULT_LIMIT, pack, unpack
from napari_sparse.core.settings import plain
from napari_sparse.core.version import __version__
from napari_sparse.io.atomic import atomic_write
from napari_sparse.io.inputs import read_input
from napari_sparse.io.reading import read
from napari_sparse.methods import get_method
from napari_sparse.methods.base import RECIPE_FORMAT, Method, Values

RECIPE_SUFFIXES = (".yaml", ".yml", ".json")

# "frames" records what a job chose for each frame, which a replay finds again.
_STEP_KEYS = ("method", "settings", "automatic", "inputs", "frames")
_HEADER = "# Repeat this with: napari-sparse run RECIPE INPUT... -o FOLDER\n"


@dataclass(frozen=True, eq=False)
class Step:
    """One method with its options and its input arrays.

    Attributes
    ----------
    automatic
        The options whose values were chosen from the data that the recipe was made on.
    stored, missing
        The inputs that came out of a recipe, and those that it used but could not store, which
        must be given again.
    calibration
        Options that the inputs' files supply, such as ``psf_spacing``, for data calibrated in µm.
    """

    method: Method[Any]
    options: Values = field(default_factory=dict)
    inputs: Values = field(default_factory=dict)
    automatic: tuple[str, ...] = ()
    stored: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    calibration: Values = field(default_factory=dict)

    def __post_init__(self) -> None:
        # What is missing may yet come from a file's calibration, but what is wrong stays wrong.
        try:
            self.method.settings.model_validate(dict(self.options))
        except ValidationError as error:
            if any(fault["loc"] and fault["type"] != "missing" for fault in error.errors()):
                self.method.settings.create(self.options)

    def override(self, options: Values, inputs: Values) -> Self:
        """Return this step with those of the options and inputs that its method takes."""
        options = {k: v for k, v in options.items() if k in self.method.settings.model_fields}
        inputs = {
            each.name: inputs[each.name] for each in self.method.inputs if each.name in inputs
        }
        return replace(
            self,
            options={**self.options, **options},
            inputs={**self.inputs, **inputs},
            automatic=tuple(name for name in self.automatic if name not in options),
            stored=tuple(name for name in self.stored if name not in inputs),
            missing=tuple(name for name in self.missing if name not in inputs),
        )

    def adaptive(self) -> Self:
        """Return this step with its automatic options left to be chosen anew."""
        options = {k: v for k, v in self.options.items() if k not in self.automatic}
        for each in self.method.settings.options():
            if each.name in self.automatic and "auto" in each.words:
                options[each.name] = "auto"
        return replace(self, options=options, automatic=())

    def to_dict(self, limit: int = RESULT_LIMIT) -> dict[str, Any]:
        """Return the step as plain data, with the values of inputs of up to `limit` bytes."""
        inputs: dict[str, Any] = {name: {} for name in self.missing}
        inputs |= {name: pack(value, limit) for name, value in self.inputs.items()}
        return {
            "method": self.method.name,
            "settings": {name: plain(value) for name, value in self.options.items()},
            "automatic": list(self.automatic),
            **({"inputs": inputs} if inputs else {}),
        }


@dataclass(frozen=True, eq=False)
class Recipe:
    """Steps that each work on the result of the one before, and the version that wrote them."""

    steps: tuple[Step, ...]
    version: str = __version__

    @classmethod
    def from_dict(cls, recipe: Any, folder: Path = Path()) -> Self:
        """Check a recipe in the form of `Result.recipe`. Files that it names lie in `folder`."""
        number = _format_of(recipe)
        if not isinstance(recipe.get("steps"), list) or not recipe["steps"]:
            raise ValueError("The recipe has no steps. List at least one under 'steps'.")
        steps = tuple(_parse_step(step, folder, number) for step in recipe["steps"])
        return cls(steps, str(recipe.get("version", __version__)))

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
        found = _parse_file(path)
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
    if suffix == ".json":
        text = json.dumps(data, indent=2) + "\n"
    else:
        text = _HEADER + yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    with atomic_write(path, overwrite=overwrite) as partial:
        partial.write_text(text, encoding="utf-8")


def _parse_file(path: Path) -> Any:
    try:
        content = path.read_bytes()
        if path.suffix.lower() == ".json":
            return json.loads(content)
        return yaml.load(content, Loader=_Loader)
    except OSError as error:
        raise ValueError(f"Cannot read the recipe {path}: {error.strerror}.") from None
    except (ValueError, RecursionError, yaml.YAMLError) as error:
        fault = " ".join(str(error).split())
        raise ValueError(f"{path} is not a readable recipe: {fault}") from None


def _format_of(recipe: Any) -> int:
    number = recipe.get("format") if isinstance(recipe, Mapping) else None
    if not isinstance(number, int) or number < 1:
        raise ValueError("This is not a recipe: one has 'format: 1' and a list of 'steps'.")
    if number > RECIPE_FORMAT:
        raise ValueError(
            f"The recipe has format {number}, and napari-sparse {__version__} reads up to format "
            f"{RECIPE_FORMAT}. Update napari-sparse."
        )
    return number


def _parse_step(step: Any, folder: Path, recipe_format: int) -> Step:
    if not isinstance(step, Mapping) or not isinstance(step.get("method"), str):
        raise ValueError("Each step must name its method, as in '- method: phase'.")
    if unknown := [key for key in step if key not in _STEP_KEYS]:
        raise ValueError(f"A step has no entry {unknown[0]!r}. Put options under 'settings'.")
    method = get_method(step["method"])
    options = {str(k): v for k, v in _entry(step, "settings", dict).items() if v is not None}
    for older in range(recipe_format, RECIPE_FORMAT):
        options = dict(method.upgrade(options, older))
    declared = {each.name: each for each in method.inputs}
    inputs: dict[str, Any] = {}
    for name, stored in _entry(step, "inputs", dict).items():
        if name not in declared:
            raise ValueError(f"The method {method.name} takes no input {name!r}.")
        if isinstance(stored, str):
            inputs[name] = read_input(declared[name], [folder / stored])
        else:
            inputs[name] = unpack(stored) if isinstance(stored, Mapping) else stored
    return Step(
        method,
        options,
        inputs={name: value for name, value in inputs.items() if value is not None},
        automatic=tuple(map(str, _entry(step, "automatic", list))),
        stored=tuple(name for name, value in inputs.items() if value is not None),
        missing=tuple(name for name, value in inputs.items() if value is None),
    )


def _entry(step: Values, key: str, kind: type) -> Any:
    value = step.get(key) or kind()
    if not isinstance(value, kind):
        form = "a list" if kind is list else "lines of 'name: value'"
        raise ValueError(f"The {key!r} of a step must be {form}.")
    return value


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Reads plain data only, and refuses a key given twice, of which YAML would keep the last."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise ValueError(f"{twice[0]!r} is given twice.")
        return super().construct_mapping(node, deep)


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    """Writes a list of numbers or names on one line."""

    def _list(self, items: list[Any]) -> Any:
        flat = not any(isinstance(item, dict) for item in items)
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=flat)


_Dumper.add_representer(list, _Dumper._list)
