"""A recipe's YAML or JSON text, read within limits and without loading any method."""

import json
import re
from collections import Counter
from pathlib import Path
from typing import Any

import yaml

RECIPE_SUFFIXES = (".yaml", ".yml", ".json")
MOST_STEPS = 32

# Room for two stored arrays of the largest size, in base64.
_MOST_BYTES = 3 * 2**30
# A recipe nests seven deep: steps, a step, frames, a frame, settings, a list.
_MOST_DEPTH = 16
# What aliases may add to the text, in values and characters.
_MOST_REPEATED = 100_000
_MOST_DIGITS = 64
_MOST_QUOTED = 60
_HEADER = "# Repeat this with: napari-sparse run RECIPE INPUT... -o FOLDER\n"


def parse_recipe(path: Path) -> Any:
    """Return the plain data in a recipe file."""
    text = ""
    try:
        if path.exists() and not path.is_file():
            raise ValueError("It is not a file.")
        if path.stat().st_size > _MOST_BYTES:
            raise ValueError(f"It is larger than {_MOST_BYTES // 2**30} GiB.")
        text = _decoded(path.read_bytes())
        if not text.strip():
            raise ValueError("It is empty.")
        if path.suffix.lower() == ".json":
            return json.loads(text, object_pairs_hook=_each_key_once)
        _check_expansion(text)
        return yaml.load(text, Loader=_Loader)
    except OSError as error:
        raise ValueError(f"Cannot read the recipe {path}: {error.strerror}.") from None
    except (ValueError, RecursionError, yaml.YAMLError) as error:
        raise ValueError(f"{path} is not a readable recipe: {_fault(error, text)}") from None


def format_recipe(recipe: Any, suffix: str) -> str:
    """Return plain data as the text of a recipe file with this suffix."""
    if suffix == ".json":
        return json.dumps(recipe, indent=2) + "\n"
    return _HEADER + yaml.dump(recipe, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def _decoded(content: bytes) -> str:
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"Line {line} is not in UTF-8. Save the file as UTF-8.") from None


def _fault(error: Exception, text: str) -> str:
    """Return a parser's complaint with the line that it is about, invisible characters shown."""
    if isinstance(error, json.JSONDecodeError):
        problem, number = error.msg, error.lineno
    elif isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
        problem, number = str(error.problem), error.problem_mark.line + 1
    else:
        return " ".join(str(error).split())
    line = "".join(text.split("\n", number)[number - 1 : number]).rstrip("\r")[:_MOST_QUOTED]
    remedy = " Use plain spaces." if re.search(r"[^\S ]", line) else ""
    return f"{problem}, in line {number}: {line!r}.{remedy}"


def _check_expansion(text: str) -> None:
    """Refuse YAML that is nested too deep or that its aliases blow up, before it is built."""
    size = repeated = 0
    anchors: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, Loader=_Loader):
        if isinstance(event, yaml.AliasEvent):
            # An alias inside its own anchor has no end.
            added = anchors.get(event.anchor, 0)
            size, repeated = size + added, repeated + added
        elif isinstance(event, yaml.ScalarEvent):
            anchors[event.anchor] = 1 + len(event.value)
            size += anchors[event.anchor]
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, size))
            anchors[event.anchor], size = _MOST_REPEATED + 1, size + 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            anchors[anchor] = size - start
        if len(opened) > _MOST_DEPTH:
            raise ValueError(f"It is nested more than {_MOST_DEPTH} deep.")
        if repeated > _MOST_REPEATED:
            raise ValueError(
                f"Its aliases (*name) repeat more than {_MOST_REPEATED:,} characters. "
                "Write the values out."
            )


def _each_key_once(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    """Refuse a key given twice, of which YAML and JSON would keep the last."""
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"{key!r} is given twice.")
    return dict(pairs)


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Reads plain data only, and numbers as decimal: YAML 1.1 has 010 for 8, and 1:30 for 90."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        _each_key_once([(key.value, None) for key, _ in node.value if isinstance(key.value, str)])
        return super().construct_mapping(node, deep)

    def _number(self, node: Any) -> Any:
        text = self.construct_scalar(node)
        if len(text) > _MOST_DIGITS:
            raise ValueError(f"Line {node.start_mark.line + 1} has a number of too many digits.")
        if ":" in text:
            return text
        if re.fullmatch(r"[-+]?\d+", text):
            return int(text)
        return yaml.SafeLoader.yaml_constructors[node.tag](self, node)


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    """Writes a list of numbers or names on one line, and no aliases."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def _list(self, items: list[Any]) -> Any:
        flat = not any(isinstance(item, dict) for item in items)
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=flat)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader._number)
_Loader.add_constructor("tag:yaml.org,2002:float", _Loader._number)
_Dumper.add_representer(list, _Dumper._list)
