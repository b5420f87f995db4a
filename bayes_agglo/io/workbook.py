"""Excel workbooks."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

import openpyxl
from openpyxl.utils.datetime import to_excel

from bayes_agglo.errors import InputError, unknown_name
from bayes_agglo.io import limits
from bayes_agglo.io.names import quoted
from bayes_agglo.io.options import Options
from bayes_agglo.io.sheets import HEAD_ROWS, Sheet, find_header, load_rows
from bayes_agglo.support.text import first_few


def workbook_sheet(where: str, data: bytes, options: Options) -> Sheet:
    """The sheet that `options` name, or else the only one with a particle table. Formulas give their saved values."""
    with _opening(where):
        limits.check_bytes(where, sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        heads = {title: list(islice(_rows(page), HEAD_ROWS)) for title, page in pages.items()}
    if options.sheet is not None and options.sheet not in pages:
        raise InputError(f"{where}: {unknown_name('sheet', options.sheet, pages)}")
    scores = {title: find_header(head, options.columns.values())[1] for title, head in heads.items()}
    tables = [title for title, (known, _) in scores.items() if known]
    if options.sheet is None and len(tables) > 1:
        raise InputError(
            f"{where} has several sheets that look like particle tables: {first_few(map(quoted, tables))}. Choose one "
            "with sheet, or give each its own [[tables]] entry in a study file."
        )
    title = options.sheet or max(scores, key=scores.__getitem__)
    name = f"{where}, sheet {quoted(title)}" if len(pages) > 1 else where
    return Sheet(name, heads[title], _opening(where)(partial(load_rows, name, _rows(pages[title]))))


@contextmanager
def _opening(where: str) -> Iterator[None]:
    try:
        # openpyxl warns of styles and extensions that it would not write back.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the zip and XML readers raise all kinds of exception on a damaged file
        raise InputError(f"{where} is not a whole .xlsx workbook ({error}). Save it again as .xlsx or CSV.") from error


def _rows(page: Any) -> Iterator[list[str]]:
    page.reset_dimensions()  # some programs state too small a range, and openpyxl would stop there
    for row in page.iter_rows():
        yield [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value.year < 1905 and not re.search("[dy]", cell.number_format.lower()):
        # A duration of a day or more, in a cell that shows only the time of day.
        value = datetime.timedelta(days=to_excel(value, cell.parent.parent.epoch))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value)
