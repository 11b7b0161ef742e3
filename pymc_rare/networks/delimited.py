"""Split the text of a CSV file into rows of cells, without letting a stray quotation mark swallow any.

The standard library's reader will not do. It limits the length of a cell by a global setting, and does not tell where
a quotation mark opened.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from pymc_rare.networks.rows import HEADER_ROWS, Row, Shape, row_error

DELIMITERS = ",;\t|"
#: The characters of a row that are searched for headings.
HEADER_LENGTH = 100_000
#: A line of a cell with so many signs of being a row is refused. One with fewer gives a warning.
SURE = 2


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """Match a cell and what ends it. Inside quotation marks, two of them stand for one."""
    stop = re.escape(delimiter) + r"\n"
    return re.compile(rf' *(?:"(?P<quoted>[^"]*(?:""[^"]*)*)"(?!"))?(?P<plain>[^{stop}]*)(?P<end>[{stop}]|\Z)')


def _is_spaced(line: str, delimiter: str) -> bool:
    """Tell whether a space follows a delimiter before the first quotation mark of a line."""
    return f"{delimiter} " in line.partition('"')[0]


@dataclass(frozen=True)
class DelimitedText:
    """The text of a CSV file. Its rows are numbered by the line on which they start."""

    name: str
    text: str

    def possible_headers(self) -> Iterator[tuple[Row, str]]:
        """Yield each of the first rows as each delimiter would split it, with that delimiter."""
        start = 0
        for number, line in enumerate(self.text.split("\n", HEADER_ROWS)[:HEADER_ROWS], 1):
            text = self.text[start : start + HEADER_LENGTH]
            start += len(line) + 1
            for delimiter in DELIMITERS:
                # A header with a stray quotation mark must be found too, so that reading it names that fault.
                row = Row(number, line[:HEADER_LENGTH].replace('"', "").split(delimiter))
                with suppress(ValueError, StopIteration):
                    row = next(self._split(text, number, delimiter))
                yield row, delimiter

    def rows_under(self, header: int, delimiter: str, shape: Shape) -> list[Row]:
        """Return the rows below a header."""
        text = self.text.split("\n", header - 1)[-1]
        rows = list(self._split(text, header, delimiter))
        is_spaced = any(_is_spaced(line, delimiter) for line in text.split("\n", 2)[:2])
        names = {row.cells[i].strip() for row in rows for i in shape.keys if i < len(row.cells)}
        for row in rows:
            for column, cell in enumerate(row.cells):
                if "\n" in cell:
                    # A stray quotation mark in the header hides how many columns there are.
                    width = len(cell) + shape.width if row.number == header else shape.width
                    look = _LookOfRows(delimiter, is_spaced, Shape(width, shape.keys), names)
                    self._check_lines_of_cell(row, column, look)
        return rows[1:]

    def _split(self, text: str, line: int, delimiter: str) -> Iterator[Row]:
        """Yield the rows of a text that starts on this line."""
        row = Row(line, [])
        for cell in _cell_pattern(delimiter).finditer(text):
            quoted = cell["quoted"] or ""
            is_never_closed = cell["quoted"] is None and cell["plain"].startswith('"')
            # If text follows the second mark, that one opens another cell.
            is_closed_by_another = bool(cell["plain"].strip()) and ("\n" in quoted or delimiter in quoted)
            if is_never_closed or is_closed_by_another:
                raise row_error(
                    self.name,
                    row.number,
                    f"a quotation mark is not closed. It opens on line {line}, at {cell[0].strip()[:30]!r}. Close it "
                    "at the end of its cell, or delete it.",
                )
            row.cells.append(quoted.replace('""', '"') + cell["plain"])
            line += quoted.count("\n")
            if cell["end"] == delimiter:
                continue
            yield row
            if not cell["end"]:
                return
            line += 1
            row = Row(line, [])

    def _check_lines_of_cell(self, row: Row, column: int, look: "_LookOfRows") -> None:
        """Refuse a cell of several lines that holds rows, and warn of one that may."""
        lines = row.cells[column].split("\n")
        signs = look.signs(lines, column)
        if not any(signs):
            return
        opening = row.number + sum(cell.count("\n") for cell in row.cells[:column])
        worst = signs.index(max(signs))
        error = row_error(
            self.name,
            row.number,
            f"the quotation mark that opens on line {opening} joins {len(lines)} lines in one cell, but "
            f"{lines[worst][:60]!r} looks like a row of its own. If it is one, delete the stray quotation marks. If it "
            "is part of a note, take the line breaks out of that note.",
        )
        if signs[worst] >= SURE or any(row.cells[look.shape.width :]):
            raise error
        warnings.warn(f"{error} It was read as a note.", stacklevel=5)


@dataclass(frozen=True)
class _LookOfRows:
    """What tells rows between two stray quotation marks from the lines of a note. Both are valid CSV."""

    delimiter: str
    is_spaced: bool  #: Whether the table has a space after its delimiters, as prose has.
    shape: Shape
    names: set[str]  #: All that the key columns hold.

    def signs(self, lines: Sequence[str], column: int) -> list[int]:
        """Count, for each line of a cell in this column, the signs that it is a row."""
        if column in self.shape.keys:  # The name of a node is no note.
            return [SURE * (self.delimiter in line) for line in lines]
        first = self._signs(lines[0], column, self.shape.width)
        middle = [self._signs(line, 0, self.shape.width) for line in lines[1:-1]]
        return [first, *middle, self._signs(lines[-1], 0, column + 1)]

    def _signs(self, line: str, start: int, stop: int) -> int:
        """Count them for a line that, as a row, would fill the columns from ``start`` up to ``stop``."""
        cells = line.split(self.delimiter)
        by_column = {column: cell.strip() for column, cell in enumerate(cells, start)}
        is_too_wide = any(cell for column, cell in by_column.items() if column >= self.shape.width)
        if len(cells) < 2 or is_too_wide or max(self.shape.keys) not in by_column:
            return 0
        fills_its_columns = start + len(cells) >= stop
        is_spaced_like_rows = self.is_spaced or not all(cell.startswith(" ") for cell in cells[1:] if cell)
        has_known_names = all(by_column.get(key) in self.names for key in self.shape.keys)
        return fills_its_columns + is_spaced_like_rows + has_known_names
