"""From the frames of a study file to batches of particles."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_agglo.imaging import ImagingSettings, measure
from bayes_agglo.imaging.files import frames_in
from bayes_agglo.imaging.measurement import MEASURES
from bayes_agglo.io.batch import DEFAULT_EXPERIMENT, Batch, limit_facts
from bayes_agglo.io.entries import Entry
from bayes_agglo.io.further_descriptors import find_descriptors, unused_descriptor_notes
from bayes_agglo.io.headings import heading
from bayes_agglo.io.units import MICRONS, PIXELS
from bayes_agglo.support.paths import PathLike


def read_frames(
    entry: Entry, folder: Path, work: Mapping[str, Any], overlays: PathLike | None = None
) -> Iterator[Batch]:
    """Measure an entry's frames, each experiment by itself, because deposits are found by comparing neighbours.

    Parameters
    ----------
    entry
        The frames.
    folder
        The ``frame`` column gives paths from here.
    work
        The ``jobs``, ``scheduler`` and ``cache`` for `measure`.
    overlays
        A folder that gets a subfolder of overlays for each experiment.
    """
    headings = [heading(name) for name in MEASURES]
    descriptors = find_descriptors(entry.name, headings, entry.options.descriptors or (), {})
    frames = frames_in(entry.files)
    names, times = entry.describe([frame.file for frame in frames])
    names = names.reindex(columns=["experiment", "condition"]).astype(object)
    names = names.fillna({"experiment": DEFAULT_EXPERIMENT, "condition": ""})
    # A page of a stack keeps the ending that follows its file's name.
    names["frame"] = [_relative(frame.file, folder) + frame.name.rpartition(frame.file.name)[2] for frame in frames]
    settings, pixel_size = ImagingSettings().updated(entry.imaging or {}), entry.options.pixel_size
    scale = f"at {pixel_size:g} µm a pixel" if pixel_size else "in pixels, since there is no pixel_size"

    for number, (experiment, own) in enumerate(names.groupby("experiment", sort=False), 1):
        files = list(dict.fromkeys(frames[index].file for index in own.index))
        subfolder = f"{number}-" + re.sub(r"[^\w-]+", "_", experiment)[:50]
        found = measure(files, pixel_size or 1, settings, **work, overlays=overlays and Path(overlays, subfolder))
        by_name = pd.Series(own.index, found.frames["frame"])
        # Each frame gets a row without a diameter besides its particles, so that empty frames keep their times.
        index = np.concatenate([by_name[found.particles["frame"]], own.index]).astype(int)
        measured = found.particles.drop(columns="frame").reset_index(drop=True).reindex(range(len(index)))
        rows = names.loc[index].reset_index(drop=True).astype("category").join(measured)
        rows = rows.assign(**{name: rows[MEASURES[position]] for name, position in descriptors.items()})
        rejected = found.frames[["border", "deposit", "blurred", "small"]].sum()
        max_blur, is_chosen = None if settings.masks else found.settings.max_blur, settings.max_blur is None
        blur = f", with {'an automatic ' * is_chosen}max_blur = {max_blur:g} pixels" if max_blur else ""
        yield Batch(
            source=entry.name,
            rows=rows,
            times=None if times is None else times.take(index),
            length_unit=MICRONS if pixel_size else PIXELS,
            descriptors=dict.fromkeys(descriptors),
            max_blur=max_blur if len(found.particles) else None,
            is_blur_chosen=is_chosen,
            facts=limit_facts(rows, entry.options.limits),
            notes=(
                f"Measured {len(found.particles):,} particles of {experiment!r} in {len(own):,} frames, {scale}{blur}. "
                f"Rejected: {', '.join(f'{count:,} {reason}' for reason, count in rejected.items())}.",
                *unused_descriptor_notes(headings, descriptors.values()),
            ),
            warnings=tuple(replace(warning, experiment=experiment) for warning in found.warnings),
        )


def _relative(file: Path, folder: Path) -> str:
    base = Path(os.path.abspath(folder))
    return (file.relative_to(base) if file.is_relative_to(base) else file).as_posix()
