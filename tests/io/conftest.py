"""Small tables with made-up particles."""

from pathlib import Path

import pytest

from bayes_agglo.io import read_study


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file in a temporary folder, and return its path."""

    def write(name: str, content: str | bytes) -> Path:
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(write):
    """Read the text of one table."""
    return lambda content, **options: read_study(write("table.csv", content), **options)


@pytest.fixture
def cases():
    """The folder of made-up tables in the layouts of real programs. Those of 12 rows hold the same particles."""
    return Path(__file__).parent / "cases"
