"""Text tables as programs and people save them: any encoding, delimiter and decimal mark."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.io.limits import check_memory

Line = tuple[int, str]

# The fewest columns of a vector table: x, y, u and v.
_LEAST_COLUMNS = 4
# A comma comes last because it may be the decimal mark; None stands for any white space.
DELIMITERS = (";", "\t", "|", None, ",")
# Python's strings for the lines and cells take about this many times the file's size.
_MEMORY_PER_BYTE = 12
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TYPOGRAPHY = str.maketrans("−–‘’“”", "--''\"\"", "\ufeff\u200b\x1a")
_NUMBER = re.compile(r"[-+]?(\d([\d.,']| \d{3})*|[.,]\d+)(?<!,)([ed][-+]?\d+)?", re.IGNORECASE)
_SPREADSHEET_ERROR = r"#(n/a|n/?v\b|[a-z/0]+[!?])"
_BLANK = re.compile(
    rf"|[-+]?(nan(\(ind\))?|inf(inity)?|1[.,]#\w+)|n/?a|null|none|--?|{_SPREADSHEET_ERROR}",
    re.IGNORECASE,
)
_COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})[#%]", re.IGNORECASE)
_SUMMARY = re.compile(r"(total|sum|mean|average|sd|min|max):?", re.IGNORECASE)
_TRUTHS = {"true": "1", "false": "0", "yes": "1", "no": "0"}


def read_lines(path: Path, limit: int = -1) -> list[Line]:
    """Return the numbered lines that hold anything, from the first `limit` bytes of a file."""
    if limit < 0:
        check_memory((path.stat().st_size, _MEMORY_PER_BYTE), np.uint8, "Split the table.")
    with path.open("rb") as file:
        text = _decode(file.read(limit))
    text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    if "\0" in text:
        raise ValueError("It is a binary file, not a table. Export it as text.")
    lines = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    return [(number, line) for number, line in lines if line.strip(' \t,;|"')]


def _decode(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    for start, encoding in (1, "utf-16-le"), (0, "utf-16-be"):
        if content[start:400:2].count(0) > len(content[:400]) / 3:
            return content.decode(encoding, "replace")
    try:
        return content.decode()
    except UnicodeDecodeError:
        # Of the characters that matter here, code pages differ in none but µ.
        return content.decode("latin-1")


def split(line: str, delimiter: str | None) -> list[str]:
    """Return the cells of a line, without their quotes and padding."""
    if '"' in line:
        line = line if delimiter else line.strip().replace("\t", " ")
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def is_row(line: str, delimiter: str | None, least: int = _LEAST_COLUMNS) -> bool:
    """Tell a row of numbers, some of which may be blank or words, from a line of a header."""
    cells = split(line, delimiter)
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    words = len(cells) - numbers - sum(bool(_BLANK.fullmatch(cell)) for cell in cells)
    enough = len(cells) >= least and numbers >= max(min(least, 2), words + 1)
    return enough and not _COMMENT.match(line)


def _resembles_row(line: str, delimiter: str | None, widths: Container[int]) -> bool:
    """Tell a line with as many cells as a row, of which at least half are numbers or NaN."""
    cells = split(line, delimiter)
    numbers = sum(bool(_NUMBER.fullmatch(cell)) or cell.lower() == "nan" for cell in cells)
    return len(cells) in widths and 2 * numbers >= len(cells) and not _COMMENT.match(line)


def _is_remark(line: str, delimiter: str | None, width: int) -> bool:
    """Tell a closing remark or a summary from a row, even from one that was cut short."""
    if any(map(_SUMMARY.fullmatch, split(line, delimiter)[:2])):
        return True
    rowlike = is_row(line, delimiter, 2) or _resembles_row(line, delimiter, [width])
    return not (rowlike or re.match(r"[\s\"]*[-+.\d]", line))


@dataclass(frozen=True)
class Table:
    """The rows of a table, and the lines above them."""

    header: list[str]
    rows: list[Line]
    delimiter: str | None
    decimal: str | None

    @classmethod
    def of(
        cls, lines: Sequence[Line], decimal: str | None = None, least: int = _LEAST_COLUMNS
    ) -> "Table":
        """Find where the rows of `least` or more numbers start and end, and their delimiter."""
        sample = [line for _, line in lines[:: len(lines) // 50 + 1]]
        votes = [
            Counter(len(split(line, each)) for line in sample if is_row(line, each, least))
            for each in DELIMITERS
        ]
        delimiter, widths = max(zip(DELIMITERS, votes, strict=True), key=lambda v: v[1].total())
        if not widths:
            raise ValueError("It holds no table of vectors: rows of x, y, u and v are needed.")
        start = next(
            index
            for index, (_, line) in enumerate(lines)
            if is_row(line, delimiter, least) and len(split(line, delimiter)) in widths
        )
        # A first row with a faulty cell must not pass for a title.
        while start and _resembles_row(lines[start - 1][1], delimiter, widths):
            start -= 1
        return cls.below(lines, start, delimiter, decimal)

    @classmethod
    def below(
        cls, lines: Sequence[Line], start: int, delimiter: str | None, decimal: str | None
    ) -> "Table":
        """Return the table whose first row is `lines[start]`."""
        rows = [row for row in lines[start:] if not _COMMENT.match(row[1])]
        while rows and _is_remark(rows[-1][1], delimiter, len(split(rows[0][1], delimiter))):
            rows.pop()
        return cls([line for _, line in lines[:start]], rows, delimiter, decimal)

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self._cells[0]) if self._plain is None else self._plain.shape[1]

    def words(self, column: int) -> list[str]:
        """Return a column as it is written."""
        return [cells[column] for cells in self._cells]

    def numbers(self, column: int) -> Array:
        """Return a column as numbers, with NaN for its blanks."""
        if self._plain is not None:
            return self._plain[:, column]
        cells = zip(self.rows, self.words(column), strict=True)
        return np.array([self._number(cell, number) for (number, _), cell in cells])

    @cached_property
    def _plain(self) -> Array | None:
        """The whole table, read the fast way, if it holds nothing but plain numbers."""
        if self.decimal == ",":
            return None
        try:
            rows = [line for _, line in self.rows]
            return np.loadtxt(rows, delimiter=self.delimiter, comments=None, ndmin=2)
        except ValueError:
            return None

    @cached_property
    def _cells(self) -> list[list[str]]:
        rows = [split(line, self.delimiter) for _, line in self.rows]
        width = max(
            max((i + 1 for i, cell in enumerate(cells) if cell), default=0) for cells in rows
        )
        usual = min(width, Counter(map(len, rows)).most_common(1)[0][0])
        for (number, line), cells in zip(self.rows, rows, strict=True):
            if len(cells) < usual or any(cells[usual:]):
                last = number == self.rows[-1][0] and len(cells) < usual
                cause = "The file is truncated" if last else "Mend or delete that line"
                if self.delimiter == "," and not last:
                    cause += "; if commas are also decimal marks, save it with semicolons"
                raise ValueError(
                    f"Line {number} has {len(cells)} cells where the others have {usual}: "
                    f"{line[:60]!r}. {cause}."
                )
        return [cells[:width] for cells in rows]

    @cached_property
    def _mark(self) -> str:
        return self.decimal or _decimal_mark(cell for cells in self._cells for cell in cells)

    def _number(self, cell: str, line: int) -> float:
        text = _TRUTHS.get(cell.lower(), cell.lower().removeprefix("'"))
        if _BLANK.fullmatch(text):
            return np.nan
        separator = "." if self._mark == "," else ","
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{separator}' ]\d{{3}})+([{self._mark}]\d*)?", text):
            text = re.sub(f"[{separator}' ]", "", text)
        if separator in text or not _NUMBER.fullmatch(text):
            raise ValueError(
                f"Line {line} has {cell[:30]!r} where a number with the decimal mark "
                f"{self._mark!r} belongs. Mend it, or leave the cell empty for a missing vector."
            )
        return float(text.replace(",", ".").replace("d", "e"))


def _decimal_mark(cells: Iterable[str]) -> str:
    """Return the mark that most numbers prove, as 0,5 does and 1,500 does not."""
    proofs: Counter[str] = Counter()
    doubtful = None
    for cell in cells:
        marks = re.findall("[.,]", cell)
        if not marks or not _NUMBER.fullmatch(cell):
            continue
        if not re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{marks[0]}]\d{{3}})+", cell):
            proofs[marks[-1]] += 1
        elif marks[0] == ",":
            doubtful = cell
    if doubtful and not proofs:
        raise ValueError(
            f"The comma in {doubtful!r} is ambiguous: it may mark decimals or thousands. "
            "Give the decimal mark, with decimal=',' or decimal='.' (--decimal)."
        )
    return max(".,", key=proofs.__getitem__)
