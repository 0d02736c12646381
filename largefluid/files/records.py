"""A small table with a header row, such as the cases of a sweep."""

import math
import re
from typing import TypeAlias

from ..errors import InputError
from .cells import Rows, complaint, number
from .labels import name
from .table import Table, body_width, filled, one_column, separated
from .text import PathLike, blaming, decode, notify, read_bytes

Value: TypeAlias = int | float | bool | str

_TRUTH = {"true": True, "false": False}


def read_records(path: PathLike) -> list[dict[str, Value]]:
    """One dictionary for each row of a CSV or TSV file, keyed by the titles in its header row.

    A column holds numbers (whole ones as int), truth values or text. An empty cell, or text in a
    column of numbers, is an error.
    """
    with blaming(path):
        rows = Rows.of(decode(read_bytes(path), path))
        table = _table(one_column(rows) or separated(rows))
        body = table.body
        columns: dict[str, list[str]] = {}
        for j, title in enumerate(map(name, table.titles() or [])):
            if title in columns:
                raise InputError(f"Several columns are called {title!r}. Keep one of them.")
            if title:
                columns[title] = body.column(j)
            elif j > 0 and any(body.column(j)):  # pandas and R put an untitled index first
                raise InputError(f"Column {j + 1} has no title. Name it, or remove it.")
        numeric = [cells for cells in columns.values() if number(cells[0]) is not None]
        values = [_values(body, cells) for cells in columns.values()]
        body.check_marks([cell for row in zip(*numeric, strict=True) for cell in row], len(numeric))
    for notice in rows.notices:
        notify(path, notice)
    return [dict(zip(columns, row, strict=True)) for row in zip(*values, strict=True)]


def _table(rows: Rows) -> Table:
    """The header is the first line as wide as the rows, or in a single column the last word."""
    width = min(filled(rows.cells(k)) for k in range(len(rows))[-2:])
    start = next(k for k in range(len(rows)) if filled(rows.cells(k)) >= width)
    if width == 1 and number(rows.lines[-1]) is not None:
        while start + 1 < len(rows) and " " in rows.lines[start].strip():
            start += 1
    header = rows.cells(start)
    if any(number(cell) is not None for cell in header):
        raise rows.error(start, "has numbers, but no header row above it names all its columns.")
    body = rows.after(start + 1)
    if not body.lines:
        raise rows.error(start, "is a header with no rows below it.")
    width = body_width(body)
    if filled(header) > width:
        raise body.error(0, f"has no value for {header[width]!r}.")
    table = Table(body, width, header, rows)
    table.check_titled()
    return table


def _values(body: Rows, cells: list[str]) -> list[Value]:
    if "" in cells:
        raise body.error(cells.index(""), "has an empty cell. Fill it in, or delete the row.")
    if all(cell.lower() in _TRUTH for cell in cells):
        return [_TRUTH[cell.lower()] for cell in cells]
    numbers = [number(cell) for cell in cells]
    grouped = any("thousands" in complaint(cell) for cell in cells)
    if not grouped and all(value is None for value in numbers):
        return [name(cell) for cell in cells]
    values: list[Value] = []
    for k, (cell, value) in enumerate(zip(cells, numbers, strict=True)):
        if value is None or math.isnan(value):
            raise body.error(k, complaint(cell))
        # A spreadsheet may write 10 as 10.0 or 1.00E+01, and a count must stay usable as one.
        if re.fullmatch(r"[-+]?\d{1,300}", cell):
            values.append(int(cell))
        else:
            values.append(int(value) if value.is_integer() and abs(value) < 2**53 else value)
    return values
