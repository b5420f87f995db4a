"""Names for array types."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def even_sample(values: Array, most: int = 1_000) -> Array:
    """At most `most` of the values, at equal distances."""
    return values[:: len(values) // most + 1]
