"""From a command line to a batch. A method's own command is a recipe of one step."""

import math
import os
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from napari_sparse.batch.experiments import Experiments
from napari_sparse.batch.files import Batch
from napari_sparse.batch.grouping import group_inputs, is_plain_folder
from napari_sparse.batch.memory import parse_size
from napari_sparse.batch.saving import ByProducts
from napari_sparse.batch.targets import Target, folder_targets, names_a_file, single_target
from napari_sparse.batch.watching import Watch
from napari_sparse.batch.workers import Cluster, Threads, Workers
from napari_sparse.cli.console import Console
from napari_sparse.cli.flags import INPUT, MOST_WORKERS, OPTION, given, parse, recipe_paths
from napari_sparse.cli.method_flags import describe, flag
from napari_sparse.cli.wildcards import expand
from napari_sparse.core.version import __version__
from napari_sparse.io.inputs import read_input, voxel_size
from napari_sparse.io.recipes import Recipe, load_recipe
from napari_sparse.io.steps import Step
from napari_sparse.io.writing import SUFFIXES
from napari_sparse.methods import get_method
from napari_sparse.methods.base import Values


def execute(command: str, words: Sequence[str]) -> bool:
    """Carry out a command, and return whether every input gave a result."""
    paths = recipe_paths(words) if command == "run" else []
    saved = [load_recipe(path) for path in paths]
    steps = [step for each in saved for step in each.steps]
    if command != "run":
        steps = [Step(get_method(command))]
    arguments = parse(command, describe(*(step.method for step in steps)), words)
    arguments.inputs = [path for pattern in arguments.inputs for path in expand(pattern)]
    arguments.output = _output(arguments.output)
    _check(arguments)
    recipe = Recipe(tuple(_with_flags(step, arguments) for step in steps))
    reading = {name: getattr(arguments, name) for name in ("axes", "key", "decimal", "y_axis")}
    reading = {name: value for name, value in reading.items() if value is not None}
    named = [*given(arguments, INPUT).values(), *(step.files for step in steps)]
    protected = [*paths, *(path for files in named for path in files)]
    targets = [] if arguments.watch else _targets(arguments, recipe, reading, protected)

    methods = [step.method for step in steps]
    names = [
        each.name for method in methods for each in (*method.settings.options(), *method.inputs)
    ]
    console = Console(names, quiet=arguments.quiet, several=len(targets) != 1)
    for version in {each.version for each in saved} - {__version__}:
        console.note(f"The recipe is from version {version}, and this is {__version__}.")
    adapts = getattr(arguments, "adapt", False)
    with _workers(arguments) as workers:
        batch = Batch(
            recipe,
            workers,
            console.report,
            console.progress,
            reading,
            protected,
            ByProducts(arguments.preview, arguments.report, arguments.polar),
            overwrite=arguments.overwrite,
            resume=not names_a_file(arguments.output) or len(steps) > 1,
            experiments=Experiments(arguments.share or ("none" if adapts else "numbered")),
        )
        _carry_out(batch, targets, arguments, console)
    return not console.failures


def _carry_out(batch: Batch, targets: list[Target], arguments: Namespace, console: Console) -> None:
    try:
        if arguments.watch:
            console.note(f"Watching {', '.join(map(str, arguments.inputs))}. Ctrl-C ends it.")
            watch = Watch(batch, arguments.inputs, arguments.output, arguments.format)
            with suppress(KeyboardInterrupt):
                watch.run(math.inf if arguments.idle is None else arguments.idle)
        else:
            batch.run(targets)
            console.close(complete=True)
    finally:
        console.close(complete=False)
    console.summarise()


def _output(text: str) -> Path:
    """Return OUTPUT, unless it looks like a file of a kind that is not written."""
    path = Path(text)
    like_a_file = path.suffix[1:].isalpha() and not text.endswith(("/", os.sep))
    if not names_a_file(path) and not path.is_dir() and (path.exists() or like_a_file):
        raise ValueError(
            f"Cannot write {path}. Give a folder, or a name that ends in {', '.join(SUFFIXES)}."
        )
    return path


def _check(arguments: Namespace) -> None:
    """Refuse flags that contradict each other."""
    output, one_file = arguments.output, names_a_file(arguments.output)
    if any(
        is_plain_folder(path) and path.resolve() == output.resolve() for path in arguments.inputs
    ):
        raise ValueError(f"Results in {output} would be taken for inputs. Give another folder.")
    if arguments.format and one_file:
        raise ValueError(f"--format is for a folder of results: {output.name} names its own.")
    if arguments.workers is not None and not 1 <= arguments.workers <= MOST_WORKERS:
        raise ValueError(f"--workers must be from 1 to {MOST_WORKERS}, not {arguments.workers}.")
    if arguments.workers and arguments.scheduler:
        raise ValueError("A cluster has its own workers. Give --workers or --scheduler, not both.")
    if arguments.idle is not None and not (arguments.watch and arguments.idle >= 0):
        raise ValueError("--idle takes seconds, 0 or more, and goes with --watch.")
    if arguments.watch and (one_file or not all(map(is_plain_folder, arguments.inputs))):
        raise ValueError("--watch needs a folder that exists as INPUT, and a folder as OUTPUT.")
    if arguments.watch and (arguments.scheduler or arguments.workers):
        raise ValueError(
            "--watch starts each frame from the one before, so it takes neither --workers nor "
            "--scheduler."
        )


def _with_flags(step: Step, arguments: Namespace) -> Step:
    files = given(arguments, INPUT)
    inputs = {i.name: read_input(i, files[i.name]) for i in step.method.inputs if i.name in files}
    if getattr(arguments, "adapt", False):
        step = step.adaptive()
    typed = given(arguments, OPTION)
    options = {
        each.name: each.parse(value) if isinstance(value, str) else value
        for each in step.method.settings.options()
        if (value := typed.get(each.name)) is not None
    }
    free = step.method.settings.model_fields.keys() - options.keys()
    sizes = {f"{n}_spacing": voxel_size(files[n][0]) for n in inputs if f"{n}_spacing" in free}
    calibration = {name: size for name, size in sizes.items() if size}
    step = replace(step.override(options, inputs), calibration=calibration)
    if step.missing:
        flags = " and ".join(f"{flag(name)} FILE" for name in step.missing)
        raise ValueError(
            f"The recipe used {' and '.join(step.missing)}, which it could not store. Add {flags}."
        )
    return step


def _targets(
    arguments: Namespace, recipe: Recipe, reading: Values, protected: list[Path]
) -> list[Target]:
    if names_a_file(arguments.output):
        return [single_target(arguments.inputs, arguments.output, recipe)]
    groups = group_inputs(arguments.inputs, recipe.steps[0].method, reading, protected)
    return folder_targets(groups, arguments.output, recipe, arguments.format)


def _workers(arguments: Namespace) -> Workers:
    memory = None if arguments.memory is None else parse_size(arguments.memory)
    if arguments.scheduler:
        return Cluster(arguments.scheduler, memory)
    return Threads(arguments.workers, memory, warm=arguments.watch)
