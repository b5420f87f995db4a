"""From camera frames, or another segmenter's masks, to a table of particles."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayes_agglo.imaging.files import list_frames
    from bayes_agglo.imaging.measurement import Measurement, measure
    from bayes_agglo.imaging.settings import ImagingSettings

__all__ = ["ImagingSettings", "Measurement", "list_frames", "measure"]
_HOMES = {"ImagingSettings": "settings", "Measurement": "measurement", "list_frames": "files", "measure": "measurement"}


def __getattr__(name: str) -> Any:
    # Lazy, so that worker processes start without pandas and SciPy.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
