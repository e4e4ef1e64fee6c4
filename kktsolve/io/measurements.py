"""Reading measurements from CSV files as people and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from kktsolve.errors import ProblemError
from kktsolve.problem.inference.observations import Observations
from kktsolve.runtime.parallel import Comm, on_root

_SYNONYMS = {"time": "t", "values": "value", "w": "weight", "weights": "weight", "scenarios": "scenario"}
_DELIMITERS = ",;\t| "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = re.compile(r"#.*|n/?a|[+-]?(nan|inf)|null|none|missing", re.IGNORECASE)
_NO_UNIT = re.compile(r"[(\[]?[-–—%°/]*[)\]]?|[(\[]1[)\]]")

Row = tuple[int, list[str]]


def read_observations(
    path: str | PathLike[str], *, of: Any = None, decimal: str | None = None, comm: Comm = MPI.COMM_WORLD
) -> Observations:
    """Return the ``Observations`` in a table.

    Parameters
    ----------
    path
        A file with the columns x[, y[, z]], optionally t, weight and scenario, and one value for each component.
        Columns whose names start with ``value`` hold the values; if there are none, all other columns do.
    of
        As for ``Observations``.
    decimal
        ``"."`` or ``","``, for a file that leaves it open.
    comm
        The ranks that get the data. The first one reads the file.

    Examples
    --------
    >>> np.savetxt("probes.csv", [[0.2, 0.5, 1.3]], delimiter=",", header="x,y,value", comments="")
    >>> kkt.read_observations("probes.csv").values.tolist()
    [[1.3]]
    """
    if decimal not in (None, ".", ","):
        raise ProblemError("decimal must be '.' or ','.")
    return Observations(**on_root(comm, lambda: _parse(Path(path), decimal)), of=of)


def _decoded(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ProblemError(f"Cannot read {path}: {error.strerror}.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ProblemError(f"{path} is a spreadsheet workbook. Save it as CSV.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:40]:
        encoding = "utf-16-be" if raw[:40:2].count(0) > raw[1:40:2].count(0) else "utf-16-le"
    # Numbers are ASCII in every legacy code page, so other bytes can only be in titles and units.
    text = unicodedata.normalize("NFKC", raw.decode(encoding, errors="replace"))
    return text.translate({0x2212: "-", 0xFEFF: "", 0x200B: "", 0x1A: ""})


def _name(cell: str) -> str:
    name = re.sub(r"\s*[(\[].*", "", cell).strip(" #'\"").lower()
    return _SYNONYMS.get(name, name)


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's error values, such as #N/A, start like comments but mark missing data."""
    return cells[0].startswith("#") and (cells[0][1:2] in ("", " ") or not any(cells[1:]))


def _table(path: Path) -> tuple[list[str], list[Row], str]:
    """Return the header, the numbered rows below it that are not empty, and the delimiter."""
    lines = _decoded(path).splitlines()
    for start, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            header = [
                _name(cell)
                for cell in next(csv.reader([line.lstrip("# ")], delimiter=delimiter, skipinitialspace=True), [])
            ]
            is_prose = delimiter == " " and not {"y", "t", "value"} & set(header)
            if "x" in header and len(header) > 1 and not is_prose:
                reader = csv.reader(lines[start + 1 :], delimiter=delimiter, skipinitialspace=True)
                rows = [(start + 1 + reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
                return (
                    header,
                    [(n, cells) for n, cells in rows if any(cells) and not _is_comment(cells)],
                    delimiter,
                )
    raise ProblemError(f"{path} has no header row that names its columns, such as: x,y,value")


def _check_decimal_mark(path: Path, cells: list[tuple[int, str]], decimal: str | None, delimiter: str) -> None:
    """Refuse a file in which a point or a comma could be grouping thousands."""
    using = {mark: [(number, cell) for number, cell in cells if mark in cell] for mark in ".,"}
    if decimal is None:
        sure = [mark for mark in ".," if any(not _GROUPED.fullmatch(cell) for _, cell in using[mark])]
        if not sure and (using[","] or (using["."] and delimiter == ";")):
            number, cell = (using[","] or using["."])[0]
            raise ProblemError(
                f"In row {number} of {path}, {cell} may have decimals or thousands. Pass decimal='.' or ','."
            )
        decimal = sure[0] if sure else "."
    for number, cell in using["," if decimal == "." else "."]:
        raise ProblemError(
            f"Row {number} of {path} has {cell}, but the file's decimal mark is '{decimal}'. "
            "Use one decimal mark, and no thousands separators."
        )


def _holds_units(cells: list[str]) -> bool:
    """Words for missing data are no units, and nor is anything that starts like a number, but for 1 as in 1/s."""
    entries = [cell for cell in cells if cell]
    is_data = [
        bool(_NUMBER.match(cell) and not re.match(r"1(/|$)", cell)) or bool(_MISSING.fullmatch(cell))
        for cell in entries
    ]
    is_named = any(re.search(r"[^\W\d]", cell) for cell in entries) or all(map(_NO_UNIT.fullmatch, entries))
    return not any(is_data) and is_named and not _NUMBER.fullmatch(cells[0])


def _whole_number(row: list[str], column: int) -> float:
    """Anything else is refused only by a problem that has scenarios."""
    found = re.fullmatch(r"(\d+)([.,]0*)?", row[column] if column < len(row) else "")
    return float(found[1]) if found else np.nan


def _parse(path: Path, decimal: str | None) -> dict[str, Any]:
    header, rows, delimiter = _table(path)
    rows = rows[1:] if rows and _holds_units(rows[0][1]) else rows
    filled = {header[index] for _, row in rows for index, cell in enumerate(row[: len(header)]) if cell}
    # An empty coordinate before a filled one, or an empty value, is still an error below.
    named = [
        name for name in header if name in filled or name == "x" or name.startswith("value") or (name and not rows)
    ]
    coordinates, extras = [name for name in "xyz" if name in named], [name for name in ("t", "weight") if name in named]
    values = [name for name in named if name.startswith("value")] or [
        n for n in named if n not in [*coordinates, *extras, "scenario"]
    ]
    if len(set(named)) < len(named) or not values or coordinates != list("xyz"[: len(coordinates)]):
        raise ProblemError(f"{path} needs distinct columns x[, y[, z]] and a value, but has: {', '.join(named)}.")
    if not rows:
        raise ProblemError(f"{path} has no measurements below its header.")

    columns = coordinates + values + extras
    cells = []
    for number, row in rows:
        if any(cell for index, cell in enumerate(row) if index >= len(header) or (index and not header[index])):
            hint = " With decimal commas, separate the columns by semicolons." * (delimiter == ",")
            raise ProblemError(f"Row {number} of {path} has more entries than the header has names.{hint}")
        for name in columns:
            cell = row[header.index(name)] if header.index(name) < len(row) else ""
            if not _NUMBER.fullmatch(cell):
                fault = f"has {cell!r}, which is not a plain number," if cell else "is missing its entry"
                raise ProblemError(f"Row {number} of {path} {fault} in the column '{name}'.")
            cells.append((number, cell))
    _check_decimal_mark(path, cells, decimal, delimiter)
    numbers = np.reshape(
        [float(cell.lower().translate(str.maketrans(",d", ".e"))) for _, cell in cells], (len(rows), -1)
    )
    table = dict(zip(columns, numbers.T, strict=True))
    return {
        "points": np.column_stack([table[name] for name in coordinates]),
        "values": np.column_stack([table[name] for name in values]),
        "times": table.get("t"),
        "weights": table.get("weight"),
        "scenario": [_whole_number(row, header.index("scenario")) for _, row in rows] if "scenario" in named else None,
        "labels": [f"row {number} of {path}" for number, _ in rows],
    }
