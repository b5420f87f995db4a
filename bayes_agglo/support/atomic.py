"""Outputs that appear whole or not at all, and never take the place of an input."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes_agglo.errors import InputError
from bayes_agglo.support.paths import PathLike, user_path
from bayes_agglo.support.scratch import check_writable, scratch_folder


@contextmanager
def atomic_path(target: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the target's file name. What is written there replaces the target on success.

    Missing folders are made. After an exception or an interrupt the target is as it was. A device or a pipe, such
    as ``/dev/stdout``, cannot be replaced and is yielded itself.
    """
    path = user_path(target)
    if _is_stream(path):
        yield path
        return
    path = path.resolve()
    _refuse_folder(path)
    with staged_directory(path.parent) as stage:
        yield stage / path.name


@contextmanager
def staged_directory(directory: PathLike) -> Iterator[Path]:
    """Yield an empty temporary folder. The files written there move into `directory` once all are written.

    Other files in `directory` stay. After an exception or an interrupt in the block, none of its files has changed.
    """
    folder = Path(directory)
    with scratch_folder(folder) as stage:
        yield stage
        moves = {file: folder / file.relative_to(stage) for file in sorted(stage.rglob("*")) if file.is_file()}
        # All that can fail, a full disk included, comes before the first move.
        for file, target in moves.items():
            _refuse_folder(target)
            target.parent.mkdir(parents=True, exist_ok=True)
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())
            if target.exists():
                shutil.copymode(target, file)
        for file, target in moves.items():
            file.replace(target)


def refuse_unwritable(target: PathLike) -> None:
    """Raise InputError now if `atomic_path` could not write the target, so that no long work is lost."""
    path = user_path(target)
    if not _is_stream(path):
        _refuse_folder(path)
        check_writable(path.resolve().parent)


def refuse_overwrite(outputs: Iterable[PathLike], inputs: Iterable[PathLike]) -> None:
    """Raise InputError if an output is one of the inputs, under any spelling of its path or through a link."""
    existing = {_identity(output): output for output in outputs if os.path.isfile(output)}
    for source in inputs if existing else ():
        if os.path.isfile(source) and (output := existing.get(_identity(source))) is not None:
            raise InputError(f"Writing {output} would overwrite the input {source}. Choose another output path.")


def _is_stream(path: Path) -> bool:
    return path.exists() and not (path.is_file() or path.is_dir())


def _identity(path: PathLike) -> tuple[int, int | str]:
    status = os.stat(path)
    # Some network drives number no files.
    return status.st_dev, status.st_ino or os.path.normcase(os.path.realpath(path))


def _refuse_folder(target: Path) -> None:
    if target.is_dir():
        raise InputError(f"{target} is a folder, and a file is to be written there. Choose another output path.")
