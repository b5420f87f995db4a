"""The one exception that bad input raises, and the warnings that travel with a result."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

Names = str | Sequence[str] | None


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


@dataclass(frozen=True)
class Caveat:
    """A reason to read a result with care.

    Attributes
    ----------
    code
        A stable name, such as ``no_trend``.
    experiment
        The experiment concerned, or None for the whole study.
    message
        What was found, what it means and what to do.
    """

    code: str
    experiment: str | None
    message: str

    def __str__(self) -> str:
        where = "" if self.experiment is None else f" ({self.experiment})"
        return f"{self.code}{where}: {self.message}"


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a misspelt name: it suggests the nearest valid one and lists them all."""
    names = list(valid)
    near = get_close_matches(str(name), names, n=1) or get_close_matches(str(name).lower(), names, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Valid: {', '.join(names) or 'none'}.")


def name_tuple(names: Names, default: tuple[str, ...] = ()) -> tuple[str, ...]:
    """One name or several, each once."""
    if names is None:
        return default
    return (names,) if isinstance(names, str) or not isinstance(names, Iterable) else tuple(dict.fromkeys(names))


def chosen(kind: str, names: Names, valid: Collection[str]) -> list[str]:
    """These names, checked, or all valid ones for None."""
    found = list(name_tuple(names, tuple(valid)))
    if names is not None and not found:
        raise InputError(f"Name at least one {kind}. Valid: {', '.join(valid)}.")
    for name in found:
        if name not in valid:
            raise unknown_name(kind, name, valid)
    return found
