"""The types of the commands' paths. A shell leaves the ``~`` of ``--out=~/results`` for the program to expand."""

from typing import Any

import click

from bayes_agglo.paths import user_path


class _UserPath(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return super().convert(user_path(value), param, ctx)


PATH, FILE, FOLDER = _UserPath(), _UserPath(dir_okay=False), _UserPath(file_okay=False)
