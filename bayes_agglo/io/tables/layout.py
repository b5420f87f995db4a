"""From a sheet to the columns in use, without the rows that hold no measurement."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_agglo.errors import InputError
from bayes_agglo.io.columns.cells import Column, as_strings, decimal_mark
from bayes_agglo.io.columns.exports import KNOWN_KEYS
from bayes_agglo.io.columns.object_sets import with_one_set
from bayes_agglo.io.columns.roles import DIMENSIONS, Choice, choose_columns
from bayes_agglo.io.headings import heading
from bayes_agglo.io.names import quoted
from bayes_agglo.io.options import Options
from bayes_agglo.io.sheets.grid import HEAD_ROWS, STARTS_WITH_NUMBER, UNSAVED_FORMULA, Body, Sheet, find_header
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.text import first_few

_EXTRA_HEADER_ROWS = 4
_FOOT_ROWS = 30
# A row of totals is marked in one of the first columns. ImageJ uses the second.
_MARGIN = 2
NO_VALUE = re.compile(r"\s*(nan|n[./]? ?[ad]\.?|null|none|-?inf(inity)?|#.*[!?]|#n/a)\s*", re.IGNORECASE)
_SUMMARY = re.compile(
    r"\s*((grand |sub)?totals?|sum|summe|gesamt|mean|mittelwert|moyenne|average|avg|median|min(imum)?|max(imum)?|count"
    r"|sd|std\.? ?(dev)?|stdev|standard deviation)[\s.:]*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Table:
    """The rows of one sheet that hold particles or bins.

    Attributes
    ----------
    name, notes
        As in Sheet, with notes on the rows that were passed over.
    choice
        How the header was understood.
    columns, witnesses
        By role, as in Choice.
    unused
        The other headers.
    row_numbers
        Each row's number in the file.
    is_overlong
        Whether a row has more cells than the header, so that its values may be in the wrong columns.
    """

    name: str
    notes: tuple[str, ...]
    choice: Choice
    columns: Mapping[str, Column]
    witnesses: Mapping[str, Column]
    unused: tuple[str, ...]
    row_numbers: Array
    is_overlong: Array


def extract_table(sheet: Sheet, options: Options, given: Collection[str]) -> Table:
    """Find the header of a particle table, choose the columns and load them. The `given` roles need no column."""
    top, _ = find_header(sheet.head, options.headers)
    if UNSAVED_FORMULA in sheet.head[top]:
        raise _unsaved_formula(f"{sheet.name}, header", top + sheet.first_number)
    header, object_set = with_one_set(sheet.name, header_at(sheet, top), sheet.head[top - 1] if top else [], options)
    choice = choose_columns(sheet.name, header, partial(_typical_cell, sheet, top), options, given)
    return load_table(sheet, top, header, choice, object_set)


def load_table(
    sheet: Sheet,
    top: int,
    header: Sequence[str],
    choice: Choice,
    object_set: str | None = None,
    *,
    has_totals: bool = True,
) -> Table:
    """Load the chosen columns under the `header`, which stands in the row `top` of the sheet's head."""
    below = sheet.head[top + 1 :]
    extra = _extra_header_rows(below, choice)
    start = top + 1 + len(extra)

    positions = sorted({*range(min(_MARGIN, len(header))), *choice.positions.values(), *choice.witnesses.values()})
    body = sheet.load(start, len(header), positions)
    row_numbers = np.arange(len(body.is_overlong), dtype=np.int32) + start + sheet.first_number
    size = choice.positions[choice.lead]
    repeats = _repeated_headers(body.cells[size], header[size])
    summaries = _summary_rows(body, choice.positions.get("time_unit")) & has_totals
    # Side by side with a longer set, a set of objects is padded with blank rows.
    is_padding = _is_blank(body.cells[size]) if object_set else np.zeros(len(row_numbers), bool)
    keep = ~(_blank_rows(body, size) | repeats | summaries | is_padding)

    _refuse_other_header(sheet.name, body, (header, *extra), choice, row_numbers, keep)

    passed_over = {
        "above the header": [i + sheet.first_number for i, row in enumerate(sheet.head[:top]) if "".join(row).strip()],
        "as part of the header": [top + 1 + i + sheet.first_number for i, row in enumerate(extra) if any(row)],
        "as a repeat of the header": row_numbers[repeats].tolist(),
        "as a total or summary": row_numbers[summaries].tolist(),
        f"as holding none of the {object_set}": row_numbers[is_padding].tolist(),
    }
    notes = [f"Passed over row {first_few(rows)} {why}." for why, rows in passed_over.items() if rows]
    notes += [f"Only the objects {quoted(object_set)} were read."] if object_set else []

    decimal = decimal_mark(chain.from_iterable(below))

    def column(role: str, position: int) -> Column:
        return Column(
            sheet.name,
            heading(header[position]).text,
            body.cells[position] if keep.all() else body.cells[position].filter(keep),
            _unit_in(extra, role, position) or heading(header[position]).suffix,
            decimal=decimal,
        )

    columns = {role: column(role, position) for role, position in choice.positions.items()}
    witnesses = {role: column(role, position) for role, position in choice.witnesses.items()}
    for used in columns.values() if sheet.has_formulas else ():
        if (row := pc.index(used.cells, UNSAVED_FORMULA).as_py()) >= 0:
            raise _unsaved_formula(str(used), row_numbers[keep][row])
    for role, units in (
        ("time", "time_unit"),
        *((role, "length_unit") for role in ("diameter", "area", "lower", "upper")),
    ):
        if role in columns:
            columns[role] = replace(columns[role], units=columns.get(units))
    unused = tuple(cell.strip() for i, cell in enumerate(header) if cell.strip() and i not in choice.positions.values())
    notes = [*sheet.notes, *notes]
    return Table(
        sheet.name, tuple(notes), choice, columns, witnesses, unused, row_numbers[keep], body.is_overlong[keep]
    )


def _unsaved_formula(where: str, row: int) -> InputError:
    return InputError(
        f"{where}, row {row}: a formula has no saved value, as happens when a script writes a workbook. Open the "
        "workbook in a spreadsheet program, recalculate it and save it."
    )


def _typical_cell(sheet: Sheet, top: int, position: int) -> str:
    """A cell from the midst of the first rows. The head of a DataFrame or a Parquet file is its header alone."""
    if below := sheet.head[top + 1 :]:
        cells = [row[position] for row in below if position < len(row)]
    else:
        loaded = sheet.load(top + 1, len(sheet.head[top]), [position]).cells[position]
        cells = as_strings(loaded[:HEAD_ROWS]).to_pylist()
    filled = [cell for cell in cells if cell.strip()]
    return filled[len(filled) // 2] if filled else ""


def header_at(sheet: Sheet, top: int) -> list[str]:
    """A row of the head, with a cell for each column: R writes row numbers without a header cell above them."""
    header, rows = sheet.head[top], [row for row in sheet.head[top + 1 :] if row]
    is_shifted = rows and all(len(row) == len(header) + 1 and row[-1].strip() and row[0].isdigit() for row in rows)
    return ["", *header] if is_shifted and len({row[0] for row in rows}) == len(rows) else header


def _unit_in(rows: Sequence[Sequence[str]], role: str, position: int) -> str | None:
    cells = [row[position] for row in rows if position < len(row)]
    texts = [text for cell in cells for text in (cell, heading(cell).suffix)]
    return next((text for text in texts if role in DIMENSIONS and DIMENSIONS[role].find(text)), None)


def _extra_header_rows(below: Sequence[Sequence[str]], choice: Choice) -> Sequence[Sequence[str]]:
    """The rows of units, types or second names under the header."""
    size = choice.positions[choice.lead]
    rows = below[:_EXTRA_HEADER_ROWS]
    for count, row in enumerate(rows):
        cell = row[size] if size < len(row) else ""
        is_particle = NO_VALUE.fullmatch(cell) or any(map(STARTS_WITH_NUMBER.match, row))
        if is_particle and not (choice.lead in DIMENSIONS and DIMENSIONS[choice.lead].find(cell)):
            return rows[:count]
    return rows


def _is_blank(cells: pa.ChunkedArray) -> Array:
    if not pa.types.is_string(cells.type) and not pa.types.is_large_string(cells.type):
        return np.asarray(cells.is_null(nan_is_null=True), dtype=bool)
    text = as_strings(cells)
    return np.asarray(pc.or_(pc.equal(text, ""), pc.utf8_is_space(text)), dtype=bool)


def _blank_rows(body: Body, size: int) -> Array:
    blank = _is_blank(body.cells[size]) & ~body.is_overlong
    if blank.any():
        blank[blank] = np.all([_is_blank(cells.filter(blank)) for cells in body.cells.values()], axis=0)
    return blank


def _repeated_headers(cells: pa.ChunkedArray, header: str) -> Array:
    """Joining files end to end leaves their headers among the rows."""
    if not header or not pa.types.is_string(cells.type):
        return np.zeros(len(cells), bool)
    return np.asarray(pc.equal(as_strings(cells), header), dtype=bool)


def _refuse_other_header(
    where: str, body: Body, headers: Sequence[Sequence[str]], choice: Choice, row_numbers: Array, keep: Array
) -> None:
    """The rows under a header with other units, or in another order, would be read under the first."""
    header, cells = headers[0], body.cells[choice.positions[choice.lead]]
    if not pa.types.is_string(cells.type):
        return
    words = pc.unique(cells.filter(pc.greater_equal(cells, "A")))[:HEAD_ROWS].to_pylist()
    # A missing value such as "n/a" would pass for the header of a count, n, with a unit after the slash.
    words = [word for word in words if not NO_VALUE.fullmatch(word)]
    known = KNOWN_KEYS | {heading(cell).stem for cell in header if cell}
    if not (names := [word for word in words if {heading(word).key, heading(word).stem} & known]):
        return
    for row in np.flatnonzero(pc.is_in(cells, pa.array(names)))[:HEAD_ROWS].tolist():
        below = cells[row + 1 : row + 1 + _FOOT_ROWS].filter(keep[row + 1 : row + 1 + _FOOT_ROWS]).to_pylist()
        if not any(STARTS_WITH_NUMBER.match(cell or "") for cell in below):
            continue  # it heads only totals
        for position in choice.positions.values():
            cell = str(body.cells[position][row].as_py() or "")
            above = {heading(own[position]).key for own in headers if position < len(own)}
            if heading(cell).key not in {"", *above}:
                raise InputError(
                    f"{where}, row {row_numbers[row]}: another header begins, with {quoted(cell)} in place of "
                    f"{quoted(header[position])}. Put each table in a file of its own."
                )


def _summary_rows(body: Body, time_unit: int | None) -> Array:
    """Rows at the foot that are marked by a word such as Total, which occurs nowhere else in its column."""
    found = np.zeros(len(body.is_overlong), bool)
    first = max(len(found) - _FOOT_ROWS, 0)
    for position in body.cells.keys() - {time_unit}:  # there, min is a minute
        cells = body.cells[position]
        for row, cell in enumerate(cells[first:].to_pylist(), first):
            if isinstance(cell, str) and _SUMMARY.fullmatch(cell) and pc.sum(pc.equal(cells, cell)).as_py() == 1:
                found[row] = True
    return found
