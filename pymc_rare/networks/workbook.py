"""The sheets of an .xlsx workbook, as rows of text."""

import posixpath
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from pymc_rare.extras import need
from pymc_rare.networks.rows import HEADER_ROWS, Row, Shape, row_error
from pymc_rare.networks.text import check_size

SUFFIXES = ".xlsx", ".xlsm"
#: The most cells of a workbook, with the empty ones between them.
MOST_CELLS = 5_000_000
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref\s*=\s*["']([^"']+)""")


@dataclass(frozen=True)
class Merged:
    """Cells that show one value: the numbers of their rows, from 1, and their columns, from 0."""

    rows: range
    columns: range


@dataclass(frozen=True)
class Sheet:
    name: str
    rows: list[Row]
    merged: list[Merged]

    def possible_headers(self) -> Iterator[tuple[Row, str]]:
        """Yield each of the first rows, with an empty text in place of a delimiter."""
        return ((row, "") for row in self.rows[:HEADER_ROWS])

    def rows_under(self, header: int, delimiter: str, shape: Shape) -> list[Row]:
        """Return the rows below a header, with the value of merged cells in each of them.

        A row with nothing of its own stays empty. It only makes the row above taller, and is no second edge. One that
        has only its ends from above may be either, which gives a warning.
        """
        rows = {
            number: cells + [""] * (shape.width - len(cells))
            for number, cells in self.rows[header:]
            if any(cell.strip() for cell in cells)
        }
        lacking = [number for number, cells in rows.items() if not any(cells[key].strip() for key in shape.keys)]
        for block in self.merged:
            columns = range(block.columns.start, min(block.columns.stop, shape.width))
            if block.rows.start not in rows or not columns:
                continue
            if any(key in columns for key in shape.keys):  # A title across the table must not become both ends.
                columns = columns[:1]
            value = rows[block.rows.start][columns.start]
            for number in range(block.rows.start, min(block.rows.stop, len(self.rows) + 1)):
                if number in rows:
                    rows[number][columns.start : columns.stop] = [value] * len(columns)
        copies = [number for number in lacking if all(rows[number][key].strip() for key in shape.keys)]
        if copies and len(shape.keys) > 1:
            problem = (
                "both its ends are merged with those above, so it was read as a parallel edge, which makes the network "
                "safer. If it is one, unmerge the ends and fill them in. If it only goes on with the row above, move "
                "its cells there."
            )
            warnings.warn(str(row_error(self.name, copies[0], problem)), stacklevel=4)
        return [Row(number, cells) for number, cells in rows.items()]


def _cells(path: Path, as_values: bool) -> dict[str, list[tuple[Any, ...]]]:
    book, count = need("openpyxl", "excel").load_workbook(path, read_only=True, data_only=as_values), 0
    found: dict[str, list[tuple[Any, ...]]] = {}
    try:
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record the wrong extent.
            rows = found.setdefault(sheet.title, [])
            for row in sheet.iter_rows(values_only=True):
                if (count := count + len(row)) > MOST_CELLS:
                    raise OverflowError(f"it has more than {MOST_CELLS:,} cells")
                rows.append(row)
    finally:
        book.close()
    return found


def _linked_parts(archive: zipfile.ZipFile, part: str) -> dict[str, tuple[str, str]]:
    """Return the type and the path of each part of a workbook's archive that this part links to, by the link's id."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    found = {}
    for link in links:
        target = posixpath.normpath(posixpath.join(folder, link.attrib["Target"]))
        found[link.attrib["Id"]] = link.attrib["Type"], target.lstrip("/")
    return found


def _block(reference: bytes) -> Merged:
    left, top, right, bottom = need("openpyxl.utils", "excel").range_boundaries(reference.decode())
    return Merged(range(top, bottom + 1), range(left - 1, right))


def _merged(path: Path) -> dict[str, list[Merged]]:
    """Return the merged cells of each sheet. openpyxl tells them only if it holds the whole workbook in memory."""
    found = {}
    with zipfile.ZipFile(path) as archive:
        [book] = [part for kind, part in _linked_parts(archive, "").values() if kind.endswith("/officeDocument")]
        parts = _linked_parts(archive, book)
        for sheet in ElementTree.fromstring(archive.read(book)).iterfind("{*}sheets/{*}sheet"):
            link = next((value for key, value in sheet.attrib.items() if key.endswith("}id")), "")
            if link in parts:
                _, part = parts[link]
                found[sheet.attrib["name"]] = list(map(_block, _MERGED.findall(archive.read(part))))
    return found


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return " ".join(str(value).splitlines())


def sheets(path: Path) -> dict[str, Sheet]:
    need("openpyxl", "excel")
    check_size(path)
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(part.file_size for part in archive.infolist()))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and the like.
            values, formulas = _cells(path, True), _cells(path, False)
        merged = _merged(path)
    except Exception as error:
        raise ValueError(
            f"{path.name} is not a readable workbook: {error}. Save it anew as .xlsx or as CSV."
        ) from error
    for name, rows in formulas.items():
        # One formula may come to an empty text. If none has a value, a script wrote them and nothing computed them.
        saved = [
            x for own, row in zip(values[name], rows, strict=True) for x, y in zip(own, row, strict=True) if x != y
        ]
        if saved and all(x is None for x in saved):
            raise ValueError(f"{path.name}, sheet {name!r}, has formulas without values. Open it, and save it again.")
    found = {}
    for name, rows in values.items():
        texts = [Row(number, list(map(_text, cells))) for number, cells in enumerate(rows, 1)]
        found[name] = Sheet(f"{path.name}, sheet {name!r}", texts, merged[name])
    return found
