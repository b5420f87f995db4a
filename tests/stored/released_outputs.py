"""What a user sees of a result: its tables, the report's findings, and the points that its plots draw.

`released_format_1.json.gz` and `released_format_1_predictors.json.gz` hold these for the two stored results, as commit
6ec60af gave them. They were made by running this file with that commit's package on the path, and are never made
again with later code. tests/test_storage.py calls the same functions with today's package, and compares.
"""

import gzip
import html
import json
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import PathCollection, QuadMesh

import bayes_agglo as ba

POINTS_KEPT = 7  # of each line, band or cloud of points

TABLES = {
    "summary": lambda result: result.summary(),
    "summary hdi": lambda result: result.summary(0.8, "hdi"),
    "fractions": lambda result: result.fractions(),
    "spreads": lambda result: result.spreads(),
    "compare": lambda result: result.compare(),
    "consistency": lambda result: result.consistency(),
    "component_consistency": lambda result: result.component_consistency(),
    "posterior_predictive": lambda result: result.posterior_predictive(),
    "prior_predictive": lambda result: result.prior_predictive(),
    "sensitivity": lambda result: result.sensitivity(),
    "priors": lambda result: result.priors.to_frame(),
    "overview": lambda result: result.fit.study.overview(),
    "validation paper": lambda result: ba.validation(result.fit, "paper"),
    "validation mle": lambda result: ba.validation(result.fit, "mle"),
    "contrasts": ba.process.contrasts,
    "effects": ba.process.effects,
    "forecast": ba.process.forecast,
    "new_repeat": ba.process.new_repeat,
    "particle_probabilities": lambda result: ba.process.particle_probabilities(result).iloc[::10],
    "rank_settings": lambda result: ba.process.rank_settings(result, {"b": (0.6, None)}),
    "size_quantiles": ba.process.size_quantiles,
    "volume_fractions": ba.process.volume_fractions,
}

PLOTS = {
    "curves": ba.plots.curves,
    "kinetics": ba.plots.kinetics,
    "forest": ba.plots.forest,
    "repeats": ba.plots.repeats,
    "marginals": lambda result: ba.plots.marginals(result, "DV2"),
    "components": lambda result: ba.plots.components(result, "DV2"),
    "predictive": lambda result: ba.plots.predictive(result, "DV2"),
    "iterations": lambda result: ba.plots.iterations(result, "DV2"),
    "forecast": lambda result: ba.process.plots.forecast(result, "DV2"),
    "volume_fractions": lambda result: ba.process.plots.volume_fractions(result, "DV2"),
}


def findings(result):
    """The sentences that open the report."""
    with tempfile.TemporaryDirectory() as folder:
        result.report(Path(folder) / "report.html")
        page = (Path(folder) / "report.html").read_text(encoding="utf-8")
    section = re.search(r'id="findings".*?</ul>', page, re.DOTALL).group()
    items = re.findall(r"<li>(.*?)</li>", section, re.DOTALL)
    return [html.unescape(re.sub(r"<[^>]+>", "", item)).strip() for item in items]


def _points(axes):
    """The points of each thing drawn in one panel, as arrays by point and (x, y)."""
    for line in axes.lines:
        yield line.get_xydata()
    for patch in axes.patches:
        yield patch.get_patch_transform().transform(patch.get_path().vertices)
    for collection in axes.collections:
        if isinstance(collection, PathCollection):
            yield np.asarray(collection.get_offsets(), dtype=float)
        elif not isinstance(collection, QuadMesh) and collection.get_paths():
            yield np.vstack([path.vertices for path in collection.get_paths()])


def _thinned(points):
    """The mean point, which any change moves, and then a few evenly spaced ones."""
    kept = np.unique(np.linspace(0, len(points) - 1, POINTS_KEPT).astype(int))
    return np.vstack([points.mean(axis=0), points[kept]]).tolist()


def drawn(figure):
    """For each panel, the thinned points of each thing drawn."""
    panels = []
    for axes in figure.axes:
        finite = [points[np.isfinite(points).all(axis=1)] for points in _points(axes)]
        panels.append([_thinned(points) for points in finite if len(points)])
    plt.close(figure)
    return panels


def _record(result):
    tables = {}
    for name, table_of in TABLES.items():
        try:
            tables[name] = table_of(result).to_dict("list")
        except ba.InputError as error:  # such as effects, in a model without predictors
            print(f"No table {name}: {error}")
    return {
        "tables": tables,
        "plots": {name: drawn(plot_of(result)) for name, plot_of in PLOTS.items()},
        "findings": findings(result),
        "warnings": [[warning.code, warning.experiment, warning.message] for warning in result.warnings],
    }


if __name__ == "__main__":
    here = Path(__file__).parent
    for stem in ("format_1", "format_1_predictors"):
        text = json.dumps(_record(ba.load(here / f"{stem}.nc")))
        rounded = json.loads(text, parse_float=lambda digits: float(f"{float(digits):.10g}"))
        with (here / f"released_{stem}.json.gz").open("xb") as file:  # never over an existing record
            file.write(gzip.compress(json.dumps(rounded).encode(), mtime=0))
