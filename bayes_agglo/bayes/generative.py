"""The model run forwards in NumPy: draws from the prior, and fractions around a curve."""

import numpy as np

from bayes_agglo.bayes.design import Design
from bayes_agglo.bayes.priors import QUANTITIES, SPREAD_DF, Priors, natural
from bayes_agglo.curves.paper import curve
from bayes_agglo.estimation.joint.step_likelihood import inside_unit, scattered
from bayes_agglo.support.arrays import Array


def draw_prior(priors: Priors, design: Design, count: int, rng: np.random.Generator) -> dict[str, Array]:
    """`count` draws of the hierarchy's variables, named and shaped as in the posterior."""
    k, experiments = len(QUANTITIES), design.pooled.size

    def normal(rows: int) -> Array:
        return rng.standard_normal((count, rows, k))

    between, within = (
        priors.column(name) * np.abs(rng.standard_t(SPREAD_DF, (count, 1, k)))
        for name in ("condition_spread", "repeat_spread")
    )
    within = within * (design.pooling != "complete")
    study = priors.centres + priors.column("sd") * normal(1)
    conditions = study + between * normal(len(design.conditions))
    effect = priors.column("effect") * normal(len(design.predictors))
    pooled = conditions[:, design.condition_of] + design.matrix @ effect + within * normal(experiments)
    levels = np.where(design.pooled[:, None], pooled, priors.centres + priors.unpooled_sd * normal(experiments))
    return natural(levels, design.reference_size) | {
        "scatter": rng.gamma(0.5, 2 * priors.scatter, (count, experiments)),
        "study_level": study[:, 0],
        "condition_level": conditions,
        "experiment_level": levels,
        "condition_spread": between[:, 0],
        "repeat_spread": within[:, 0],
        **({"effect": effect} if design.predictors else {}),
    }


def curves(levels: Array, elapsed: Array) -> Array:
    """The curve at each `elapsed` share of the window, for rows of unbounded `levels`. It may leave [0, 1]."""
    values = natural(levels[:, None], 1.0)
    return curve(elapsed, values["a"], values["b"], levels[:, 2:3])


def draw_fractions(levels: Array, scatter: Array, elapsed: Array, rng: np.random.Generator) -> Array:
    """New steps' fractions around each row's curve."""
    return scattered(
        inside_unit(curves(levels, elapsed)), scatter[:, None] * rng.normal(size=(len(levels), elapsed.size))
    )
