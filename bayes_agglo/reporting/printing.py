"""Tables as they are printed, whatever the medium: rounded, with intervals beside their estimates and explained."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd

from bayes_agglo.errors import InputError
from bayes_agglo.support.wording import interval_note, number, percent, probability, symbol, with_interval

_INTERVAL = ["estimate", "lower", "upper"]
_REMARKS = ("caution", "intervals")


@dataclass(frozen=True)
class Printed:
    """A table of plain text. `numeric` says which columns hold numbers, and `note` what a reader must know of them."""

    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    note: str


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return number(int(value), 0)
    if isinstance(value, Real):
        return number(float(value))
    return "" if value is None or value is pd.NA else str(value)


def interval_cells(table: pd.DataFrame) -> list[str]:
    """Each row's estimate and interval as one text."""
    return [with_interval(*row) for row in table[_INTERVAL].to_numpy(float)]


def _interval_statement(table: pd.DataFrame) -> tuple[str, list[str]]:
    """What holds for all of a table's intervals, and the columns that this makes needless."""
    if "prob" not in table or table["prob"].nunique() != 1:
        return "", []
    prob = table["prob"].iloc[0]
    if "interval" not in table:
        if not any(str(name).startswith("width_") for name in table):
            return f"Intervals have a probability of {percent(prob)}.", ["prob"]
        kinds = f"{percent(prob)} confidence intervals for paper and mle, and {interval_note(prob)}s for bayes"
        return f"Widths are those of {kinds}.", ["prob"]
    kinds = table["interval"].unique()
    if len(kinds) > 1 or kinds[0] == "none":
        return f"In brackets: {percent(prob)} intervals of the kind that each row names.", ["prob"]
    return f"In brackets: {interval_note(prob, kinds[0])}s.", ["prob", "interval"]


def printed(table: pd.DataFrame, note: str = "", *, numeric: tuple[str, ...] = ()) -> Printed:
    """Any of the package's tables. Columns of empty texts are left out, and `numeric` ones are set like numbers."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Give a table, such as result.summary(), not a {type(table).__name__}.")
    table = table.reset_index(drop=not any(table.index.names))
    statement, needless = _interval_statement(table)
    if set(_INTERVAL) <= set(table.columns):
        table, numeric = table.assign(estimate=interval_cells(table)), (*numeric, "estimate")
        needless += ["lower", "upper"]
    if "parameter" in table:
        names = table["parameter"].map(symbol)
        table = table.assign(parameter=names.replace("λ", "logit λ") if "verdict" in table else names)
    if "copula" in table:
        table = table.assign(copula=table["copula"].replace("none", ""))
    chances = {name: table[name].map(probability) for name in table if str(name).startswith("p_")}
    table, numeric = table.drop(columns=needless).assign(**chances), (*numeric, *chances)
    table = table.loc[:, table.ne("").any() | table.empty]
    return Printed(
        [symbol(str(name)).replace("_", " ") for name in table],
        [list(map(_cell, row)) for row in table.itertuples(index=False)],
        [name in numeric or dtype.kind in "iuf" for name, dtype in table.dtypes.items()],
        f"{statement} {note}".strip(),
    )


def with_notes(header: list[str], rows: list[list[str]], space: str) -> tuple[list[list[str]], list[str]]:
    """The rows with numbers in place of their long remarks, and the notes that those numbers stand for.

    `space` is the medium's non-breaking space.
    """
    numbers: dict[str, int] = {}

    def marks(cell: str) -> str:
        found = [numbers.setdefault(remark, len(numbers) + 1) for remark in cell.split("; ") if remark]
        return ", ".join(f"({number})" for number in sorted(found))

    rows = [[marks(cell) if name in _REMARKS else cell for name, cell in zip(header, row, strict=True)] for row in rows]
    return rows, [f"({number}){space}{remark}." for remark, number in numbers.items()]
