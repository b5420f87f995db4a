"""Names put in order, and listed in messages and sentences."""

import re
from collections.abc import Iterable


def natural_key(name: object) -> tuple[list[int | str], str]:
    """A sort key that puts run2 before run10."""
    parts = re.split(r"(\d{1,18})", str(name).casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(name)


def first_few(items: Iterable[object], most: int = 5, separator: str = ", ") -> str:
    """For a message, as in "x, y and 3 more"."""
    texts = [str(item) for item in items]
    return separator.join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def listed(names: Iterable[str], most: int | None = None) -> str:
    """For a sentence, as in "x, y and z". Past `most` names, the rest are counted."""
    words = list(names)
    if most is not None and len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
