"""Times as numbers, as ``mm:ss`` or as timestamps."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_agglo.errors import InputError
from bayes_agglo.io.cells import Column, as_strings, categories, quantities
from bayes_agglo.io.options import Options
from bayes_agglo.io.units import TIME
from bayes_agglo.support.arrays import Array

_CLOCK = r"^(-?)(?:(\d+) days?,? )?(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)$"
_DATE = (
    r"\d{1,4}([-/._])\d{1,2}[-/._]\d{1,4}|^\d{8}[-_T ]\d|[A-Za-z]{3}.*\b(19|20)\d\d\b|\d-[A-Za-z]{3}-\d|\d ?[AaPp][Mm]$"
)
_DIGITS_DATE = r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?$"
_YEAR_FIRST = r"^(\d{4})(?:[-/._](\d\d?)[-/._](\d\d?)|(\d\d)(\d\d))"
_YEAR_LAST = r"^(\d\d?)([-/._])(\d\d?)[-/._](\d{4}|\d\d)(?!\d),?"
_TIME_OF_DAY = r"^(\d{4}-\d\d?-\d\d?)[-_T ]?(\d\d)[-_.h]?(\d\d)(?:[-_.m]?(\d\d))?$"
NO_DATE = pd.Timestamp("1900-01-01", tz="UTC")  # the day that strptime gives a time without one
_EPOCH = pd.Timestamp(0, tz="UTC")
# The years 2000 to 2100 in the two usual counts, with the count in 1970 and the seconds in one step.
_DATE_COUNTS = {"spreadsheet dates": (36_526, 73_050, 25_569, 86_400), "Unix times": (9.46e8, 4.1e9, 0, 1)}


@dataclass(frozen=True)
class Times:
    """A time for each row, or NaN.

    Attributes
    ----------
    values
        Numbers in `unit`. For timestamps: seconds since 1970, with dates such as 01/02/2024 read day first.
    unit
        For timestamps, the unit wanted for the elapsed time.
    month_first
        For timestamps alone: `values` under the other reading of such dates. Only the whole study can decide.
    notes
        How the times were understood, where that is not plain.
    """

    values: Array
    unit: str | None
    month_first: Array | None = None
    notes: tuple[str, ...] = ()

    @property
    def is_valid(self) -> Array:
        """Whether each row has a time."""
        return np.isfinite(self.values if self.month_first is None else np.fmin(self.values, self.month_first))

    def take(self, rows: Array) -> "Times":
        """The times of some rows."""
        month_first = None if self.month_first is None else self.month_first[rows]
        return replace(self, values=self.values[rows], month_first=month_first)


def read_times(column: Column, options: Options, date: Column | None = None) -> Times:
    """The times of a column, in the form that most of its cells have. `date` completes times of day."""
    kind = column.cells.type
    if pa.types.is_duration(kind):
        seconds = np.asarray(column.cells) / np.timedelta64(1, "s")
        return Times(TIME.convert(seconds, "s", options.time_unit), options.time_unit or "s")
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return _timestamps(column, replace(options, time_format=None))
    if date is not None and _mostly(column, r"^\d\d?:\d\d") and _mostly(date, _DATE):
        joined = pc.binary_join_element_wise(as_strings(date.cells), as_strings(column.cells), " ")
        times = _timestamps(replace(column, cells=joined), options)
        return replace(times, notes=(f"The times of day were joined to the dates in {date.header!r}.",))
    if options.time_format or _mostly(column, _DATE) or (_mostly(column, _DIGITS_DATE) and not _unit(column, options)):
        return _timestamps(column, options)
    return _durations(column, options) if _mostly(column, _CLOCK) else _numbers(column, options)


def _unit(column: Column, options: Options) -> str | None:
    return TIME.find(column.unit) or options.time_unit


def _mostly(column: Column, form: str) -> bool:
    """Whether most filled cells have a form, judged on an even sample."""
    rows = np.arange(0, len(column.cells), len(column.cells) // 500 + 1)
    cells = [cell.strip() for cell in as_strings(column.cells.take(rows)).to_pylist() if cell.strip()]
    return sum(bool(re.search(form, cell)) for cell in cells) > len(cells) / 2


def _numbers(column: Column, options: Options) -> Times:
    values, unit = quantities(column, TIME, options.time_unit)
    known = values[np.isfinite(values)]
    for name, (low, high, origin, seconds) in _DATE_COUNTS.items():
        if known.size and low <= known.min() and known.max() <= high:
            if re.search("date|stamp", column.header, re.IGNORECASE):
                stamps = np.round((values - origin) * seconds, 3)
                return Times(stamps, options.time_unit, stamps, (f"The times were read as {name}.",))
            if unit is None:
                raise InputError(
                    f"{column}: times such as {known[0]:.12g} look like {name}. If they are, name the column "
                    "'timestamp'. If they are elapsed times, set time_unit."
                )
    return Times(values, unit)


def _durations(column: Column, options: Options) -> Times:
    cells = categories(column)
    parts = pd.Series(cells.categories, dtype=object).replace("0", "0:00").str.extract(_CLOCK)
    days, hours, minutes, seconds = (np.array([float(str(c).replace(",", ".")) for c in parts[i]]) for i in range(1, 5))
    in_hours = _unit(column, options) in ("h", "d")
    short = (minutes * 60 + seconds) * (60 if in_hours else 1)
    long = (np.nan_to_num(days) * 24 + hours) * 3600 + minutes * 60 + seconds
    total = np.where(np.isnan(hours), short, long) * np.where(parts[0] == "-", -1, 1)
    form = "h:mm:ss" if np.isfinite(hours).any() else "h:mm" if in_hours else "mm:ss (for h:mm, set time_unit to h)"
    unit = _unit(column, options) or "s"
    return Times(TIME.convert(total, "s", unit)[cells.codes], unit, notes=(f"The times were read as {form}.",))


def _timestamps(column: Column, options: Options) -> Times:
    cells = categories(column, str.strip)
    text = pd.Series(cells.categories, dtype=object)
    if options.time_format:
        try:
            day_first = month_first = _seconds(text, options.time_format)
        except (ValueError, re.error) as error:
            raise InputError(f"time_format {options.time_format!r} is not a strptime format: {error}.") from error
    else:
        day_first = _any_timestamp(text, day_first=True)
        month_first = _any_timestamp(text, day_first=False) if text.str.match(_YEAR_LAST).any() else day_first
    return Times(day_first[cells.codes], options.time_unit, month_first[cells.codes])


def _any_timestamp(text: pd.Series, day_first: bool) -> Array:
    """Rewrite dates in figures as ISO 8601, so that no parser can guess the order of day and month row by row."""

    def year_last(match: re.Match[str]) -> str:
        first, separator, second, year = match.groups()
        day, month = (first, second) if day_first or separator == "." else (second, first)
        return f"{year if len(year) == 4 else '20' + year}-{month}-{day}"

    iso = (
        text.str.replace(_YEAR_LAST, year_last, regex=True)
        .str.replace(r"^(?=[\d:.]+ ?[AaPp][Mm]$)", f"{NO_DATE:%Y-%m-%d} ", regex=True)
        .str.replace(_YEAR_FIRST, r"\1-\2\4-\3\5", regex=True)
        .str.replace(_TIME_OF_DAY, lambda match: f"{match[1]} {match[2]}:{match[3]}:{match[4] or '00'}", regex=True)
        .str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    )
    is_date = iso.str.match(r"\d{4}-(0?[1-9]|1[0-2])-\d")
    seconds = _seconds(iso.where(is_date), "ISO8601")
    has_words = np.isnan(seconds) & iso.str.contains("[A-Za-z]{2}") & (is_date | ~iso.str.match(r"\d{4}-\d"))
    return np.where(has_words, _seconds(iso.where(has_words & iso.str.contains(r"\d")), "mixed"), seconds)


def _seconds(text: pd.Series, form: str) -> Array:
    # A zone's abbreviation is ambiguous, and pandas warns of that before it gives the cell up.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        stamps = pd.to_datetime(text, format=form, errors="coerce", utc=True)
    return ((stamps - _EPOCH) / pd.Timedelta(seconds=1)).to_numpy(float)
