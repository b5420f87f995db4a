"""Tables and study files in, tables out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayes_agglo.io.reading import input_files, measure_study, read_study

__all__ = ["input_files", "measure_study", "read_study"]


def __getattr__(name: str) -> Any:
    # Lazy, so that a submodule can be imported without all the readers.
    if name in __all__:
        return getattr(import_module("bayes_agglo.io.reading"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
