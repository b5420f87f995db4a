"""TOML files as editors save them."""

import re
import tomllib
from typing import Any

from bayes_agglo.errors import InputError
from bayes_agglo.io import limits
from bayes_agglo.io.names import quoted
from bayes_agglo.io.text import read_bytes, to_utf8
from bayes_agglo.support.paths import PathLike, user_path

_FIXES = {
    r"[“”„‘’]": 'Use straight quotes (").',
    r"\\": "Write paths with / in place of \\.",
    r"=\s*-?\d+,\d": "Write numbers with a decimal point.",
    r"=\s*(True|False|TRUE|FALSE)": "Write true and false in small letters.",
    r"": 'Write each key once, as key = value, with text in "quotes".',
}


def read_toml(path: PathLike) -> dict[str, Any]:
    """The contents of a TOML file in any usual encoding. Raises InputError, with the line, if it is not valid."""
    data = read_bytes(user_path(path))
    limits.check_limit(str(path), len(data), limits.MAX_TOML_BYTES, "bytes", "Check that it is the right file.")
    # Text in another script is most often a comment, and a name that is misread matches nothing and is refused.
    text = to_utf8(data, str(path), strict=False)[0].decode().replace("\xa0", " ")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
        fix = next(fix for symptom, fix in _FIXES.items() if re.search(symptom, line))
        raise InputError(f"{path} is not valid TOML: {error}: {quoted(line.strip())}. {fix}") from error
