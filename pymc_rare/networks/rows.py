"""The rows of a table, as a CSV file and a sheet of a workbook both give them."""

from typing import NamedTuple

#: A header is looked for in so many rows.
HEADER_ROWS = 100


class Row(NamedTuple):
    number: int  #: Counted from 1.
    cells: list[str]


class Shape(NamedTuple):
    """What a header says of the rows under it."""

    width: int
    keys: list[int]  #: The columns that every row must fill: an edge's ends, or a node's id.


def row_error(table: str, row: int, problem: str) -> ValueError:
    return ValueError(f"{table}, row {row}: {problem}")
