"""Names put in order, and listed in messages and sentences."""

import re
from collections.abc import Iterable
from decimal import Decimal

_WHOLE = r"\d+"
_DECIMAL = r"(?<!\d[.,])\d+[.,]\d+(?![.,]?\d)"  # but no part of a date such as 2024.03.01


def natural_key(name: object, *, decimals: bool = False) -> tuple[list[Decimal | str], str]:
    """A sort key that puts run2 before run10 and, with `decimals`, t0.25 before t0.5."""
    parts = re.split(f"({_DECIMAL}|{_WHOLE})" if decimals else f"({_WHOLE})", str(name).casefold())
    return [Decimal(part.replace(",", ".")) if index % 2 else part for index, part in enumerate(parts)], str(name)


def time_text(time: float) -> str:
    """Six digits, and more if need be to tell times such as seconds since 1970 apart."""
    return f"{time:.0f}" if abs(time) >= 1e5 else f"{time:g}"


def time_span(start: float, end: float) -> str:
    return f"{time_text(start)} to {time_text(end)}"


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
