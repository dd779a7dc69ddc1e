"""Parsing a command's words. This loads no method, so that help comes at once."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from napari_sparse.cli.method_flags import Flags, flag
from napari_sparse.io.recipe_text import RECIPE_SUFFIXES
from napari_sparse.methods import METHODS

MOST_WORKERS = 1024

# Prefixes keep the names of a method's options apart from those of the shared flags.
OPTION, INPUT = "option:", "input:"

_RUN = (
    "Repeat a saved recipe on other files. The flags of its methods, such as --tau or --psf, "
    "override it; 'napari-sparse run RECIPE --help' lists them."
)
_FLAG = r"--[\w-]+"
_NEGATIVE = re.compile(r"[-−]\.?\d")


def parse(command: str, flags: Flags, words: Sequence[str]) -> argparse.Namespace:
    """Parse the words after the command, which takes the options and inputs in `flags`."""
    parser = argparse.ArgumentParser(
        prog=f"napari-sparse {command}",
        usage=f"%(prog)s {'RECIPE ' * (command == 'run')}INPUT... -o OUTPUT [options]",
        description=_RUN if command == "run" else METHODS[command][1],
        allow_abbrev=False,
    )
    if command == "run":
        parser.add_argument(
            "recipe", metavar="RECIPE", help="A recipe (.yaml or .json), or a result to repeat."
        )
    parser.add_argument("inputs", metavar="INPUT", nargs="+", type=Path, help="Files or folders.")
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        help="A file (.tif, .zarr, .npz; for flows also .csv, .vti), for which all inputs are read "
        "as one stack or series. Or a folder, which gets one result per input.",
    )
    taken: set[str] = set()
    for method, own in flags.items():
        group = parser.add_argument_group(f"options of {method}")
        for each in own:
            if each["name"] not in taken:
                taken.add(each["name"])
                _add_flag(group, each["name"], each["kind"], each["form"], each["help"])
    _add_shared(parser, command)
    return parser.parse_intermixed_args(_join_negative_values(words))


def recipe_paths(words: Sequence[str]) -> list[Path]:
    """Find the recipes among the words after ``run``, before their methods' flags are known."""
    parser = argparse.ArgumentParser("napari-sparse run", add_help=False, allow_abbrev=False)
    parser.add_argument("recipe", nargs="?", type=Path)
    parser.add_argument("-o", "--output")
    _add_shared(parser, "run")
    words = _join_negative_values(words)
    unknown = {word for word in parser.parse_known_args(words)[1] if re.fullmatch(_FLAG, word)}
    # What follows a method's flag is its value, unless it is named like a recipe.
    pairs = zip(["", *words], words, strict=False)
    rest = [
        word
        for before, word in pairs
        if before not in unknown or word.startswith("-") or word.endswith(RECIPE_SUFFIXES)
    ]
    found = parser.parse_known_args([word for word in rest if word not in unknown])[0]
    return [found.recipe, *found.then] if found.recipe else []


def given(arguments: argparse.Namespace, prefix: str) -> dict[str, Any]:
    """Return the options or the inputs that were on the command line, by name."""
    values = vars(arguments).items()
    return {name.removeprefix(prefix): value for name, value in values if name.startswith(prefix)}


def _add_flag(group: Any, name: str, kind: str, form: str, help: str) -> None:
    forms: dict[str, dict[str, Any]] = {
        "input": {"dest": INPUT + name, "metavar": form, "action": "append", "type": Path},
        "option": {"dest": OPTION + name, "metavar": form},
        "switch": {"dest": OPTION + name, "action": argparse.BooleanOptionalAction},
    }
    text = help.replace("%", "%%")
    group.add_argument(flag(name), default=argparse.SUPPRESS, help=text, **forms[kind])


def _add_shared(parser: argparse.ArgumentParser, command: str) -> None:
    if command == "run":
        add = parser.add_argument_group("recipes").add_argument
        add(
            "--then",
            metavar="RECIPE",
            type=Path,
            action="append",
            default=[],
            help="Chain another recipe, which works on the result.",
        )
        add(
            "--adapt",
            action="store_true",
            help="Choose anew for each file what was automatic when the recipe was made.",
        )
    add = parser.add_argument_group("files").add_argument
    add("--axes", type=str.upper, help="The input's axes, such as TZYX, where its file is wrong.")
    add("--key", help="Which array of a .npz, .mat or HDF5 file, or which series of a TIFF.")
    add("--decimal", choices=[".", ","], metavar=".|,", help="The decimal mark of a table.")
    add("--y-axis", choices=["up", "down"], help="Where a flow file's y points on screen.")
    add(
        "--share",
        choices=["numbered", "all", "none"],
        help="Which files are one experiment, and take the automatic choices of a typical one, if "
        "their frames and optics are alike. Default: those whose names differ only in numbers.",
    )
    add(
        "--format",
        choices=["tif", "zarr", "npz", "csv", "vti"],
        help="Of the results in a folder. Default: tif; flows, npz.",
    )
    add("--preview", action="store_true", help="Also write a PNG beside each result.")
    add("--report", action="store_true", help="Also write a report of one page, as HTML.")
    add(
        "--polar",
        action="store_true",
        help="Also write a complex result as NAME_magnitude and NAME_phase, which Fiji opens.",
    )
    add("--overwrite", action="store_true", help="Replace results that exist.")
    add(
        "-q",
        "--quiet",
        action="store_true",
        help="Print only errors. The results keep their warnings.",
    )
    add = parser.add_argument_group("scale").add_argument
    add(
        "--workers",
        type=int,
        metavar="N",
        help=f"Frames at a time, up to {MOST_WORKERS}. Default: one per core.",
    )
    add(
        "--memory",
        metavar="SIZE",
        help="The memory for computing, such as 4GB; on a cluster, for each task. Larger volumes "
        "are deconvolved in tiles. Default: most of what is free.",
    )
    add("--scheduler", metavar="ADDRESS", help="Compute on this dask.distributed cluster.")
    add(
        "--watch",
        action="store_true",
        help="Process the files of the folder INPUT as they arrive, until Ctrl-C.",
    )
    add("--idle", type=float, metavar="SECONDS", help="End --watch after this long without a file.")


def _join_negative_values(words: Sequence[str]) -> list[str]:
    """Turn ``--z -2,0,2``, in which argparse sees two flags, into ``--z=-2,0,2``."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(_FLAG, joined[-1]) and _NEGATIVE.match(word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
