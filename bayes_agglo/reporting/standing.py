"""How far each experiment's fractions can be believed. Sentences, tables and plots all go by it."""

from enum import StrEnum

from bayes_agglo.estimation.fit import Fit
from bayes_agglo.estimation.joint.joint_fit import JointFit


class Standing(StrEnum):
    """The values are remarks for a table or a title.

    Only a `SOUND` experiment informs its posterior curve. A `FALLING` one still informs its steps and components. For
    the others the whole posterior is the prior.
    """

    SOUND = ""
    WEAK = "weakly separated"
    FLAT = "no trend"
    FALLING = "falling"
    WEAK_FALLING = "falling, weakly separated"


def _standing(mle: JointFit) -> Standing:
    if mle.informs_curve:
        return Standing.SOUND
    if mle.trend.falling:
        return Standing.FALLING if mle.identified else Standing.WEAK_FALLING
    return Standing.WEAK if mle.trend.rising else Standing.FLAT


def standings(fit: Fit) -> dict[str, Standing]:
    """By experiment, in the study's order."""
    return {e.name: _standing(e.mle) for e in fit}
