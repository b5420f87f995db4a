"""Results of other shapes, made from the one small result so that nothing is fitted again."""

from dataclasses import replace

import numpy as np
import pytest

from bayes_agglo import HierarchicalModel
from bayes_agglo.bayes.inputs import coordinates
from bayes_agglo.checks.diagnostics import Diagnostics
from bayes_agglo.estimation.mle.trend import Trend

SOUND = Diagnostics(1.0, 1000, 1000, 0, 1.0)  # the small result's chains are too short to pass


@pytest.fixture(scope="session")
def rearranged(small_result):
    """Makes a result whose experiments are these (source index, name, condition), with the sources' draws."""

    def make(*rows, **study_changes):
        old, sources = small_result.fit, [row[0] for row in rows]
        fits = tuple(
            replace(found := old.experiments[i], experiment=replace(found.experiment, name=name, condition=condition))
            for i, name, condition in rows
        )
        study = replace(old.study, experiments=tuple(found.experiment for found in fits), **study_changes)
        fit = replace(old, study=study, experiments=fits, warnings=())
        design, labels = HierarchicalModel(fit)._design, [found.experiment.condition for found in fits]
        steps = np.split(np.arange(sum(e.times.size for e in old.study)), np.cumsum([e.times.size for e in old.study]))
        picks = {
            "experiment": sources,
            "step": np.concatenate([steps[i] for i in sources]),
            "condition": [small_result.design.condition_of[sources[labels.index(name)]] for name in design.conditions],
        }
        groups = {
            name: group.isel(picks, missing_dims="ignore").assign_coords(
                {dim: values for dim, values in coordinates(fit, design).items() if dim in group.dims}
            )
            for name, group in small_result.groups.items()
        }
        return replace(small_result, fit=fit, design=design, groups=groups, diagnostics=SOUND, warnings=())

    return make


@pytest.fixture(scope="session")
def unsound(small_result):
    """As stored format 1 can be: DV1 has no trend, DV2 falls, and UDV1 rises without two distinct components."""
    changes = {"trend": Trend(0.4, 0.35), "identified": False}, {"trend": Trend(-9.0, 1e-6)}, {"identified": False}
    fits = (replace(e, mle=replace(e.mle, **change)) for e, change in zip(small_result.fit, changes, strict=True))
    fit = replace(small_result.fit, experiments=tuple(fits))
    nowhere = np.zeros(3, dtype=bool)
    return replace(small_result, fit=fit, design=replace(small_result.design, informed=nowhere, pooled=nowhere))


@pytest.fixture(scope="session")
def awkward(rearranged):
    names = ("1", "01", "NA", "=1+1", "<b>x</b>", "a/b", "$x$", "_y", "粒子")
    rows = ((i % 3, name, ("<i>c</i>", "$\\c$", "_c")[i % 3]) for i, name in enumerate(names))
    return rearranged(*rows, length_unit="$m_$", time_unit="<s>", notes=("<script>alert(1)</script>",))
