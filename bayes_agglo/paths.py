"""Paths as users give them."""

import os
from pathlib import Path

from bayes_agglo.errors import InputError

PathLike = str | os.PathLike[str]


def user_path(path: PathLike) -> Path:
    """The path with ``~`` as the home folder. A name that only starts with that sign stays as it is."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give a path, as text or a Path, not a {type(path).__name__}.")
    return Path(os.path.expanduser(path))
