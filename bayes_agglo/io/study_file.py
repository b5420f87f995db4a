"""What an input asks to be read: a study file, or a lone table or folder."""

import math
import os
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from bayes_agglo.errors import Caveat, InputError, unknown_name
from bayes_agglo.io.batch import Fact
from bayes_agglo.io.entries import Entry, matching_paths, tables_at
from bayes_agglo.io.names import clean_name
from bayes_agglo.io.options import LIMITS, OPTION_KEYS, Amount, Options, as_text, as_texts
from bayes_agglo.io.patterns import LABELS
from bayes_agglo.io.toml import read_toml
from bayes_agglo.io.units import LENGTH, TIME
from bayes_agglo.support.paths import skipped_folders

_TOP_KEYS = ("tables", "frames", "conditions", "experiments", "imaging", "simulated", *OPTION_KEYS)
_SHARED_KEYS = ("files", *LABELS, "times", "interval", "pattern", "pixel_size", *LIMITS, "time_unit", "time_format")
_ENTRY_KEYS = {
    "tables": (*_SHARED_KEYS, "columns", "length_unit", "sheet", "encoding"),
    "frames": (*_SHARED_KEYS, "imaging"),
}


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The entries of an input, and what holds for the study as a whole.

    Attributes
    ----------
    conditions, experiments
        Process settings and detection limits by name. An experiment may also have its ``condition`` here.
    """

    name: str
    options: Options
    entries: tuple[Entry, ...] = ()
    conditions: Mapping[str, Mapping[str, Fact]] = field(default_factory=dict)
    experiments: Mapping[str, Mapping[str, Fact]] = field(default_factory=dict)
    is_simulated: bool = False

    def warnings(self) -> list[Caveat]:
        named = [path for entry in self.entries for path in entry.named]
        return skipped_folders(named, [file for entry in self.entries for file in entry.files])


def read_plan(path: Path, overrides: Mapping[str, Any]) -> Plan:
    """The plan of a study file, a table or a folder of tables. `overrides` replace a study file's top-level options."""
    options = Options().updated(overrides)
    if path.suffix.lower() != ".toml":
        entry = Entry(name=str(path), named=(path,), files=tuple(tables_at(path)), options=options)
        return Plan(name=str(path), options=options, entries=(entry,))
    content = read_toml(path)
    with _within(str(path)):
        _check_keys(content, _TOP_KEYS)
        options = Options().updated(_options_in(content)).updated(overrides)
        if not isinstance(is_simulated := content.get("simulated", False), bool):
            raise InputError(f"simulated must be true or false, not {is_simulated!r}.")
        return Plan(
            name=str(path),
            options=options,
            entries=_entries(path, content, options),
            conditions=_facts(content, "conditions", LIMITS),
            experiments=_facts(content, "experiments", (*LIMITS, "condition")),
            is_simulated=is_simulated,
        )


@contextmanager
def _within(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from error


def _check_keys(table: Mapping[str, Any], valid: Collection[str]) -> None:
    for key in table:
        if key not in valid and key in _TOP_KEYS:
            raise InputError(f"{key} does not belong here. Move it to the top of the file, above the first [...] line.")
        if key not in valid and key in _SHARED_KEYS:
            raise InputError(f"{key} does not belong here. Move it under a [[tables]] or [[frames]] line.")
        if key not in valid:
            raise unknown_name("key", key, valid)


def _options_in(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key in OPTION_KEYS}


def _table(value: object, name: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a table of keys and values, under its own [...] line, not {value!r}.")
    return value


def _entries(path: Path, content: Mapping[str, Any], options: Options) -> tuple[Entry, ...]:
    imaging = _table(content.get("imaging", {}), "imaging")
    entries = []
    for kind in _ENTRY_KEYS:
        tables = content.get(kind, [])
        for number, table in enumerate(tables if isinstance(tables, list) else [tables], 1):
            with _within(name := f"[[{kind}]] entry {number}"):
                _check_keys(_table(table, "It"), _ENTRY_KEYS[kind])
                entries.append(_entry(f"{path}, {name}", path, table, options, imaging if kind == "frames" else None))
    if not entries:
        raise InputError('It lists no data. Add a line [[tables]] or [[frames]], and under it files = "...".')
    uses = Counter(
        (os.path.realpath(file), entry.options.sheet, *entry.options.columns.items())
        for entry in entries
        for file in entry.files
    )
    for (file, *_), count in uses.items():
        if count > 1:
            raise InputError(f"{file} is listed {count} times, so its particles would count as often. List it once.")
    return tuple(entries)


def _entry(
    name: str, study_file: Path, table: Mapping[str, Any], options: Options, imaging: Mapping[str, Any] | None
) -> Entry:
    if not (wanted := as_texts("files", table.get("files", []))):
        raise InputError('It names no files. Add files = "..." with a file, a folder or a path with wildcards.')
    paths = [path for text in wanted for path in matching_paths(study_file.parent, text) if path != study_file]
    if imaging is None:
        files = [file for path in paths for file in tables_at(path)]
    else:
        from bayes_agglo.imaging import ImagingSettings, list_frames

        imaging = {**imaging, **_table(table.get("imaging", {}), "imaging")}
        ImagingSettings().updated(imaging)  # a misspelt setting should fail before hours of measuring
        files = [file for path in paths for file in list_frames(path)]
    return Entry(
        name=name,
        named=tuple(paths),
        files=tuple(files),
        options=options.updated(_options_in(table)),
        stated={label: as_text(label, table[label]) for label in LABELS if label in table},
        times=as_texts("times", table.get("times", [])),
        interval=Amount.parse("interval", table["interval"], TIME) if "interval" in table else None,
        imaging=imaging,
    )


def _facts(content: Mapping[str, Any], kind: str, reserved: Collection[str]) -> dict[str, dict[str, Fact]]:
    facts = {}
    for name, table in _table(content.get(kind, {}), kind).items():
        with _within(f"[{kind}.{name}]"):
            facts[clean_name(name)] = {key: _fact(key, value, reserved) for key, value in _table(table, "It").items()}
    return facts


def _fact(key: str, value: object, reserved: Collection[str]) -> Fact:
    """Any key is a process setting, unless it is reserved, nearly so, or an option that has slipped down the file."""
    if key in LIMITS:
        return Amount.parse(key, value, LENGTH)
    if key in reserved:
        return clean_name(as_text(key, value))
    if key in _TOP_KEYS or get_close_matches(key.lower(), reserved, cutoff=0.88):
        _check_keys({key: value}, reserved)
    if isinstance(value, bool | str) and value != "":
        return value
    if isinstance(value, int | float) and math.isfinite(value):
        return float(value)
    raise InputError(f"The process setting {key} must be a number, true, false or text, not {value!r}.")
