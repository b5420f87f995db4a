"""A result file explains itself: its own groups and variables carry their texts from ``schema.toml``."""

import tomllib
from importlib.resources import files

import xarray as xr

from bayes_agglo.storage.netcdf import Groups


def _described(group: xr.Dataset, tables: list[dict]) -> xr.Dataset:
    texts = {name: text for table in tables for name, text in table.get("variables", {}).items()}
    texts["json"] = "\n".join(f"{key}: {text}" for table in tables for key, text in table.get("json", {}).items())
    group = group.assign({name: array.assign_attrs(description=texts[name]) for name, array in group.items()})
    about = " ".join(table["about"] for table in tables if "about" in table)
    return group.assign_attrs(description=about) if about else group


def described(groups: Groups) -> Groups:
    """The same groups, with the attribute ``description`` on all that the schema names."""
    schema = tomllib.loads(files(__package__).joinpath("schema.toml").read_text(encoding="utf-8"))["tables"]
    tables = {name: [table for table in schema if name in table["groups"]] for name in groups}
    return {name: _described(group, tables[name]) if tables[name] else group for name, group in groups.items()}
