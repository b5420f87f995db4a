"""Groups of arrays to and from a netCDF file: checksums, atomic saving, and messages for files that cannot be read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import xarray as xr

from bayes_agglo._version import __version__
from bayes_agglo.errors import InputError
from bayes_agglo.support.atomic import atomic_path
from bayes_agglo.support.paths import PathLike, user_path

FORMAT_VERSION = 3

Groups = dict[str, xr.Dataset]  # by path in the file, such as "fit/paper"

_CHECKED = {"fletcher32": True, "zlib": True, "complevel": 1, "shuffle": True}  # the checksum exposes damage
_SIGNS_OF_DAMAGE = (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError)


class StoredFile(NamedTuple):
    """A file's whole content, in memory."""

    format_version: int
    attributes: Mapping[Any, Any]
    groups: Groups


def _encoding(group: xr.Dataset) -> dict[Any, dict[str, Any]]:
    """Every array of numbers gets a checksum, and so does text that asks to be stored as bytes."""
    return {
        name: _CHECKED | variable.encoding
        for name, variable in group.variables.items()
        if (variable.dtype.kind in "fiub" and variable.ndim) or variable.encoding.get("dtype") == "S1"
    }


def write_file(path: PathLike, attributes: Mapping[str, str | int], groups: Groups) -> None:
    """Write the file whole, or leave an earlier one as it was."""
    root = xr.Dataset(
        attrs={"format_version": FORMAT_VERSION, "written_by": f"bayes_agglo {__version__}", **attributes}
    )
    tree = xr.DataTree.from_dict({"/": root} | groups)
    # Made in memory: HDF5 cannot be relied on to survive a full disk.
    content = tree.to_netcdf(engine="h5netcdf", encoding={f"/{name}": _encoding(groups[name]) for name in groups})
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


@contextmanager
def reading(path: PathLike) -> Iterator[StoredFile]:
    """The file's content. If it cannot be read, or the block finds a part of it missing, an InputError says so."""
    path = user_path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the path of a result.nc.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            if "format_version" not in tree.attrs:
                raise InputError(f"{path} is a netCDF file, but not a result of bayes_agglo. Give a result.nc.")
            format_version = int(tree.attrs["format_version"])
            if format_version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {format_version}, written by {tree.attrs.get('written_by')}, and this version "
                    f"reads formats up to {FORMAT_VERSION}. Upgrade bayes_agglo."
                )
            groups = {node.path.lstrip("/"): node.to_dataset().load() for node in tree.descendants}
        yield StoredFile(format_version, tree.attrs, groups)
    except (InputError, PermissionError):
        raise
    except _SIGNS_OF_DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not a result of bayes_agglo ({type(error).__name__}: {error}). "
            "Copy it again, or repeat the run."
        ) from error
