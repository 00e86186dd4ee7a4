"""Read a CSV of points as people and spreadsheets save it. What is ambiguous is refused, with its line."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from prioq_jax._names import unknown
from prioq_jax.files.literals import literal, number
from prioq_jax.files.study import blaming
from prioq_jax.files.text import read_text
from prioq_jax.framework import inspection
from prioq_jax.framework.model import Model
from prioq_jax.framework.parameters.addressing import Address, address
from prioq_jax.sweeping.headings import parameter_named

if TYPE_CHECKING:
    import pandas

Row = tuple[int, list[str]]  # a line's number, and its cells

_DELIMITERS = ",;\t|"
_ROWS_SEARCHED = 50
_MISSING = {"", "na", "n/a", "#n/a", "null"}
# 1,250 and 1.250: a decimal mark, or one between thousands.
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’\s])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def read_points(path: Path, cls: type[Model]) -> "pandas.DataFrame":
    """Parameters' columns under their own names, and the others as text."""
    import pandas

    with blaming(path):
        text = read_text(path)
        delimiter, skipped, header = _find_header(text, cls)
        rows = list(_body(itertools.islice(_rows(text, delimiter), skipped + 1, None), header, delimiter))
        if not rows:
            raise ValueError("there are no rows under the header")
        lines = [line for line, _ in rows]
        columns = _named_columns(cls, header, [cells for _, cells in rows])
        places = {name: address(cls, name) for name in columns if parameter_named(cls, name)}
        numeric = [name for name, place in places.items() if place.is_number or place.is_size]
        marks = _decimal_marks([cell for name in numeric for cell in columns[name]], delimiter)
        table: dict[str, Any] = dict(columns)
        for name, place in places.items():
            table[name] = _values(name, place, columns[name], lines, marks if name in numeric else None)
        _refuse_totals(table, numeric, lines[-1])
        return pandas.DataFrame(table)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that hold anything."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}; is a quote left open?") from None


def _find_header(text: str, cls: type[Model]) -> tuple[str, int, list[str]]:
    """The delimiter and the row that give the most parameters' names, and then the most rows that fit."""
    candidates = []
    head = text[: 2**16]
    for delimiter in _DELIMITERS:
        rows = [cells for _, cells in itertools.islice(_rows(head, delimiter), _ROWS_SEARCHED)]
        for index, cells in enumerate(rows):
            named = sum(parameter_named(cls, cell.lstrip("# ")) is not None for cell in cells)
            fitting = sum(len(row) == len(cells) for row in rows[index:])
            candidates.append(((named, fitting, len(cells)), delimiter, index, cells))
    if not candidates:
        raise ValueError("the file is empty")
    (named, *_), delimiter, index, cells = max(candidates, key=lambda candidate: candidate[0])
    if not named:
        first = re.split(f"[{_DELIMITERS}]", head.strip().partition("\n")[0])[0][:40]
        raise ValueError(
            f"no row names a parameter in a cell of its own: {unknown('name', first, inspection.parameters(cls))}"
        )
    return delimiter, index, [cell.lstrip("# ") if parameter_named(cls, cell.lstrip("# ")) else cell for cell in cells]


def _body(rows: Iterator[Row], header: list[str], delimiter: str) -> Iterator[Row]:
    width = max(index for index, cell in enumerate(header) if cell) + 1
    for line, cells in rows:
        is_comment = cells[0].startswith("#") and (len(cells) != len(header) or not any(cells[1:]))
        if cells == header or (is_comment and cells[0].lower() not in _MISSING):
            continue
        if len(cells) < width or any(cells[len(header) :]):
            is_split = delimiter == "," and len(cells) > width
            advice = "with decimal commas, separate the cells by semicolons" if is_split else "mend or remove that line"
            raise ValueError(f"line {line} has {len(cells)} cells, and the header has {width}; {advice}")
        yield line, (cells + [""] * len(header))[: len(header)]


def _named_columns(cls: type[Model], header: list[str], rows: list[list[str]]) -> dict[str, tuple[str, ...]]:
    columns = {}
    for index, (heading, cells) in enumerate(zip(header, zip(*rows, strict=True), strict=True)):
        name = parameter_named(cls, heading) or heading or f"column_{index + 1}"
        if name in columns:
            raise ValueError(f"two columns are called {name!r}; rename or remove one")
        if heading or any(cells):
            columns[name] = cells
    return columns


def _refuse_totals(table: dict[str, Any], numeric: list[str], line: int) -> None:
    is_named_so = any(_TOTAL.fullmatch(str(cells[-1])) for cells in table.values())
    if is_named_so and any(np.isclose(table[name][:-1].sum(), table[name][-1]) for name in numeric):
        raise ValueError(f"line {line} looks like a row of totals, not a point; remove it, or give it another label")


def _decimal_marks(cells: list[str], delimiter: str) -> set[str]:
    """The marks that this file is seen to use for decimals. Between commas, the point is one unless shown otherwise."""
    clear = (cell for cell in set(cells) if not _COULD_BE_THOUSANDS.fullmatch(cell))
    marks = {found[0] for cell in clear if len(found := re.findall("[.,]", _ungrouped(cell))) == 1}
    return marks | {"."} if delimiter == "," and "," not in marks else marks


def _ungrouped(cell: str) -> str:
    """Without the separators between thousands, where they can be nothing else.

    >>> _ungrouped("1.200,5"), _ungrouped("1,000,000"), _ungrouped("12 000"), _ungrouped("1,250")
    ('1200,5', '1000000', '12000', '1,250')
    """
    grouped = _GROUPED.fullmatch(cell)
    return cell.replace(grouped[1], "") if grouped and not _COULD_BE_THOUSANDS.fullmatch(cell) else cell


def _values(name: str, place: Address, cells: tuple[str, ...], lines: list[int], marks: set[str] | None) -> np.ndarray:
    read: dict[str, Any] = {}
    values = np.empty(len(cells), object if marks is None else float)
    for index, cell in enumerate(cells):
        if cell not in read:
            try:
                read[cell] = literal(place, cell) if marks is None else _number(cell, marks)
            except ValueError as error:
                raise ValueError(f"line {lines[index]}, column {name}: {error}") from None
        values[index] = read[cell]
    return values


def _number(cell: str, marks: set[str]) -> float:
    """An empty cell is NaN, which marks its point invalid."""
    if cell.lower() in _MISSING:
        return math.nan
    if (unclear := _COULD_BE_THOUSANDS.fullmatch(cell)) and marks != {unclear[1]}:
        whole = cell.replace(unclear[1], "")
        fraction = cell.replace(",", ".")
        raise ValueError(f"{cell!r} could be {whole} or {float(fraction):g}; write {whole} or {cell}0")
    if (value := number(_ungrouped(cell).replace(",", "."))) is None:
        raise ValueError(f"{cell!r} is not a number; write the number alone, with no unit or remark")
    return value
