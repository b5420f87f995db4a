"""Particles that have a condition and no experiment. Each condition is then one experiment."""

from collections.abc import Sequence
from dataclasses import replace

from bayes_agglo.io.batch import DEFAULT_EXPERIMENT, Batch

NOTE = "Nothing names the experiments, so each condition is one experiment."


def named_by_condition(batches: Sequence[Batch]) -> list[Batch]:
    """The batches, with unnamed experiments called after their conditions if the study has several of those.

    A table that has several conditions itself was named while it was read, and carries `NOTE`.
    """
    unnamed = {index: name for index, batch in enumerate(batches) if (name := _lone_condition(batch))}
    if len(set(unnamed.values())) < 2 and not any(NOTE in batch.notes for batch in batches):
        return list(batches)
    return [_renamed(batch, unnamed[index]) if index in unnamed else batch for index, batch in enumerate(batches)]


def _lone_condition(batch: Batch) -> str | None:
    """The condition of a batch whose experiment has no name."""
    if list(batch.rows["experiment"].cat.categories) != [DEFAULT_EXPERIMENT]:
        return None
    conditions = list(filter(None, batch.rows["condition"].cat.categories))
    return conditions[0] if len(conditions) == 1 else None


def _renamed(batch: Batch, name: str) -> Batch:
    rows = batch.rows.assign(experiment=batch.rows["experiment"].cat.rename_categories([name]))
    facts = tuple((name, key, fact) for _, key, fact in batch.facts)
    return replace(batch, rows=rows, facts=facts, notes=(*batch.notes, NOTE))
