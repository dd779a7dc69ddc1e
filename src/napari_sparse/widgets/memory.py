"""The optics that each widget was last run with, kept between launches of napari."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from platformdirs import user_config_path


def _file(method: str) -> Path:
    return user_config_path("napari-sparse") / f"{method}.json"


def recall(method: str) -> dict[str, Any]:
    """Return the remembered options; none if the file is missing or damaged."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(_file(method).read_text(encoding="utf-8")))
    return {}


def remember(method: str, options: dict[str, Any]) -> None:
    """Store options. A folder that cannot be written to must not get in the way of a run."""
    if options != recall(method):
        with suppress(OSError):
            _file(method).parent.mkdir(parents=True, exist_ok=True)
            _file(method).write_text(json.dumps(options), encoding="utf-8")
