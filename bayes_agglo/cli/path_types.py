"""The types of the commands' paths. A shell leaves the ``~`` of ``--out=~/results`` for the program to expand."""

from typing import Any

import click

from bayes_agglo.support.paths import user_path

_OTHER_FORMATS = (".tsv", ".xls", ".xlsx", ".parquet", ".gz", ".zip", ".json", ".nc")


class _UserPath(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return super().convert(user_path(value), param, ctx)


class _CsvPath(_UserPath):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        path = super().convert(value, param, ctx)
        if path.suffix.lower() in _OTHER_FORMATS:
            self.fail(f"The table is written as plain CSV, not as {path.suffix}. End its name in .csv.", param, ctx)
        return path


PATH, FILE, FOLDER = _UserPath(), _UserPath(dir_okay=False), _UserPath(file_okay=False)
CSV = _CsvPath(dir_okay=False)
