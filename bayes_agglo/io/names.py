"""Users' names: tidied, quoted in messages, and kept from running in a spreadsheet."""

import re
import unicodedata

_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def neutralise(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run. `clean_name` takes it off again."""
    return f"'{text}" if _FORMULA.match(text) else text


def clean_name(text: str) -> str:
    """A name without the differences that nobody can see: padding, no-break spaces and decomposed accents."""
    name = unicodedata.normalize("NFC", re.sub("[\0\ufeff\u200b]", "", text)).replace("\xa0", " ").strip()
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name


def quoted(text: str) -> str:
    """Text from a file as a message shows it: in quotes, on one line and short."""
    return repr(text if len(text) <= 80 else f"{text[:77]}...")
