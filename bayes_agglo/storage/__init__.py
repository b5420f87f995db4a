"""Saved files. docs/storage.md gives the layout, and schema.toml each variable.

Each part of the file has a module, with its writer beside its reader. They spell out every stored name, so renaming a
class or a field leaves the files as they are. `earlier` holds all that only formats 1 and 2 need.
"""

from bayes_agglo.storage.earlier import EarlierModel
from bayes_agglo.storage.netcdf import FORMAT_VERSION
from bayes_agglo.storage.result_file import read_result, write_fit_file, write_result

__all__ = ["FORMAT_VERSION", "EarlierModel", "read_result", "write_fit_file", "write_result"]
