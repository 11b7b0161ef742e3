"""Read a table from a CSV file or a workbook, allowing for spreadsheets' delimiters, decimal marks and titles."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import NamedTuple

from pymc_rare.networks import workbook
from pymc_rare.networks.cells import cleaned, is_failed_formula, is_missing, is_numeric, number, truth
from pymc_rare.networks.delimited import DelimitedText
from pymc_rare.networks.rows import Row, Shape, row_error
from pymc_rare.networks.text import decode

Source = DelimitedText | workbook.Sheet
#: Cells by the numbers of their rows.
Column = dict[int, str]


class FoundHeader(NamedTuple):
    source: Source
    row: Row
    delimiter: str  #: Empty in a workbook.
    headings: list[str]


def heading(text: str) -> str:
    return re.sub(r"[\s_-]+", "_", text.lstrip("# ").casefold())


@dataclass(frozen=True)
class Header:
    """The columns that a table must have, each under one of its names."""

    columns: Mapping[str, Sequence[str]]  #: Their names go together by position, as from_bus does with to_bus.
    option: str  #: The argument that names its sheet.
    advice: str
    other: "Header | None" = None  #: Of a table that could be mistaken for this one.

    def renamed(self, headings: list[str]) -> list[str] | None:
        fitting = [names for names in zip(*self.columns.values(), strict=True) if set(names) <= set(headings)]
        if not fitting:  # Names that do not go together will do if nothing else could be meant.
            fitting = list(product(*([name for name in names if name in headings] for names in self.columns.values())))
            fitting = fitting if len(fitting) == 1 else []
        if len(fitting) > 1 and len(self.columns) > 1 and fitting[0] != tuple(self.columns):
            raise ValueError(f"The table has both the columns {fitting[0]} and {fitting[1]}. {self.advice}")
        keys = dict(zip(fitting[0], self.columns, strict=True)) if fitting else {}
        # Another column that is called like a key gives way.
        return [keys.get(h, f"{h}_" if h in self.columns else h) for h in headings] if keys else None

    def is_other(self, headings: list[str]) -> bool:
        return self.other is not None and self.other.renamed(headings) is not None

    def find(self, source: Source) -> FoundHeader | None:
        """Return the first row that has all the columns."""
        for row, delimiter in source.possible_headers():
            if headings := self.renamed([heading(cleaned(cell)) for cell in row.cells]):
                return FoundHeader(source, row, delimiter, headings)
        return None


def _sources(path: Path, encoding: str | None, sheet: str | None) -> list[Source]:
    if path.suffix.lower() not in workbook.SUFFIXES:
        return [DelimitedText(path.name, decode(path, encoding))]
    sheets = workbook.sheets(path)
    if sheet not in (None, *sheets):
        raise ValueError(f"{path.name} has no sheet {sheet!r}. Its sheets are {list(sheets)}.")
    return [own for name, own in sheets.items() if sheet in (None, name)]


def _first_row(sources: list[Source]) -> str:
    """Describe the first row that holds anything."""
    for source in sources:
        for row, _ in source.possible_headers():
            if "".join(row.cells).strip():
                return f"Row {row.number} is {','.join(row.cells)[:80]!r}."
    return "It is empty."


@dataclass
class Table:
    """Rows by their line in the file, each a mapping from lower-case headings to text."""

    name: str
    delimiter: str  #: Empty for a workbook, whose numbers have been written with a point.
    keys: Collection[str]  #: The headings of the columns that it must have.
    rows: dict[int, dict[str, str]]

    @classmethod
    def read(cls, path: Path, header: Header, encoding: str | None, sheet: str | None = None) -> "Table":
        """Read a CSV file, or the one sheet of a workbook that has this header."""
        sources = _sources(path, encoding, sheet)
        found = [own for source in sources if (own := header.find(source))]
        if len(found) > 1:  # A sheet of edges may have an id too.
            found = [own for own in found if not header.is_other(own.headings)] or found
        if len(found) > 1:
            names = " and ".join(own.source.name for own in found)
            raise ValueError(f"{names} all have this table's columns. Name one with {header.option}=.")
        if not found:
            wanted = " and ".join("/".join(names) for names in header.columns.values())
            raise ValueError(
                f"{path.name} has no header row with the columns {wanted}. {_first_row(sources)} {header.advice}"
            )
        [(source, row, delimiter, headings)] = found
        shape = Shape(len(headings), [headings.index(key) for key in header.columns])
        table = cls(source.name, delimiter, header.columns, {})
        table._fill(row, headings, source.rows_under(row.number, delimiter, shape))
        return table

    def error(self, row: int, problem: str) -> ValueError:
        return row_error(self.name, row, problem)

    def _fill(self, header: Row, headings: list[str], rows: list[Row]) -> None:
        if repeated := [h for h in headings if h and headings.count(h) > 1]:
            raise self.error(header.number, f"two columns are named {repeated[0]!r}. Rename one.")
        header_cells = list(map(cleaned, header.cells))
        for row in rows:
            cells = list(map(cleaned, row.cells))
            if any(cells[len(headings) :]):
                problem = f"it has {len(cells)} cells, but the header {len(headings)}. {self._fix_for_wide_row(row)}"
                raise self.error(row.number, problem)
            is_comment = cells[0].startswith("#") and not any(cells[1:]) and not is_failed_formula(cells[0])
            if any(cells) and not is_comment and cells != header_cells:
                self.rows[row.number] = {h: cell for h, cell in zip(headings, cells, strict=False) if h}
        if not self.rows:
            raise self.error(header.number, "the header has no rows under it.")

    def _fix_for_wide_row(self, row: Row) -> str:
        if not self.delimiter:
            return "Give each column a heading."
        if any("\n" in cell for cell in row.cells):
            return f"A quotation mark that opens on line {row.number} joins it to the next. Delete it if it is stray."
        return f"Quote any cell with {self.delimiter!r} in it."

    def values(self, text: Collection[str], decimal: str | None) -> dict[int, dict[str, str | float | bool]]:
        """Return the rows with numbers and truth values converted, and missing cells left out."""
        columns: dict[str, Column] = {}
        for row, entries in self.rows.items():
            for name, cell in entries.items():
                if is_failed_formula(cell) and (name in self.keys or name not in text):
                    raise self.error(row, f"{cell!r} in the column {name!r} is a formula that failed. Correct it.")
                if name not in text and not is_missing(cell):
                    columns.setdefault(name, {})[row] = cell
        converted: dict[str, Mapping[int, str | float | bool]] = {}
        numeric = {}
        for name, column in columns.items():
            if truths := self._truths(name, column):
                converted[name] = truths
            elif is_numeric([*column.values()]):
                numeric[name] = column
        decimal = self._decimal(numeric, decimal)
        converted |= {name: self._numbers(name, column, decimal) for name, column in numeric.items()}
        out: dict[int, dict[str, str | float | bool]] = {
            row: {name: cell for name, cell in entries.items() if cell and name not in converted}
            for row, entries in self.rows.items()
        }
        for name, values in converted.items():
            for row, value in values.items():
                out[row][name] = value
        return out

    def _truths(self, name: str, column: Column) -> dict[int, str | bool]:
        """Convert a column that holds truth values, among which 0 and 1 may be. Return nothing for any other."""
        truths = {row: value for row, cell in column.items() if (value := truth(cell)) is not None}
        if not truths:
            return {}
        truths |= {row: cell == "1" for row, cell in column.items() if cell in ("0", "1")}
        if others := [row for row in column if row not in truths]:
            if is_numeric([*column.values()]):  # Then the truth value is refused as no number.
                return {}
            problem = (
                f"{column[others[0]][:60]!r} stays text, but other cells of the column {name!r} were read as true or "
                f"false. Write TRUE or FALSE there, or pass text=[{name!r}] to keep that column as text."
            )
            warnings.warn(str(self.error(others[0], problem)), stacklevel=4)
        return {row: truths.get(row, cell) for row, cell in column.items()}

    def _numbers(self, name: str, column: Column, decimal: str) -> dict[int, float]:
        numbers = {}
        for row, cell in column.items():
            if not self.delimiter and "," in cell:
                raise self.error(row, f"{cell[:60]!r} is stored as text. Convert that cell to a number.")
            if (value := number(cell, decimal)) is None:
                raise self.error(
                    row,
                    f"{cell[:60]!r} in the column {name!r} is not a number with {decimal!r} as its decimal mark. "
                    f"Correct it, or pass decimal=, or text=[{name!r}] to keep that column as text.",
                )
            numbers[row] = value
        return numbers

    def _decimal(self, columns: Mapping[str, Column], given: str | None) -> str:
        """Return the decimal mark. Unless it is given, the cells that can be read only one way tell it."""
        if not self.delimiter:
            return "."
        if given:
            return given
        cells = sorted(entry for column in columns.values() for entry in column.items())
        readings = [(row, cell, number(cell, "."), number(cell, ",")) for row, cell in cells]
        points, commas = (sum(r[a] is not None and r[b] is None for r in readings) for a, b in ((2, 3), (3, 2)))
        if points or commas:
            return "." if points >= commas else ","
        for row, cell, with_point, with_comma in readings:
            if with_point != with_comma and (self.delimiter != "," or "," in cell):
                raise self.error(
                    row, f"{cell!r} could be {with_point} or {with_comma}. Pass decimal='.' or decimal=','."
                )
        return "."
