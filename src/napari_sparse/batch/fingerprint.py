"""A short digest of a job, by which a resumed batch knows its own results from other files."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_sparse.io.recipes import Step
from napari_sparse.methods.base import Values

# Up to 64 MiB of the input are compared, so that resuming does not read terabytes again.
_BLOCKS = 64
_BLOCK_BYTES = 2**20


def files_in(sources: Sequence[Path]) -> list[Path]:
    """Return the files that make up some inputs, which may be folders."""
    found = (sorted(path.rglob("*")) if path.is_dir() else [path] for path in sources)
    return [path for paths in found for path in paths if not path.is_dir()]


def fingerprint(sources: Sequence[Path], step: Step, reading: Values) -> str:
    """Digest the step and the inputs' content, which unlike their dates survives a copy."""
    given = [step.to_dict(limit=0), {k: v for k, v in reading.items() if v is not None}]
    digest = hashlib.sha256(json.dumps(given, sort_keys=True).encode())
    for name in sorted(step.inputs):
        digest.update(np.ascontiguousarray(step.inputs[name]).tobytes())
    files = files_in(sources)
    for path in files:
        size = path.stat().st_size
        digest.update(str(size).encode())
        stride = max(_BLOCK_BYTES, size // max(1, _BLOCKS // len(files)))
        with path.open("rb") as file:
            for start in range(0, size, stride):
                file.seek(start)
                digest.update(file.read(_BLOCK_BYTES))
    return digest.hexdigest()[:16]
