"""Which of a recipe's values hold for which frame of the data that it is run on.

Choices of series scope hold for any data, channel by channel. Those of frame scope hold only for
the very frame that they were found in, which is known by its digest.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from napari_sparse.io.steps import Step
from napari_sparse.methods.base import Method, Values
from napari_sparse.methods.series import Position, shared_choices

ByChannel = Mapping[int, Values]


def channel_choices(method: Method[Any], step: Values) -> dict[int, Values]:
    """Return each channel's automatic choices of series scope, from a recipe's plain step."""
    names = set(step["automatic"]) & step["settings"].keys()
    frames: dict[int, list[Values]] = {}
    for frame in step.get("frames") or [{"at": {}, "settings": {}}]:
        settings = {**step["settings"], **frame["settings"]}
        choices = shared_choices(method, {"settings": settings, "automatic": sorted(names)})
        frames.setdefault(frame["at"].get("C", 0), []).append(choices)
    return {
        channel: {k: v for k, v in first.items() if v != "auto" and all(v == o[k] for o in others)}
        for channel, (first, *others) in frames.items()
    }


class Replay:
    """A step's options for each of the frames at `positions`.

    Attributes
    ----------
    options
        Those that hold for any frame.
    notes
        What the user should know of the values that are used.
    """

    def __init__(self, step: Step, positions: Sequence[Position]) -> None:
        found = step.found_in_frame
        self.options = step.reopened(found)
        self._by_digest: dict[tuple[int, str | None], Values] = {
            (frame["at"].get("C", 0), frame["data"]): frame["settings"]
            for frame in step.frames
            if "data" in frame
        }
        if step.data:
            self._by_digest[0, step.data] = {k: step.options.get(k) for k in found}
        # Frames without a digest, as in format 1, are known by their positions alone.
        listed = {_key(each["at"]): each["settings"] for each in step.frames if "data" not in each}
        self._by_position = listed if listed.keys() == set(map(_key, positions)) else {}
        plain = {"settings": step.options, "automatic": step.automatic, "frames": step.frames}
        choices = channel_choices(step.method, plain) if step.frames else {}
        alike = choices.keys() == {position.get("C", 0) for position in positions}
        self._by_channel = choices if alike else {}
        self.notes = []
        kinds = {(dict(at).get("C"), repr(values)) for at, values in self._by_position.items()}
        if len(kinds) > len(choices):
            self.notes.append(
                "Used the values that the recipe lists for each frame. --adapt chooses anew."
            )
        if len(choices) > 1 and not alike:
            self.notes.append(
                f"The recipe has choices for {len(choices)} channels, which do not fit these data, "
                "so they were made anew."
            )

    def recalled(self, position: Position, digest: str | None) -> Values:
        """Return what the recipe holds for this channel, and for this very frame."""
        channel = position.get("C", 0)
        return {
            **self._by_channel.get(channel, {}),
            **self._by_position.get(_key(position), {}),
            **self._by_digest.get((channel, digest), {}),
        }


def _key(position: Mapping[str, int]) -> frozenset[tuple[str, int]]:
    return frozenset(position.items())
