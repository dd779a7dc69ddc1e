"""Settings classes: the one place where a method's options are declared.

The function's signature and docstring, the widget's form, the command's flags and the recipe's
keys are all derived from the fields of a `Settings` subclass.
"""

import difflib
import re
import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Annotated, Any, Literal, Self, get_args, get_origin

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

Auto = Literal["auto"]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
MOST_PIXELS = 16_384
"""The longest side of an array whose size a setting gives."""
MOST_VALUES = 100_000
"""The most numbers that one setting may list."""
Count = Annotated[int, Field(ge=1, le=10**7)]
Length = Annotated[int, Field(ge=1, le=MOST_PIXELS)]
Scope = Literal["series", "frame"]
# From hard X-rays to the far infrared, in µm. Visible light in nm or in m falls outside.
_WAVELENGTHS = (2e-5, 50.0)


def _in_micrometres(value: float) -> float:
    if _WAVELENGTHS[0] <= value <= _WAVELENGTHS[1]:
        return value
    unit, factor = ("nanometres", 1e-3) if value > 1 else ("metres", 1e6)
    raise ValueError(
        f"The wavelength {value:g} seems to be in {unit}. "
        f"Give it in micrometres (µm): {value * factor:g}."
    )


Wavelength = Annotated[Positive, AfterValidator(_in_micrometres)]


def option(
    default: Any = ...,
    *,
    help: str,
    unit: str = "",
    essential: bool = False,
    scope: Scope = "series",
    group: str = "",
    when: Mapping[str, tuple[Any, ...]] | None = None,
) -> Any:
    """Declare a field, which is required if it has no default. `Option` explains the rest."""
    extra: dict[str, Any] = {"unit": unit, "essential": essential, "scope": scope}
    extra |= {"group": group, "when": dict(when or {})}
    return Field(default, description=help, json_schema_extra=extra)


@dataclass(frozen=True)
class Option:
    """What a driver needs to present one field."""

    name: str
    help: str
    unit: str
    essential: bool
    """Whether a form always shows it, not only under More options."""
    scope: Scope
    """Whether "auto" is resolved once for a series, or anew in each frame."""
    group: str
    """The heading under which a form lists it."""
    when: Mapping[str, tuple[Any, ...]] = field(hash=False)
    """It has an effect only while each of these other settings has one of the listed values."""
    required: bool
    default: Any
    words: tuple[str, ...]
    """The literal strings that the field accepts."""
    types: frozenset[type]
    """The other types that it accepts: bool, int, float, str, tuple or NoneType."""

    def applies(self, values: Mapping[str, Any]) -> bool:
        """Return whether it has an effect, given the other settings."""
        return all(values[key] in kept for key, kept in self.when.items() if key in values)

    def parse(self, text: str) -> Any:
        """Turn typed text into a value; `Settings.create` then validates it."""
        text = text.strip().replace("−", "-")
        if text.lower() in self.words:
            return text.lower()
        if type(None) in self.types and text.lower() in ("", "none"):
            return None
        if tuple in self.types:
            parts = [part for part in re.split(r"[,;\s]+", text.strip("()[]")) if part]
            if len(parts) != 1 or not self.types & {int, float}:
                return tuple(parts)
        return text

    def format(self, value: Any) -> str:
        """Turn a value into text that `parse` reads back."""
        if isinstance(value, tuple | list):
            return ", ".join(self.format(item) for item in value)
        if isinstance(value, float):
            return f"{value:.10g}"
        return "" if value is None else str(value)


class Settings(BaseModel):
    """Frozen, validated options, with unknown keys refused."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _from_numpy(cls, values: Any) -> Any:
        for key, value in values.items():
            if _count(value) > MOST_VALUES:
                raise ValueError(f"{key} has more than {MOST_VALUES:,} values. Give fewer.")
        return {key: plain(value) for key, value in values.items()}

    @classmethod
    def create(cls, options: Mapping[str, Any]) -> Self:
        """Validate users' options, with a plain `ValueError` that names each fault."""
        try:
            return cls.model_validate(dict(options))
        except ValidationError as error:
            raise ValueError(" ".join(cls._explain(error, options))) from None

    @classmethod
    def options(cls) -> list[Option]:
        """Describe the fields: the method's own first, then those of every solver."""
        described = []
        for name, info in cls.model_fields.items():
            extra: Any = info.json_schema_extra
            leaves = list(_leaves(info.annotation))
            described.append(
                Option(
                    name=name,
                    help=info.description or "",
                    **extra,
                    required=info.is_required(),
                    default=None if info.is_required() else info.default,
                    words=tuple(leaf for leaf in leaves if isinstance(leaf, str)),
                    types=frozenset(leaf for leaf in leaves if isinstance(leaf, type)),
                )
            )
        return sorted(described, key=lambda each: each.name in SolverSettings.model_fields)

    @classmethod
    def of_frame(cls) -> set[str]:
        """Return the names of the settings that each frame of a series finds for itself."""
        return {each.name for each in cls.options() if each.scope == "frame"}

    @classmethod
    def _explain(cls, error: ValidationError, given: Mapping[str, Any]) -> Iterator[str]:
        known = {each.name: each for each in cls.options()}
        faults: dict[str, list[Any]] = {}
        for fault in error.errors():
            faults.setdefault(str(fault["loc"][0]) if fault["loc"] else "", []).append(fault)
        for name, found in faults.items():
            if own := [fault for fault in found if fault["type"] == "value_error"]:
                yield str(own[0]["ctx"]["error"])
            elif name not in known:
                close = difflib.get_close_matches(name, known, n=1)
                hint = f"Did you mean {close[0]}?" if close else f"Known: {', '.join(known)}."
                yield f"There is no option {name!r}. {hint}"
            elif given.get(name) is None:
                unit = f" in {known[name].unit}" if known[name].unit else ""
                yield f"Please give {name}{unit}. {known[name].help}"
            else:
                wants = dict.fromkeys(fault["msg"].removeprefix("Input should ") for fault in found)
                yield f"{name} is {reprlib.repr(given[name])}, but should {', or '.join(wants)}."


class SolverSettings(Settings):
    """The options of every reconstruction. Subclasses add ``prior`` and may change defaults."""

    tau: NonNegative | Auto = option(
        "auto", help="Weight of the prior: more is smoother, less is sharper and noisier."
    )
    max_iter: Count = option(500, help="Stop after this many steps.", group="Solver")
    tol: NonNegative = option(
        1e-3,
        help="Stop when the relative residual is below this; 0 runs exactly max_iter steps.",
        group="Solver",
    )


def plain(value: Any) -> Any:
    """Replace NumPy values, ranges, tuples and paths by what JSON and YAML can hold."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, tuple | list | range):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, PurePath) else value


def _count(value: Any) -> int:
    """Return how many numbers a list, or a list of rows, holds."""
    if isinstance(value, np.ndarray):
        return value.size
    if not isinstance(value, tuple | list | range) or not value:
        return 1
    return len(value) * _count(value[0])


def _leaves(annotation: Any) -> Iterator[Any]:
    """Yield the literal values and plain types that a union is made of."""
    origin = get_origin(annotation)
    if origin is None:
        yield annotation
    elif origin is tuple:
        yield tuple
    elif origin is Annotated:
        yield from _leaves(get_args(annotation)[0])
    else:
        for member in get_args(annotation):
            yield from _leaves(member)
