"""The files of one result: their names, and writing them so that they appear together."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from napari_sparse.batch.job import Outcome
from napari_sparse.batch.targets import stem
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.atomic import PARTIAL_PREFIX, atomic_write
from napari_sparse.io.preview import write_preview
from napari_sparse.io.report import REPORT_SUFFIX, write_report
from napari_sparse.io.steps import Step
from napari_sparse.io.tables import write_table
from napari_sparse.io.writing import polar_paths, write

Writers = dict[Path, Callable[[Path], None]]
"""For each file, what writes it to the path that it is given."""

# Longer names are cut in the work folder's name, since a path on Windows has 260 characters.
_LONGEST_NAME = 16


@dataclass(frozen=True)
class ByProducts:
    """Which files to write beside a result: a picture, a report, or magnitude and phase."""

    preview: bool = False
    report: bool = False
    polar: bool = False

    def paths(self, step: Step, output: Path) -> list[Path]:
        """Return all the files that may be written beside a step's output."""
        paths = self.computed(step, output) + [_beside(output, ".png")] * self.preview
        return [*paths, *(polar_paths(output) if self.polar else ())]

    def computed(self, step: Step, output: Path) -> list[Path]:
        """Return those that cannot be made from the saved result."""
        wanted = {".csv": step.method.output == "labels", REPORT_SUFFIX: self.report}
        return [_beside(output, suffix) for suffix in wanted if wanted[suffix]]

    def of_dataset(self, dataset: Dataset, output: Path) -> Writers:
        """Return the writers of those that can."""
        writers: Writers = {}
        if self.preview:
            writers[_beside(output, ".png")] = partial(write_preview, dataset)
        if self.polar and dataset.data.dtype.kind == "c":
            writers |= dict.fromkeys(polar_paths(output), partial(_write_polar, dataset, output))
        return writers

    def of_outcome(self, outcome: Outcome, output: Path) -> Writers:
        """Return the writers of all the files of a result. A table may be the output itself."""
        writers: Writers = {output: partial(write, outcome.dataset)}
        if outcome.table is not None:
            writers[_beside(output, ".csv")] = partial(write_table, outcome.table)
        if self.report:
            writers[_beside(output, REPORT_SUFFIX)] = partial(_write_report, outcome)
        return writers | self.of_dataset(outcome.dataset, output)


def work_folder(output: Path) -> Path:
    """Return the hidden folder beside a result in which its job keeps what is finished."""
    name = output.name
    if len(name) > _LONGEST_NAME:
        name = f"{name[:7]}-{zlib.crc32(name.encode(errors='replace')):08x}"
    return output.with_name(f"{PARTIAL_PREFIX}{name}.parts")


def stage_files(writers: Writers, stage: Path) -> dict[Path, Path]:
    """Write files out of sight, and return where each is."""
    staged = {path: stage / path.name for path in writers}
    for path, writer in writers.items():
        if not staged[path].exists():
            writer(staged[path])
    return staged


def move_files(staged: Mapping[Path, Path], *, overwrite: bool) -> None:
    """Move staged files into place, the first of them last: it stands for the whole result."""
    for path, source in reversed(list(staged.items())):
        with atomic_write(path, overwrite=overwrite) as hidden:
            source.rename(hidden)


def _write_polar(dataset: Dataset, output: Path, path: Path) -> None:
    """Write both files into the folder of `path`, which is one of them."""
    write(dataset, path.with_name(output.name), polar=True)


def _write_report(outcome: Outcome, path: Path) -> None:
    """Show the piece that made the choices, with the remarks on all of them."""
    assert outcome.example is not None
    where, source, output, result = outcome.example
    notes = [f"The pictures show {where}."] * bool(where) + outcome.notes
    result = replace(result, notes=tuple(notes), warnings=tuple(outcome.warnings))
    write_report(path, source, output, result)


def _beside(output: Path, suffix: str) -> Path:
    return output if output.suffix.lower() == suffix else output.with_name(stem(output) + suffix)
