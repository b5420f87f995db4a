"""The result file: ArviZ's groups, and beside them the fits as JSON and one array of numbers.

Stored files must open in every later release. The JSON names the classes below and their fields, so renaming,
adding or removing a field changes the format: raise `FORMAT_VERSION`, and upgrade older trees in `read_result`.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from bayes_agglo._version import __version__
from bayes_agglo.bayes.design import Design, Predictor
from bayes_agglo.bayes.priors import Prior, Priors
from bayes_agglo.bayes.sampling import SamplerSettings
from bayes_agglo.checks.diagnostics import Diagnostics
from bayes_agglo.distributions import Component, Copula, Marginal
from bayes_agglo.errors import Caveat, InputError
from bayes_agglo.estimation.fit import ExperimentFit, Fit
from bayes_agglo.estimation.joint.curve_fit import Kinetics
from bayes_agglo.estimation.joint.evidence import Evidence
from bayes_agglo.estimation.joint.grid import Cells
from bayes_agglo.estimation.joint.joint_fit import JointFit
from bayes_agglo.estimation.joint.step_likelihood import Steps
from bayes_agglo.estimation.joint.trend import Trend
from bayes_agglo.estimation.paper.procedure import Iteration, PaperFit
from bayes_agglo.estimation.selection import Candidate
from bayes_agglo.estimation.settings import FitSettings
from bayes_agglo.io.atomic import atomic_path
from bayes_agglo.study import Experiment, Study
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.paths import PathLike, user_path

FORMAT_VERSION = 1
_GROUP = "bayes_agglo"
_CLASSES: dict[str, Any] = {
    cls.__name__: cls
    for cls in (
        *(Study, Experiment, Caveat, Component, Copula, Marginal),
        *(Fit, FitSettings, ExperimentFit, PaperFit, Iteration, Candidate),
        *(JointFit, Cells, Evidence, Steps, Kinetics, Trend),
        *(Priors, Prior, Design, Predictor, SamplerSettings, Diagnostics),
    )
}
_DTYPES = {"f": float, "i": np.intp, "b": bool}
T = TypeVar("T")


class _Encoder:
    """Turns objects into a JSON tree. Arrays go into `numbers`, each once however often it is met."""

    def __init__(self) -> None:
        self.numbers: list[Array] = []
        self._length = 0
        self._seen: dict[int, Any] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            self.numbers.append(value.ravel().astype(float))
            self._length += value.size
            return {"array": [self._length - value.size, value.dtype.kind, *value.shape]}
        if type(value).__name__ in _CLASSES:
            if id(value) in self._seen:
                return {"same_as": self._seen[id(value)]}
            number = self._seen[id(value)] = len(self._seen)
            content = {field.name: self(getattr(value, field.name)) for field in fields(value)}
            return {"class": type(value).__name__, "number": number, "fields": content}
        if isinstance(value, Mapping):
            return {"dict": {key: self(item) for key, item in value.items()}}
        if isinstance(value, tuple | list):
            return [self(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value


def _decode(tree: Any, numbers: Array, seen: dict[int, Any]) -> Any:
    if isinstance(tree, list):
        return tuple(_decode(item, numbers, seen) for item in tree)
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        start, kind, *shape = tree["array"]
        return numbers[start : start + int(np.prod(shape))].reshape(shape).astype(_DTYPES[kind])
    if "same_as" in tree:
        return seen[tree["same_as"]]
    content = {key: _decode(item, numbers, seen) for key, item in tree["dict" if "dict" in tree else "fields"].items()}
    if "dict" in tree:
        return content
    seen[tree["number"]] = _CLASSES[tree["class"]](**content)
    return seen[tree["number"]]


def write_result(path: PathLike, parts: dict[str, Any], groups: dict[str, xr.Dataset]) -> None:
    encode = _Encoder()
    text = np.frombuffer(json.dumps(encode(parts)).encode("ascii"), np.uint8)
    own = xr.Dataset({"json": ("character", text), "numbers": ("number", np.concatenate(encode.numbers))})
    attrs = {"format_version": FORMAT_VERSION, "written_by": f"bayes_agglo {__version__}", "groups": " ".join(groups)}
    attrs["simulated"] = int(parts["fit"].study.simulated)
    datasets = {name: group.drop_encoding().drop_attrs() for name, group in (groups | {_GROUP: own}).items()}
    checked = {"fletcher32": True, "zlib": True, "complevel": 1, "shuffle": True}  # a checksum exposes damage
    encoding = {
        f"/{name}": {key: checked for key, variable in group.items() if variable.dtype.kind in "fiub" and variable.ndim}
        for name, group in datasets.items()
    }
    # Made in memory: HDF5 cannot be relied on to survive a full disk.
    content = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs)} | datasets).to_netcdf(
        engine="h5netcdf", encoding=encoding
    )
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def read_result(path: PathLike, build: Callable[..., T]) -> T:
    """Call `build` with the stored parts and ``groups`` as keywords."""
    if not (path := user_path(path)).is_file():
        raise InputError(f"There is no file {path}. Give the path of a result.nc.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            if "format_version" not in tree.attrs:
                raise InputError(f"{path} is a netCDF file, but not a result of bayes_agglo. Give a result.nc.")
            if (found := int(tree.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {found}, written by {tree.attrs.get('written_by')}, and this version reads "
                    f"formats up to {FORMAT_VERSION}. Upgrade bayes_agglo."
                )
            groups = {name: tree[name].to_dataset().load() for name in (*tree.attrs["groups"].split(), _GROUP)}
        own = groups.pop(_GROUP)
        return build(
            **_decode(json.loads(own["json"].to_numpy().tobytes()), own["numbers"].to_numpy(), {}), groups=groups
        )
    except (InputError, PermissionError):
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged, or is not a result of bayes_agglo ({type(error).__name__}: {error}). "
            "Copy it again, or repeat the run."
        ) from error
