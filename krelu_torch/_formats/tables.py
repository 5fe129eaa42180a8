"""A CSV of a label and pixels in each row, as ERAN has it and as people save it."""

from __future__ import annotations

import csv
import math

import numpy as np

from .files import FormatError, PathLike, read_text

_LABEL_NAMES = ("label", "labels", "class", "target", "y", "digit")


def read_csv(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Pixels ``[images, pixels]`` and labels."""
    lines = read_text(path).split("\n")
    sample = [line for line in lines if line.strip()][-20:]
    # A comma is a decimal mark wherever another separator is in use.
    separator = next(
        (s for s in ";\t|," if 2 * sum(s in line for line in sample) > len(sample)), " "
    )
    rows: list[list[float]] = []
    names: list[str] = []
    for number, line in enumerate(lines, 1):
        cells = _cells(line, separator)
        if not cells or (rows and cells == names):
            continue
        values = [_number(cell, separator) for cell in cells]
        if rows and line.startswith("# "):
            continue
        if not rows and _is_heading(values):
            names = cells
            continue
        if None in values:
            column = values.index(None)
            raise FormatError(
                path,
                f"column {column + 1} holds {cells[column][:30]!r}, which is not a number",
                number,
            )
        if rows and len(values) != len(rows[0]):
            cause = f"this row has {len(values)} values, but the first has {len(rows[0])}"
            raise FormatError(path, cause + "; is the file truncated?", number)
        rows.append(values)  # type: ignore[arg-type]
    if not rows:
        raise FormatError(
            path, "no row of numbers was found; each needs a label, and then the pixels"
        )
    table = np.array(rows)
    names = [name.lower().lstrip("# ") for name in names] if len(names) == table.shape[1] else []
    label = next((column for column, name in enumerate(names) if name in _LABEL_NAMES), None)
    # pandas and R write the row numbers first, under no name.
    skipped = int(bool(names) and names[0] in ("", "id", "index", "unnamed: 0"))
    label = skipped if label is None else label
    if (table[:, label] != table[:, label].round()).any():
        raise FormatError(
            path, f'column {label + 1} is not whole labels; put them first, or head them "label"'
        )
    return np.delete(table, [*range(skipped), label], 1), table[:, label].astype(np.int64)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = line.split()
    elif '"' in line:
        cells = next(
            csv.reader([line.replace("\0", "")], delimiter=separator, skipinitialspace=True), []
        )
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str, separator: str) -> float | None:
    cell = cell.replace("\N{MINUS SIGN}", "-").lstrip("'")
    try:
        value = float(cell if separator == "," else cell.replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _is_heading(values: list[float | None]) -> bool:
    """A title, or names of columns. A row of data with one bad cell is neither."""
    numbers = [value for value in values if value is not None]
    counting = len(numbers) > 3 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())
    return len(values) < 2 or 2 * len(numbers) <= len(values) or counting
