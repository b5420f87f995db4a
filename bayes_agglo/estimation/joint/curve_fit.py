"""The maximum-likelihood curve through the steps' likelihoods, with profile intervals.

The steps' scatter is integrated out and its size estimated by restricted likelihood. The components' errors are
profiled, so the intervals carry them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize, special

from bayes_agglo.distributions.curve import MAX_ETA, curve
from bayes_agglo.estimation.joint.step_likelihood import Steps, inside_unit, scattered
from bayes_agglo.estimation.least_squares import fit_curve
from bayes_agglo.estimation.optimiser import STEP, Local, maximise
from bayes_agglo.support.arrays import Array

MAX_SCATTER = 3.0
RANGES = ((0.0, 1.0), (0.0, 1.0), (-MAX_ETA, MAX_ETA))  # of a, b and η


@dataclass(frozen=True, eq=False)
class Kinetics:
    """A curve fitted to `steps` at the `elapsed` shares of the window.

    `x` holds a, b, η = logit λ, and the components' errors, which move the steps by `shifts`. Unlike the paper's
    curve, this one may fall. `scatter` is the standard deviation of a step's logit fraction around it.
    """

    elapsed: Array
    steps: Steps
    shifts: Array
    x: Array
    scatter: float

    @classmethod
    def fit(cls, elapsed: Array, steps: Steps, shifts: Array) -> Kinetics:
        estimates = np.clip(steps.estimate, 0, 1)
        rising, mirrored = fit_curve(elapsed, estimates), fit_curve(elapsed, 1 - estimates)
        starts = rising, (1 - mirrored[0], 1 - mirrored[1], mirrored[2])
        start = min(starts, key=lambda x: np.sum((curve(elapsed, *x) - estimates) ** 2))
        x = np.concatenate([np.clip(start[:2], 1e-3, 1 - 1e-3), start[2:], np.zeros(shifts.shape[1])])

        def restricted(scatter: float) -> tuple[float, Kinetics]:
            best, local = cls(elapsed, steps, shifts, x, scatter)._climb(x)
            penalty = np.linalg.slogdet(local.information)[1] / 2
            return penalty - local.value, cls(elapsed, steps, shifts, best, scatter)

        # Searching on the square root resolves small values, zero among them, as finely as large ones.
        root = optimize.minimize_scalar(
            lambda root: restricted(root**2)[0], bounds=(0, np.sqrt(MAX_SCATTER)), options={"xatol": 0.004}
        ).x
        return min(restricted(0.0), restricted(float(root**2)), key=lambda pair: pair[0])[1]

    @property
    def on_curve(self) -> Array:
        return curve(self.elapsed, *self.x[:3])

    @property
    def shift(self) -> Array:
        return self.shifts @ self.x[3:]

    @property
    def smoothed(self) -> Array:
        """Each step's fraction, drawn towards the curve as far as the scatter suggests."""
        median = inside_unit(self.on_curve)
        return scattered(median, self.scatter * self.steps.guide(median, self.shift, self.scatter)[0])

    @property
    def residuals(self) -> Array:
        """The steps' standardised distances from the curve."""
        return (self.steps.estimate - self.shift - np.clip(self.on_curve, 0, 1)) / self._sd(self.on_curve)

    @property
    def covariance(self) -> Array:
        return np.linalg.inv(self._local(self.x).information)

    def _sd(self, on_curve: Array) -> Array:
        inside = np.clip(on_curve, 0, 1)
        return np.hypot(self.steps.sd, self.scatter * inside * (1 - inside))

    def _local(self, x: Array) -> Local:
        curves = curve(self.elapsed, *np.vstack([x[:3], x[:3] + STEP * np.eye(3)]).T[:, :, None])
        on_curve, by_parameter, errors = curves[0], (curves[1:] - curves[0]) / STEP, x[3:]
        nudges = STEP * np.eye(3)[:, 1:, None]
        values = self.steps.integrated(on_curve + nudges[:, 0], self.shifts @ errors + nudges[:, 1], self.scatter)
        by_curve, by_shift = (values[1:] - values[0]) / STEP
        design = np.vstack([by_parameter, self.shifts.T]) / self._sd(on_curve)
        # The small first entries only keep the information invertible where the curve is flat.
        information = design @ design.T + np.diag([1, 1, 1 / MAX_ETA**2, *np.ones(errors.size)])
        gradient = np.concatenate([by_parameter @ by_curve, by_shift @ self.shifts - errors])
        return Local(values[0].sum() - errors @ errors / 2, gradient, information)

    def _climb(self, start: Array, held: int | None = None) -> tuple[Array, Local]:
        box = np.array([*RANGES, *[(-np.inf, np.inf)] * self.shifts.shape[1]]).T
        if held is not None:
            box[:, held] = start[held]
        return maximise(self._local, start, box, tolerance=1e-4, max_steps=60)

    def _critical_value(self, index: int, prob: float) -> float:
        """Student's quantile. Only the steps' share of the variance is estimated (Satterthwaite)."""
        information = self._local(self.x).information
        share = np.linalg.inv(information[:3, :3])[index, index] / np.linalg.inv(information)[index, index]
        return special.stdtrit((self.elapsed.size - 3) / share**2, (1 + prob) / 2)

    def _profile_limit(self, index: int, critical: float, bound: float) -> float:
        top, covariance = self._local(self.x).value, self.covariance[index]

        def excess(value: float) -> float:
            start = self.x + covariance / covariance[index] * (value - self.x[index])
            start[index] = value
            return np.sqrt(2 * max(top - self._climb(start, index)[1].value, 0)) - critical

        near = self.x[index]
        reach = np.sign(bound - near) * 1.3 * critical * np.sqrt(covariance[index])
        while near != bound:
            far = bound if abs(reach) >= abs(bound - near) else near + reach
            if excess(far) > 0:
                return optimize.brentq(excess, near, far, xtol=1e-3 * abs(far - near))
            near, reach = far, 2 * reach
        return bound

    def intervals(self, prob: float) -> Array:
        """Profile-likelihood intervals of a, b and η, a row each."""
        return np.array(
            [list(map(partial(self._profile_limit, i, self._critical_value(i, prob)), RANGES[i])) for i in range(3)]
        )
