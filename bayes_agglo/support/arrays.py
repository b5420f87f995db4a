"""Names for array types."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def static_shape(array: Any) -> tuple[int, ...]:
    """The shape of a NumPy array, or that of a PyTensor variable as far as it is known before it is run."""
    return tuple(getattr(array, "type", array).shape)


def sample_step(count: int) -> int:
    """The distance between the rows of an even sample, which has at most 1,000 of `count` rows."""
    return count // 1_000 + 1


def even_sample(values: Array) -> Array:
    """At most 1,000 of the values, at equal distances from the first on."""
    return values[:: sample_step(len(values))]
