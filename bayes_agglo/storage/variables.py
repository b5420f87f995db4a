"""How text, JSON and arrays of unequal lengths become netCDF variables.

A netCDF variable takes some milliseconds to write, however small it is. So a group holds each quantity once for all
experiments, and the number of variables does not grow with the study.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayes_agglo.errors import Caveat, InputError
from bayes_agglo.support.arrays import Array

# One experiment's arrays. A writer gives each with its dimensions' names, separated by spaces; "" for a single value.
Labelled = dict[str, tuple[str, Any]]
Values = Mapping[str, Array]  # what a reader gets back

_PADDING = {"f": np.nan, "i": 0, "u": 0, "b": False, "U": ""}  # by NumPy's kind of dtype


def dataset(arrays: Labelled, labels: Mapping[str, Sequence[str]] | None = None) -> xr.Dataset:
    """A group of these arrays. `labels` names the entries along some of their dimensions."""
    group = xr.Dataset(
        {name: (dimensions.split(), np.asarray(values)) for name, (dimensions, values) in arrays.items()},
        coords={dimension: np.array(names, dtype=str) for dimension, names in (labels or {}).items()},
    )
    for name, variable in group.variables.items():
        if variable.dtype.kind == "U":  # as UTF-8 bytes, because netCDF's own strings cannot have a checksum
            variable.encoding = {"dtype": "S1", "char_dim_name": f"{name}_byte"}
    return group


def texts(items: Iterable[str]) -> Array:
    """An array that is one of text even if it is empty."""
    return np.array(list(items), dtype=str)


def _used_part(experiment: int, shape: Iterable[int]) -> tuple[Any, ...]:
    """The index of an experiment's array, which has this shape, within the padded array of all experiments."""
    return (experiment, *(slice(length) for length in shape))


def _padded(arrays: list[Array]) -> Array:
    """The arrays along a new first axis, each filled up to the largest. netCDF has no fixed dimension of length 0."""
    shape = [max(1, *lengths) for lengths in zip(*(array.shape for array in arrays), strict=True)]
    dtype = np.result_type(*{array.dtype for array in arrays})
    padded = np.full((len(arrays), *shape), _PADDING[dtype.kind], dtype)
    for index, array in enumerate(arrays):
        padded[_used_part(index, array.shape)] = array
    return padded


def _lengths(arrays: Labelled) -> dict[str, int]:
    """The length of each dimension in one experiment."""
    lengths: dict[str, int] = {}
    for name, (dimensions, values) in arrays.items():
        for dimension, length in zip(dimensions.split(), np.shape(values), strict=True):
            if lengths.setdefault(dimension, length) != length:
                raise ValueError(f"{name} has {length} along {dimension}, and other arrays have {lengths[dimension]}.")
    return lengths


def stack(experiments: Mapping[str, Labelled], labels: Mapping[str, Sequence[str]]) -> xr.Dataset:
    """One group from the same arrays of every experiment, with `experiment` as their first dimension.

    Where experiments differ in a dimension's length, such as their number of steps, the shorter ones are padded. The
    variable `length` says how much of each dimension each experiment uses.
    """
    records = list(experiments.values())
    stacked: Labelled = {
        name: (f"experiment {dimensions}", _padded([np.asarray(record[name][1]) for record in records]))
        for name, (dimensions, _) in records[0].items()
    }
    lengths = [_lengths(record) for record in records]
    stacked["length"] = ("experiment dimension", [list(found.values()) for found in lengths])
    return dataset(stacked, {"experiment": list(experiments), "dimension": list(lengths[0]), **labels})


def unstack(group: xr.Dataset) -> Iterator[Values]:
    """The inverse of `stack`: each experiment's arrays in turn, without padding."""
    variables = {str(name): group.variables[name] for name in group.data_vars if name != "length"}
    dimensions = group["dimension"].to_numpy()
    for index, row in enumerate(group["length"].to_numpy()):
        lengths = dict(zip(dimensions, row, strict=True))
        values = {}
        for name, variable in variables.items():
            shape = [lengths[dimension] for dimension in variable.dims[1:]]
            values[name] = np.array(variable.to_numpy()[_used_part(index, shape)])
        yield values


def _plain(value: object) -> object:
    """What JSON can hold of a value that Python's json module does not know."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise InputError(
        f"The setting {value!r} cannot be saved, because it is a {type(value).__name__}. "
        "Give it as a number, as text, or as True or False."
    )


def _with_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_tuples(item) for key, item in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def write_json(record: Mapping[str, Any]) -> Labelled:
    """A group's variable `json`, for settings and small records."""
    return {"json": ("", json.dumps(record, default=_plain))}


def read_json(group: xr.Dataset) -> dict[str, Any]:
    """The record of `write_json`."""
    return parse_json(group["json"].item())


def parse_json(text: str) -> dict[str, Any]:
    """Lists come back as tuples, which the package's frozen objects hold."""
    return _with_tuples(json.loads(text))


def write_warnings(warnings: Iterable[Caveat]) -> list[dict[str, str | None]]:
    """Warnings as JSON records."""
    return [{"code": item.code, "experiment": item.experiment, "message": item.message} for item in warnings]


def read_warnings(records: Iterable[Mapping[str, Any]]) -> tuple[Caveat, ...]:
    return tuple(Caveat(code=item["code"], experiment=item["experiment"], message=item["message"]) for item in records)
