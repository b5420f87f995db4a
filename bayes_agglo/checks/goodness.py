"""Whether the steps follow the curve."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bayes_agglo.estimation.joint.joint_fit import JointFit

LEVEL = 0.001


class Misfit(NamedTuple):
    """A test's p-value, and the size of what it found."""

    p_value: float
    size: float


def curve_misfit(mle: JointFit) -> Misfit:
    """Whether neighbouring steps leave the curve together. The size is the residuals' lag-1 autocorrelation."""
    residuals = mle.kinetics.residuals
    correlation = residuals[1:] @ residuals[:-1] / max(residuals @ residuals, 1e-12)
    # Fitting three parameters takes about 3/T from the correlation.
    return Misfit(float(ndtr(-(correlation + 3 / residuals.size) * np.sqrt(residuals.size))), float(correlation))
