"""The layouts of vector tables: where each keeps its column names, and how many rows it claims."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.io.flows.names import recognise
from napari_sparse.io.flows.quality import MEASURED
from napari_sparse.io.flows.text import Line, Table, is_row, split
from napari_sparse.io.flows.unnamed import guess_names
from napari_sparse.io.units import length_unit

_TECPLOT_NAMES = re.compile(
    r"\bVARIABLES\s*=(.*?)(?=\bZONE\b|\bDATASETAUXDATA\b|\Z)", re.IGNORECASE | re.DOTALL
)
_DAVIS = re.compile(r"#\s*DaVis.*?vector[a-z ]*?((?:[\s,;]+\d+)+)(.*)", re.IGNORECASE)
_NUMBER_FIRST = re.compile(r"[\s\"]*([-+.]?\d|-?nan\b)", re.IGNORECASE)
_MOST_HEADER_LINES = 500


@dataclass(frozen=True)
class Sheet:
    """Named columns of numbers, with the text that stood above them."""

    names: Sequence[str]
    column: Callable[[int], Array]
    header: str
    named: bool = True
    notes: Sequence[str] = ()


def read_sheet(lines: Sequence[Line], decimal: str | None) -> Sheet:
    """Return the columns of a table in any known layout."""
    if _tecplot_names(lines):
        return _tecplot(lines, decimal)
    table = Table.of(lines, decimal)
    header = "\n".join(table.header)
    if davis := _DAVIS.search(header):
        return _davis(table, header, davis)
    if size := re.search(r"GridSize.*?Width=(\d+)\D+Height=(\d+)", header, re.IGNORECASE):
        _check_count(len(table.rows), int(size[1]) * int(size[2]))
    names = _column_names(table)
    if not names:
        names, notes = guess_names(table)
        return Sheet(names, table.numbers, header, named=False, notes=notes)
    if table.width > len(names) and table.delimiter == ",":
        raise ValueError(
            f"The header names {len(names)} columns, but the rows have {table.width}. If commas "
            "are both decimal marks and delimiters, it is ambiguous: save it with semicolons."
        )

    def column(number: int) -> Array:
        if number >= table.width:
            if number in [at.number for role, at in recognise(names).items() if role in MEASURED]:
                return np.full(len(table.rows), np.nan)
            raise ValueError(f"The column {names[number]!r} has no values.")
        # DynamicStudio can spell its status out.
        if names[number].lower().startswith("status") and table.words(number)[0][:1].isalpha():
            return np.array([word.lower() != "valid" for word in table.words(number)], float)
        return table.numbers(number)

    return Sheet(names, column, header)


def announces_vectors(lines: Sequence[Line]) -> bool:
    """Tell from its first lines whether a file is a table of vectors, and not just any table."""
    if names := _tecplot_names(lines):
        return _are_vectors(names)
    try:
        table = Table.of(lines)
        if re.match(r"#\s*DaVis.*vector", lines[0][1], re.IGNORECASE) or _column_names(table):
            return True
        # Without names: one of the first two columns steps evenly while the other stands.
        steps = np.diff([table.numbers(0)[:4], table.numbers(1)[:4]])
    except ValueError:
        return False
    moving = steps[steps.any(1)]
    return table.width <= 6 and moving.shape == (1, 3) and np.allclose(moving, moving[0, 0], 0.05)


def _are_vectors(names: Sequence[str]) -> bool:
    found = recognise(names).keys()
    return len(found & {*"xyz"}) > 1 and len(found & {*"uvw", "dx", "dy"}) > 1


def _check_count(held: int, claimed: int, what: str = "vectors") -> None:
    if held < claimed:
        raise ValueError(
            f"The header claims {claimed:,} {what}, but the file holds {held:,}. "
            "It is truncated: copy or export it again."
        )


def _column_names(table: Table) -> list[str]:
    """Return the names from the lowest header line that has them, with a row of units if any."""
    below: list[str] = []
    for line in reversed(table.header):
        line = line.lstrip("#% ")
        for delimiter in dict.fromkeys([table.delimiter, "\t", ",", ";", None]):
            names = split(line, delimiter)
            if delimiter is None and '"' not in line:
                names = re.findall(r"(?:vector type|[^\s\[(]+)(?:\s*[\[(].*?[\])])*", line, re.I)
            if not _are_vectors(names):
                continue
            if damaged := [text for text in below if _NUMBER_FIRST.match(text)]:
                raise ValueError(f"The row {damaged[0][:60]!r} lacks cells. Mend or delete it.")
            units = split(below[-1], delimiter) if below else []
            if len(units) == len(names):
                return [f"{n} [{unit.strip('[]()')}]" for n, unit in zip(names, units, strict=True)]
            return names
        below.append(line)
    last = split(table.header[-1].lstrip("#% "), table.delimiter) if table.header else []
    if len(last) == table.width and all(last[1:]) and (table.delimiter or len(recognise(last)) > 1):
        raise ValueError(
            f"Its columns are {', '.join(last)[:200]}, but a table of vectors needs x, y, u and v. "
            "Rename them if that is what they hold."
        )
    return []


def _davis(table: Table, header: str, match: re.Match[str]) -> Sheet:
    """Read ``#DaVis 8 2D-vector 32 64 64 "position" "mm" ...``: window, grid size, units."""
    _check_count(len(table.rows), math.prod(map(int, re.findall(r"\d+", match[1])[1:])))
    if table.width < 4:
        raise ValueError(f"DaVis writes 4 or more columns, but there are {table.width}.")
    # A name or a unit may be empty, as in DaVis 7, so the units are not found by their place.
    *words, last = [""] + [word for text in match[2].split('"') if (word := text.strip(" \t,;"))]
    length = next(filter(length_unit, words), "")
    speed = last if "/" in last or length_unit(last) else ""
    planar = re.search(r"\b2[CD][ -]vector", header, re.IGNORECASE)
    flagged = table.width > 4 and np.isin(table.numbers(table.width - 1), (0, 1)).all()
    if planar:
        layout = "xyuv"
    else:
        # A w of nothing but zeros is no flag.
        flagged = flagged and table.width > 5 and table.numbers(table.width - 1).any()
        layout = {4: "xyuv", 5: "xyuvw"}.get(table.width - int(flagged), "xyzuvw")
    names = [f"{name} [{(length if name in 'xyz' else speed).strip('[]')}]" for name in layout]
    names += [""] * (table.width - len(names))
    if flagged and table.width > len(layout):
        names[-1] = "valid"
    notes = ["Its further columns have no names, and were left out."] * ("" in names)
    return Sheet(names, table.numbers, header, notes=notes)


def _tecplot_names(lines: Sequence[Line]) -> list[str]:
    top = [line for _, line in lines[:_MOST_HEADER_LINES] if not _NUMBER_FIRST.match(line)]
    listed = _TECPLOT_NAMES.search("\n".join(line for line in top if not line.startswith("#")))
    if not listed:
        return []
    # A spreadsheet doubles the quotes, and may add its own around them.
    text = re.sub('"+', '"', listed[1])
    names = re.findall(r'"([^",;\n]*[^",;\s][^"\n]*)"' if '"' in text else r"[^\s,;]+", text)
    return [name.strip() for name in names]


def _tecplot(lines: Sequence[Line], decimal: str | None) -> Sheet:
    """Read Tecplot's ordered zones, packed by point or by block. Several zones count as time."""
    names = _tecplot_names(lines)
    zones: list[tuple[list[str], list[Line]]] = [([], [])]
    for number, line in lines:
        if _NUMBER_FIRST.match(line):
            zones[-1][1].append((number, line))
        elif zones[-1][1] and re.match(r"\s*ZONE\b", line, re.IGNORECASE):
            zones.append(([line], []))
        else:
            zones[-1][0].append(line)
    blocks = [_zone("\n".join(text), rows, len(names), decimal) for text, rows in zones]
    values = np.concatenate(blocks)
    times = np.repeat(np.arange(len(blocks), dtype=float), [len(block) for block in blocks])
    columns = [*values.T, times]
    own = [f"_{name}" if name.lower() == "t" else name for name in names]
    return Sheet([*own, "t"], columns.__getitem__, "\n".join(zones[0][0]))


def _zone(header: str, rows: list[Line], width: int, decimal: str | None) -> Array:
    zone = re.split(r"\bZONE\b", header, flags=re.IGNORECASE)[-1].upper()
    if re.search(r"(ZONETYPE|F)\s*=\s*FE|CELLCENTERED|VARSHARELIST", zone):
        raise ValueError("Only ordered Tecplot zones with every variable at the nodes are read.")
    claimed = math.prod(int(size) for size in re.findall(r"\b[IJK]\s*=\s*(\d+)", zone))
    _check_count(len(rows), 1, "or more rows")
    first = rows[0][1]
    by_row = any(len(split(first, d)) >= width and is_row(first, d) for d in (";", None, ","))
    by_block = re.search(r"=\s*BLOCK", zone) or not (by_row or "POINT" in zone)
    if by_row and not by_block:
        table = Table.of(rows, decimal)
        _check_count(len(table.rows), claimed)
        if table.width != width:
            raise ValueError(f"The header names {width} columns, but the rows have {table.width}.")
        return np.column_stack([table.numbers(number) for number in range(width)])
    values = np.array(" ".join(line for _, line in rows).replace(",", " ").split(), float)
    _check_count(len(values), claimed * width, "numbers")
    return values.reshape(width, -1).T if by_block else values.reshape(-1, width)
