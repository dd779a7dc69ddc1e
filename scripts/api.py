"""Write docs/api.md from the signatures and docstrings of the public names."""

import inspect
import re
from pathlib import Path

import napari_sparse as ns

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
HEADER = """# API

`import napari_sparse as ns`. The names on this page are the public API; everything else may change.
A command's flags and a recipe's keys have the names of these options. `make docs` writes this page
from the docstrings.
"""


def heading(name, member):
    """Return the name with its positional arguments; the docstring lists the others."""
    parameters = inspect.signature(member).parameters.values()
    positional = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
    more = ["*, …"] if len(positional) < len(parameters) else []
    return f"{name}({', '.join([*positional, *more])})"


def markdown(docstring):
    """Turn NumPy-style sections into bold titles and their entries into lists."""
    intro, *sections = re.split(r"\n(\w[\w ]*)\n-{3,}\n", docstring.replace("``", "`"))
    parts = [intro.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        entries = re.findall(r"^(\S.*)\n((?:(?: +.*)?(?:\n|$))*)", body + "\n", re.MULTILINE)
        if title in ("Parameters", "Attributes", "Returns", "Raises", "Warns"):
            lines = []
            for term, text in entries:
                name, _, kind = term.partition(" : ")
                lines.append(f"- `{name}`{f' ({kind})' if kind else ''}: {' '.join(text.split())}")
            body = "\n".join(lines)
        parts.append(f"**{title}**\n\n{body.strip()}")
    return "\n\n".join(parts)


def entries(prefix, module):
    """Yield a section for each public name of a module, and of its public submodules."""
    for name in sorted(module.__all__, key=lambda name: inspect.ismodule(getattr(module, name))):
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from entries(f"{prefix}.{name}", member)
        else:
            title = heading(f"{prefix}.{name}", member)
            yield f"## `{title}`\n\n{markdown(inspect.getdoc(member))}\n"


def page():
    """Return the text of the page."""
    return "\n".join([HEADER, *entries("ns", ns)])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
