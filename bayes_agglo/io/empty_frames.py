"""Rows that stand for a picture without particles, as some cameras write to keep a record of every frame."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_agglo.io.cells import categories
from bayes_agglo.io.layout import NO_VALUE, Table
from bayes_agglo.io.times import Times
from bayes_agglo.support.arrays import Array


def empty_frames(table: Table, rows: pd.DataFrame, times: Times | None) -> Array:
    """Which rows have no measurement at all, and are the only row of their picture.

    A picture is known by its experiment, its time, and its name or number. A blank row among the particles of a
    picture is a failed measurement, and remains for the caller to report.
    """
    is_empty = ~(rows["diameter"].to_numpy() > 0) & ~table.is_overlong
    if times is not None:
        is_empty &= times.is_valid
    for role in (table.choice.size, *table.choice.shape):
        candidates = np.flatnonzero(is_empty)
        if not candidates.size:
            return is_empty
        column = table.columns[role]
        cells = categories(replace(column, cells=column.cells.take(candidates)))
        is_empty[candidates] = cells.isin([cell for cell in cells.categories if _is_nothing(cell)])
    if not is_empty.any():
        return is_empty

    picture = {role: categories(table.witnesses[role]) for role in ("frame", "time") if role in table.witnesses}
    picture |= {} if times is None else {"time": times.values}
    is_alone = ~pd.DataFrame(picture | {"experiment": rows["experiment"].array}).duplicated(keep=False).to_numpy()
    return is_empty & is_alone


def _is_nothing(cell: str) -> bool:
    """An empty cell, a zero, a dash or a word such as NaN. A spreadsheet's error stands for a value that failed."""
    return not cell.strip("0.,-") or (bool(NO_VALUE.fullmatch(cell)) and not cell.endswith(("!", "?")))
