"""The report's figures, as images that the page holds in itself: one for each panel, so that they fit any screen."""

from __future__ import annotations

import warnings
from base64 import b64encode
from collections.abc import Callable
from dataclasses import dataclass, replace
from io import BytesIO
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from bayes_agglo import plots
from bayes_agglo.checks.shortcomings import Shortcoming
from bayes_agglo.plots.answers import agglomerate_sizes
from bayes_agglo.plots.checks import predictive_bands
from bayes_agglo.plots.for_referees import model_graph, ranks
from bayes_agglo.plots.next_run import crops
from bayes_agglo.plots.style import Gallery, styled
from bayes_agglo.reporting.analysis import Analysis

_PAGE_WIDE = 8.0, 3.3  # inches
# Text stays text, so the browser finds a font for any script. The salt makes the same figure the same file.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "bayes_agglo"}


@dataclass(frozen=True)
class Picture:
    """A plot's legend and its panels as data URLs, the panels each with a description, and its note."""

    legend: str | None
    panels: list[tuple[str, str]]
    note: str


def _data_url(figure: Figure) -> str:
    styled(figure.savefig)(buffer := BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{b64encode(buffer.getvalue()).decode()}"


def _description(figure: Figure) -> str:
    (panel,) = figure.axes
    return ", ".join(filter(None, (panel.get_title("left"), panel.get_ylabel(), panel.get_xlabel())))


def _picture(
    plot: Callable[..., Figure], *args: Any, size: tuple[float, float] | None = None, **kwargs: Any
) -> Picture:
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        plot(*args, ax=(gallery := Gallery(size=size)), **kwargs)
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # Matplotlib only measures the text here
        panels = [(_data_url(figure), _description(figure)) for figure in gallery.figures]
        legend = _data_url(gallery.legend) if gallery.legend else None
    return Picture(legend, panels, gallery.note.replace(r"\$", "$"))


def overall(analysis: Analysis) -> dict[str, Picture]:
    """The figures of the whole study, by name. Those that it has nothing for are missing."""
    result, prob = analysis.result, analysis.prob
    found = {
        "kinetics": _picture(plots.kinetics, result, prob=prob),
        "components": _picture(plots.components, result),
        "forest": _picture(plots.forest, result, prob=prob, truth=analysis.truth),
        "counts": _picture(plots.counts, result),
        "ranks": _picture(ranks, result),
        "graph": _picture(model_graph, result),
        "prior": _prior_check(analysis),
    }
    if analysis.named(Shortcoming.NONE):
        found["curves"] = _picture(plots.curves, result, prob=prob, steps=True)
        found["wide curves"] = _picture(plots.curves, result, prob=prob, steps=True, size=_PAGE_WIDE)
    if drifting := [fit.name for fit in result.fit if "growth" in fit.mle.drifting]:
        found["growth"] = _picture(agglomerate_sizes, result, drifting, prob=prob)
    if analysis.study.crops:
        found["crops"] = _picture(crops, result)
    if not analysis.consistency.empty:
        found["repeats"] = _picture(plots.repeats, result, prob=prob, tolerances=analysis.tolerances)
    return found


def _prior_check(analysis: Analysis) -> Picture:
    """For the first experiment only."""
    result = analysis.result
    table = result.prior_predictive(analysis.prob)
    table = table[table["experiment"] == result.fit.experiments[0].name]
    return _picture(predictive_bands, table, result.fit, ("diameter_mean", "pearson"), True)


def _predictive_check(analysis: Analysis, name: str) -> Picture:
    """Of the mean diameter, and of the worst of the other statistics."""
    worst = analysis.shares_in_band.loc[name].drop("diameter_mean").idxmin()
    rows = analysis.predictive[analysis.predictive["experiment"] == name]
    picture = _picture(predictive_bands, rows, analysis.result.fit, ("diameter_mean", worst), False)
    return replace(picture, note=f"{picture.note} The second panel is the worst of the other statistics.")


def by_experiment(analysis: Analysis) -> dict[str, list[Picture]]:
    """Each experiment's checks of fit."""
    return {
        name: [
            _picture(plots.marginals, analysis.result, name),
            _picture(plots.bivariate, analysis.result, name),
            _predictive_check(analysis, name),
        ]
        for name in analysis.shortcoming
    }
