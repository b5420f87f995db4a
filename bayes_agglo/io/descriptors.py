"""Diameter, aspect ratio and further descriptors from the columns that a table has."""

from dataclasses import dataclass

import numpy as np

from bayes_agglo.errors import Caveat, InputError
from bayes_agglo.io.cells import Column, quantities
from bayes_agglo.io.columns import DESCRIPTOR_ROLE, DIMENSIONS
from bayes_agglo.io.layout import Table
from bayes_agglo.io.options import Options
from bayes_agglo.io.units import LENGTH, MICRONS, PIXELS, RATIO, scaled
from bayes_agglo.support.arrays import Array

# Ratios above 1 are the column's convention if they outnumber those below 1 by this factor. Their median then tells
# length over width from percent.
_OUTNUMBER = 20
_INVERSE_UP_TO, _PERCENT_FROM = 6, 15
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Sizes:
    """Area-equivalent diameters in `unit`, the unit they were `written` in, and the `formula` that gave them."""

    values: Array
    unit: str | None
    written: str | None
    formula: str


@dataclass(frozen=True)
class Shapes:
    """Aspect ratios, the `formula` that gave them, and `warnings` where they are not plain Feret ratios."""

    values: Array
    formula: str
    warnings: tuple[Caveat, ...]


def read_sizes(table: Table, options: Options) -> Sizes:
    """The diameters, in µm wherever their unit can be converted."""
    role = table.choice.size
    column = table.columns[role]
    default = options.length_unit or table.choice.export.length_unit or (PIXELS if options.pixel_size else None)
    values, written = quantities(column, DIMENSIONS[role], default)
    formula = repr(column.header)
    if role == "area":
        values, formula = 2 * np.sqrt(np.maximum(values, 0) / np.pi), f"2 sqrt({formula} / pi)"
    if written == PIXELS and options.pixel_size:
        formula += f" in px, at {options.pixel_size:g} µm a pixel"
        return Sizes(scaled(values, options.pixel_size), MICRONS, written, formula)
    if written in LENGTH.sizes and written != MICRONS:
        formula += f" in {written}, converted to µm"
        return Sizes(LENGTH.convert(values, written, MICRONS), MICRONS, written, formula)
    return Sizes(values, written, written, f"{formula} in {written or 'an unstated unit'}")


def read_shapes(table: Table) -> Shapes:
    """The aspect ratios, as short over long side. Values outside (0, 1] remain for the caller to report."""
    roles = table.choice.shape
    columns = [table.columns[role] for role in roles]
    formula = " / ".join(repr(column.header) for column in columns)
    warnings = []
    with np.errstate(all="ignore"):
        if len(columns) == 2:
            (short, short_unit), (long, long_unit) = (quantities(column, LENGTH) for column in columns)
            unit = LENGTH.common([unit for unit in (short_unit, long_unit) if unit], f"{table.name}, {formula}")
            values = LENGTH.convert(short, short_unit, unit) / LENGTH.convert(np.maximum(long, 0), long_unit, unit)
        else:
            values, unit = quantities(columns[0], RATIO, "1")
            values, formula = RATIO.convert(values, unit, "1"), formula + (" / 100" if unit == "%" else "")
        if roles == ("eccentricity",):
            values, formula = np.sqrt(1 - values**2), f"sqrt(1 - {formula}^2)"
        elif np.sum(values > 1 + _ROUNDING) > _OUTNUMBER * np.sum((values > 0) & (values < 1)):
            values, formula, reading = _from_above_one(columns[0], values, formula)
            warnings.append(
                Caveat("converted_ratio", None, f"The aspect ratios lie above 1 and were read as {reading}.")
            )
    if table.choice.is_ellipse:
        message = (
            f"The aspect ratio {formula} is that of a fitted ellipse, not minimum over maximum Feret diameter. Do not "
            "compare it with Feret ratios. Export both Feret diameters if you can."
        )
        warnings.append(Caveat("ellipse_ratio", None, message))
    return Shapes(np.where((values > 1) & (values <= 1 + _ROUNDING), 1.0, values), formula, tuple(warnings))


def further_columns(table: Table) -> dict[str, Column]:
    """The columns of the further descriptors, by name."""
    roles = [role for role in table.columns if role.startswith(DESCRIPTOR_ROLE)]
    return {role.removeprefix(DESCRIPTOR_ROLE): table.columns[role] for role in roles}


def read_further(table: Table) -> dict[str, Array]:
    """The further descriptors by name, as written, except that percentages become shares. NaN where one is missing."""
    further = {}
    for name, column in further_columns(table).items():
        values, unit = quantities(column, RATIO, "1")
        further[name] = RATIO.convert(values, unit, "1")
    return further


def _from_above_one(column: Column, values: Array, formula: str) -> tuple[Array, str, str]:
    median, high = np.quantile(values[np.isfinite(values) & (values > 0)], [0.5, 0.95], method="lower")
    if median <= _INVERSE_UP_TO or column.header.casefold() == "ar":
        return 1 / values, f"1 / ({formula})", "long over short side, and inverted"
    if median >= _PERCENT_FROM and high <= 100:
        return scaled(values, 0.01), f"{formula} / 100", "percent, and divided by 100"
    raise InputError(
        f"{column}: the aspect ratios have a median of {median:.3g}, which is neither clearly percent nor clearly long "
        "over short side. Give minimum over maximum Feret diameter, from 0 to 1, or put (%) in the header."
    )
