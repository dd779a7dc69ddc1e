"""Write the methods' flags to the file from which the command prints its help."""

import json
from pathlib import Path

from napari_sparse.cli.method_flags import describe
from napari_sparse.methods import METHODS, get_method

FILE = Path(__file__).parents[1] / "src" / "napari_sparse" / "cli" / "flags.json"


def text():
    """Return the JSON, with one line for each flag."""
    methods = [
        f'"{name}": [\n'
        + ",\n".join(json.dumps(each, ensure_ascii=False) for each in flags)
        + "\n]"
        for name, flags in describe(*map(get_method, METHODS)).items()
    ]
    return "{\n" + ",\n".join(methods) + "\n}\n"


if __name__ == "__main__":
    FILE.write_text(text(), encoding="utf-8")
