"""Print the package's dependencies, each pinned to its lower bound, as a requirements file for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"]:
    print(re.sub(r">=([\d.]+),<[\d.]+", r"==\1", requirement))
