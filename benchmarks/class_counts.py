"""Simulated studies that skip the joint fit: particles are counted in a few classes of two known populations.

They test the curve, the hierarchy and the sampler alone, and are far quicker than whole studies.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from bayes_agglo.bayes.compat import pymc
from bayes_agglo.bayes.design import Design
from bayes_agglo.bayes.priors import REPEAT_DF, default_priors
from bayes_agglo.bayes.quantities import QUANTITIES
from bayes_agglo.bayes.sampling import SamplerSettings, sample_density
from bayes_agglo.curves import PaperCurve
from bayes_agglo.estimation.joint.curve_fit import Kinetics
from bayes_agglo.estimation.joint.step_likelihood import Steps


def experiment(name: str, condition: str, elapsed: np.ndarray, steps: Steps, **evidence: np.ndarray) -> Any:
    """What the model reads of a fit. `evidence` has those fields of `Evidence` that describe the errors."""
    kinetics = Kinetics.fit(elapsed, steps, evidence["shifts"], evidence["stretches"], PaperCurve())
    mle = SimpleNamespace(evidence=SimpleNamespace(steps=steps, **evidence), kinetics=kinetics)
    mle.cells = SimpleNamespace(unit=1.0)
    run = SimpleNamespace(name=name, condition=condition, times=elapsed)
    return SimpleNamespace(name=name, times=elapsed, experiment=run, mle=mle)


class _Fit(list):
    @property
    def experiments(self) -> list[Any]:
        return self

    @property
    def study(self) -> list[Any]:
        return [found.experiment for found in self]


def posterior(experiments: list[Any], pooled: bool, settings: SamplerSettings) -> dict[str, np.ndarray]:
    """The draws of rising curves under the default priors, by name, with the chains joined on the first axis."""
    pymc()
    from bayes_agglo.bayes.runner import Runner

    fit, everyone = _Fit(experiments), np.ones(len(experiments), dtype=bool)
    conditions, condition_of = np.unique([run.condition for run in fit.study], return_inverse=True)
    design = Design(
        pooling="partial" if pooled else "none",
        conditions=tuple(conditions),
        condition_of=condition_of,
        pooled=everyone & pooled,
        predictors=(),
        matrix=np.empty((len(fit), 0)),
        reference_size=1.0,
        curves=(PaperCurve(),) * len(fit),
        informed=everyone,
        rejected=~everyone,
        rising=everyone,
        extra_spread=np.zeros((conditions.size, len(QUANTITIES))),
        repeat_df=REPEAT_DF,
    )
    density = Runner(fit, [e.mle.kinetics for e in fit], design, False).bound_density(default_priors(), design)
    kept, _ = sample_density(density, "classes", settings, 1, False)
    return {name: x.reshape(-1, *x.shape[2:]) for (group, name), x in kept.items() if group == "posterior"}
