"""One step of a recipe: a method with its options and input arrays."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from napari_sparse.core.packing import RESULT_LIMIT, pack
from napari_sparse.core.settings import plain
from napari_sparse.methods.base import Method, Values


@dataclass(frozen=True, eq=False)
class Step:
    """One method with its options and its input arrays.

    Attributes
    ----------
    automatic
        The options whose values were chosen from the data that the recipe was made on. On other
        data, those of frame scope are found anew, unless they are `kept`.
    stored, missing
        The inputs that came out of a recipe, and those that it used but could not store, which
        must be given again.
    files
        The files that a recipe names as its inputs.
    calibration
        Options that the inputs' files supply, such as ``psf_spacing``, for data calibrated in µm.
    data
        The digest of the frame that the recipe was made on, if that was a single one.
    frames
        If there were several: each one's position "at", digest "data" and own "settings".
    """

    method: Method[Any]
    options: Values = field(default_factory=dict)
    inputs: Values = field(default_factory=dict)
    automatic: tuple[str, ...] = ()
    stored: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()
    calibration: Values = field(default_factory=dict)
    kept: tuple[str, ...] = ()
    data: str | None = None
    frames: tuple[Values, ...] = ()

    def __post_init__(self) -> None:
        # What is missing may yet come from a file's calibration, but what is wrong stays wrong.
        try:
            self.method.settings.model_validate(dict(self.options))
        except ValidationError as error:
            if any(fault["loc"] and fault["type"] != "missing" for fault in error.errors()):
                self.method.settings.create(self.options)

    @property
    def found_in_frame(self) -> set[str]:
        """The options whose values hold only for the frame that they were found in."""
        return set(self.automatic) & self.method.settings.of_frame() - set(self.kept)

    def override(self, options: Values, inputs: Values) -> Self:
        """Return this step with those of the options and inputs that its method takes."""
        options = {k: v for k, v in options.items() if k in self.method.settings.model_fields}
        inputs = {
            each.name: inputs[each.name] for each in self.method.inputs if each.name in inputs
        }
        if not options and not inputs:
            return self
        # What a frame found under the former settings need not hold under these.
        stale = {*options, *(self.method.settings.of_frame() - set(self.kept))}
        frames = tuple(
            {**frame, "settings": {k: v for k, v in frame["settings"].items() if k not in stale}}
            for frame in self.frames
        )
        return replace(
            self,
            options={**self.options, **options},
            inputs={**self.inputs, **inputs},
            automatic=tuple(name for name in self.automatic if name not in options),
            stored=tuple(name for name in self.stored if name not in inputs),
            missing=tuple(name for name in self.missing if name not in inputs),
            data=None,
            frames=frames,
        )

    def adaptive(self) -> Self:
        """Return this step with its automatic options left to be chosen anew."""
        options = self.reopened(self.automatic)
        return replace(self, options=options, automatic=(), kept=(), data=None, frames=())

    def reopened(self, names: Collection[str]) -> dict[str, Any]:
        """Return the options, with the named ones left to be chosen from the data."""
        options = {k: v for k, v in self.options.items() if k not in names}
        for each in self.method.settings.options():
            if each.name in names and "auto" in each.words:
                options[each.name] = "auto"
        return options

    def to_dict(self, limit: int = RESULT_LIMIT) -> dict[str, Any]:
        """Return the step as plain data, with the values of inputs of up to `limit` bytes."""
        inputs: dict[str, Any] = {name: {} for name in self.missing}
        inputs |= {name: pack(value, limit) for name, value in self.inputs.items()}
        optional = {"inputs": inputs, "data": self.data, "frames": list(self.frames)}
        return {
            "method": self.method.name,
            "settings": {name: plain(value) for name, value in self.options.items()},
            "automatic": [name for name in self.automatic if name not in self.kept],
            **{key: value for key, value in optional.items() if value},
        }
