"""How coarsely a column of numbers was rounded, judged by its digits."""

from decimal import Decimal

import numpy as np

from bayes_agglo.support.arrays import Array

_SAMPLE = 1_000


def rounding_error(values: Array) -> Array:
    """The most by which rounding can have moved each value: half a unit in its last place.

    A spreadsheet drops trailing zeros, so that 12.5 may stand for 12.500. The last place is therefore taken from the
    whole column, which has either a fixed number of decimals or a fixed number of significant digits. Whichever of
    the two leaves the larger error counts.
    """
    distinct = np.unique(values[np.isfinite(values)])
    sample = [Decimal(repr(value)).normalize() for value in distinct[:: distinct.size // _SAMPLE + 1].tolist()]
    decimals = [max(-int(number.as_tuple().exponent), 0) for number in sample]
    digits = [number.adjusted() + 1 + count for number, count in zip(sample, decimals, strict=True)]
    with np.errstate(all="ignore"):
        first_place = np.floor(np.log10(np.abs(values)))
        last_place = np.fmax(-max(decimals, default=0), first_place + 1 - max(digits, default=0))
        return 0.5 * 10.0**last_place
