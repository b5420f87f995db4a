"""What a user should know before trusting a measurement."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pandas as pd

from bayes_agglo.errors import Caveat
from bayes_agglo.imaging.settings import ImagingSettings
from bayes_agglo.support.text import first_few

_HEAVY_WEIGHT = 4
# What a file's layout left open, and what segmentation worked around. {} stands for the frames concerned.
_TROUBLES = {
    "several_channels": (
        "There are several channels in {}, and only the first was measured. Choose one with the setting channel. If "
        "they are really times, save the stack with them as its frames."
    ),
    "depth_stack": (
        "Each depth (Z) of a stack was measured as a frame in {}. If they show one scene, its particles count several "
        "times: save one depth, or a projection."
    ),
    "split_stack": (
        "An OME stack of several channels or depths is split over files, and each picture was measured as a frame, in "
        "{}. Name only files that hold one channel and depth, or save the stack as one file."
    ),
    "soft_masks": (
        "The masks have soft edges in {}, as from resizing or lossy compression. They were cut halfway between "
        "background and object, which loses paler objects and merges those that touch. Use the original masks if you "
        "have them."
    ),
    "field_stop": (
        "A field stop or margin surrounds the view in {}. Its edge was taken as the border, and is blue in the "
        "overlays. If it is the outline of a particle, set blind_areas to false."
    ),
    "glare": (
        "Glare far stronger than the other objects was left out of {}, and is outlined in blue in the overlays. If "
        "it is a particle, set blind_areas to false."
    ),
    "clipped_background": (
        "The background is clipped at the end of the sensor's range in {}. Particles then measure too small, and "
        "faint ones are lost. Change the exposure or the black level, so that the background is grey."
    ),
}


def faults(frames: pd.DataFrame) -> pd.Series:
    """Each unreadable frame with its cause."""
    failed = frames[frames["error"] != ""]
    return failed["frame"] + ": " + failed["error"]


def find_caveats(
    particles: pd.DataFrame,
    frames: pd.DataFrame,
    troubles: Sequence[Sequence[str]],
    is_still: bool,
    settings: ImagingSettings,
) -> tuple[Caveat, ...]:
    """The warnings for the two tables of a measurement. `troubles` holds the codes of each frame's."""
    found = [*_about_frames(frames, troubles, settings), *_about_particles(particles, frames, is_still, settings)]
    return tuple(Caveat(code, None, message) for code, message in found)


def _about_frames(
    frames: pd.DataFrame, troubles: Sequence[Sequence[str]], settings: ImagingSettings
) -> Iterator[tuple[str, str]]:
    def some(names: pd.Series) -> str:
        return f"{len(names):,} of {len(frames):,} frames ({first_few(names, separator='; ')})"

    if len(failed := faults(frames)):
        yield "unreadable_frames", f"Left out {some(failed)}."
    is_moot = {"several_channels": settings.channel is not None, "clipped_background": not frames["particles"].any()}
    for code, message in _TROUBLES.items():
        is_concerned = [code in own for own in troubles]
        if any(is_concerned) and not is_moot.get(code):
            yield code, message.format(some(frames.loc[is_concerned, "frame"]))
    if len(crowded := frames.loc[frames["crowded"], "frame"]):
        yield (
            "crowded_frames",
            f"Objects cover over {settings.crowded_coverage:.0%} of {some(crowded)}. They were measured, but particles "
            "that overlap by chance look like agglomerates, or hide each other altogether. Dilute the "
            "suspension if you can.",
        )
    occupied = frames[frames["particles"] > 0]
    if occupied["polarity"].nunique() > 1:
        rare = occupied["polarity"].value_counts().idxmin()
        names = occupied.loc[occupied["polarity"] == rare, "frame"]
        yield (
            "mixed_polarity",
            f"Particles were taken to be {rare} in {some(names)} and the opposite in the rest. If they are all of one "
            "kind, set polarity to bright or dark.",
        )


def _about_particles(
    particles: pd.DataFrame, frames: pd.DataFrame, is_still: bool, settings: ImagingSettings
) -> Iterator[tuple[str, str]]:
    if particles.empty:
        yield (
            "no_particles",
            "No particle was kept. Look at the overlays. Faint particles need a lower range_threshold, and "
            "ready-made masks need the setting masks.",
        )
    if (blurred := frames["blurred"].sum()) > len(particles):
        yield (
            "mostly_blurred",
            f"{blurred:,} objects were rejected as blurred and {len(particles):,} kept. If the overlays show usable "
            f"particles among them, raise max_blur from {settings.max_blur:g} pixels, or for pale ones lower "
            "min_relative_contrast.",
        )
    if is_still:
        yield (
            "still_scene",
            "Nearly every object stays in place from frame to frame, so none was rejected as a deposit. If the "
            "frames show the same particles again, each is counted several times: use one frame of each scene.",
        )
    if heavy := (particles["weight"] > _HEAVY_WEIGHT).sum():
        yield (
            "large_particles",
            f"{heavy:,} of the particles would fit in the frame less than one time in {_HEAVY_WEIGHT}. Their weights "
            "are large, and still larger particles are missed. A wider field of view would help.",
        )
