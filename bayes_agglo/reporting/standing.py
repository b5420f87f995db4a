"""How far each experiment's fractions can be believed. Sentences, tables and plots all go by it."""

from enum import StrEnum

from bayes_agglo.bayes.posterior import Posterior
from bayes_agglo.estimation.fit import Fit
from bayes_agglo.estimation.joint.joint_fit import JointFit


class Standing(StrEnum):
    """The values are remarks for a table or a title.

    A `SOUND` experiment informs its posterior curve, whichever way that goes. For a `FLAT` one the whole posterior is
    the prior. The others occur only in results of stored format 1, whose curve had to rise: there a `FALLING`
    experiment informs its steps and components, and the two weak ones nothing.
    """

    SOUND = ""
    WEAK = "weakly separated"
    FLAT = "no trend"
    FALLING = "falling"
    WEAK_FALLING = "falling, weakly separated"


def _standing(mle: JointFit, has_curve: bool) -> Standing:
    if has_curve and mle.informs_curve:
        return Standing.SOUND
    if mle.trend.falling:
        return Standing.FALLING if mle.identified else Standing.WEAK_FALLING
    return Standing.WEAK if mle.trend.rising else Standing.FLAT


def standings(source: Fit | Posterior) -> dict[str, Standing]:
    """By experiment, in the study's order."""
    if isinstance(source, Fit):
        return {e.name: _standing(e.mle, has_curve=True) for e in source}
    return {e.name: _standing(e.mle, informed) for e, informed in zip(source.fit, source.design.informed, strict=True)}
