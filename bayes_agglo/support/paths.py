"""Paths as users give them, the order of their files, and what a folder holds besides."""

import os
import re
from collections.abc import Collection, Iterable
from itertools import chain
from pathlib import Path

from bayes_agglo.errors import Caveat, InputError
from bayes_agglo.support.text import first_few, natural_key

PathLike = str | os.PathLike[str]
OVERLAY_ENDING = ".overlay.png"


def user_path(path: PathLike) -> Path:
    """The path with ``~`` as the home folder. A name that only starts with that sign stays as it is."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give a path, as text or a Path, not a {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def is_input(path: Path) -> bool:
    """Not a hidden file, the lock file of an open workbook, or one of this package's overlays."""
    return not path.name.startswith((".", "~$")) and not path.name.endswith(OVERLAY_ENDING)


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """By name without the extension, and with numbers by their value: x, x-1, x-2, x-10, and t0.25, t0.5, t1, t1.5.

    Names that have both .9 and .10 count on after the point, and are no decimals.
    """
    parts = {path: [*path.parent.parts, re.sub(r"(\.[A-Za-z]+)+$", "", path.name)] for path in paths}
    decimals = not {"9", "10"} <= set(re.findall(r"\d[.,](\d+)", " ".join(map(str, parts))))
    return sorted(parts, key=lambda path: ([natural_key(part, decimals=decimals)[0] for part in parts[path]], path))


def skipped_folders(named: Iterable[Path], read: Collection[Path]) -> list[Caveat]:
    """A warning if subfolders of the `named` paths were left out, though they hold files like those `read`."""
    kinds, homes = {file.suffix.lower() for file in read}, {Path(os.path.abspath(file.parent)) for file in read}
    entered = homes.union(*(home.parents for home in homes))
    roots = {Path(os.path.abspath(path)) for path in named}
    skipped = [
        folder
        for parent in entered
        if roots & {parent, *parent.parents}
        for folder in filter(is_input, parent.iterdir())
        if folder not in entered
        and folder.is_dir()
        and any(is_input(file) and file.suffix.lower() in kinds for file in chain(folder.glob("*"), folder.glob("*/*")))
    ]
    message = (
        f"Left out the subfolders {first_few(in_natural_order(skipped))}, since a folder that holds such files itself "
        "is read without them. To read them, name them too."
    )
    return [Caveat("skipped_folders", None, message)] if skipped else []
