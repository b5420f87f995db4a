"""How large an input may be."""

from bayes_agglo.errors import InputError

MAX_TABLE_BYTES = 2_000_000_000
MAX_TOML_BYTES = 5_000_000
MAX_ROWS = 20_000_000
MAX_STEPS = 1_000
MAX_EXPERIMENTS = 500


def check_limit(where: str, count: int, limit: int, things: str, fix: str) -> None:
    """Raise InputError if there are more things than the limit."""
    if count > limit:
        raise InputError(f"{where} has {count:,} {things}, and the limit is {limit:,}. {fix}")


def check_bytes(where: str, count: int) -> None:
    """Refuse a table that is too large to hold in memory."""
    check_limit(where, count, MAX_TABLE_BYTES, "bytes", "Export fewer columns, or split it into several files.")


def check_rows(where: str, count: int) -> None:
    """Refuse too many rows."""
    check_limit(where, count, MAX_ROWS, "rows", "Use a random sample of the particles.")
