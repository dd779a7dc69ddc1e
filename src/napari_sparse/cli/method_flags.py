"""The flags of each method as plain data, from which help is printed without loading a solver.

``flags.json`` holds `describe` of every method, and ``make docs`` writes it.
"""

import json
import math
from importlib import resources
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_sparse.core.settings import Option, Settings
    from napari_sparse.methods.base import Method

Flags = dict[str, list[dict[str, Any]]]
"""For each method's name, the "name", "kind", "form" and "help" of its inputs and options.

An option of whole numbers also has its upper bound, as "most".
"""

_FORMS = {float: "X", int: "N", tuple: "X,X,...", str: "TEXT", bool: "true|false"}


def flag(name: str) -> str:
    """Return the flag of an option or an input."""
    return "--" + name.replace("_", "-")


def describe(*methods: "Method[Any]") -> Flags:
    """Return the flags that the settings and inputs of these methods declare."""
    return {
        method.name: [
            *(
                {"name": i.name, "kind": "input", "form": "FILE", "help": i.help}
                for i in method.inputs
            ),
            *_options(method.settings),
        ]
        for method in methods
    }


def stored() -> Flags:
    """Return the flags of all methods, without importing any."""
    return json.loads(resources.files(__package__).joinpath("flags.json").read_text("utf-8"))


def _options(settings: type["Settings"]) -> list[dict[str, Any]]:
    schemas = settings.model_json_schema()["properties"]
    bounds = {name: _most(schema) for name, schema in schemas.items()}
    return [
        _option(each) | ({"most": bounds[each.name]} if 0 < bounds[each.name] < math.inf else {})
        for each in settings.options()
    ]


def _most(schema: dict[str, Any]) -> float:
    """Return the largest whole number that a JSON schema allows; infinity if it takes others."""
    if "enum" in schema or "const" in schema or schema.get("type") == "null":
        return 0
    if schema.get("type") == "integer":
        return schema.get("maximum", math.inf)
    members = schema.get("anyOf") or schema.get("prefixItems") or [schema.get("items")]
    return max(map(_most, members)) if all(members) else math.inf


def _option(option: "Option") -> dict[str, str]:
    kinds = option.types - {type(None)}
    unit = f" In {option.unit}." if option.unit else ""
    default = "" if option.default is None else f" Default: {option.format(option.default)}."
    return {
        "name": option.name,
        "kind": "switch" if kinds == {bool} and not option.words else "option",
        "form": "|".join(
            [*option.words, *(form for kind, form in _FORMS.items() if kind in kinds)]
        ),
        "help": f"{option.help}{unit}{default}",
    }
