"""The stored maximum-likelihood curve through the steps' likelihoods, and its profile intervals.

The steps' scatter is integrated out. The populations' errors, and the parameters that a curve has beside a, b and λ,
have normal priors and are profiled, so the intervals carry them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special
from scipy.special import logsumexp, softmax

from bayes_agglo.curves import Curve
from bayes_agglo.curves.base import inside_unit
from bayes_agglo.curves.paper import MAX_ETA
from bayes_agglo.curves.waves import WAVES, positions, wave_basis
from bayes_agglo.estimation.optimiser import STEP, Local, maximise
from bayes_agglo.storage.earlier.steps import LEAST_SPAN, Distortion, Steps, error_slopes, scattered
from bayes_agglo.support.arrays import Array

RANGES = {"a": (0.0, 1.0), "b": (0.0, 1.0), "eta": (-MAX_ETA, MAX_ETA)}  # the parameters that have no prior here
REJECTION = 20.0  # the Bayes factor against a curve from which the steps reject it
_VAGUE = {"a": (0.5, 1.0), "b": (0.5, 1.0), "eta": (0.0, MAX_ETA)}  # keeps the information invertible on a flat curve
_CLEAR_RUNS = 3.1  # the residuals' rank autocorrelation at lag 1, in standard errors: p = 0.001
_CLEAR_CHANGE = 2.5  # standard errors
_PLAUSIBLE_ETA_SD = 3.0  # for comparing curves, which needs a proper prior
ROUGHNESSES = np.geomspace(0.01, 2, 16)  # the first wave's standard deviation; all are equally likely a priori
_SCATTER_ROOTS = np.arange(0.025, 1.5, 0.05)  # the values of √σ at which the midpoint rule integrates the scatter σ
_MEAN_SCATTER = 0.15  # the prior mean of σ


@dataclass(frozen=True, eq=False)
class Kinetics:
    """A `curve` fitted to `steps` at the `elapsed` shares of the window.

    Attributes
    ----------
    shifts, stretches
        How the components' standard normal errors distort the steps' fractions. See `Distortion`.
    x
        The estimates in one vector. `index` gives each name's place in it.
    scatter
        The standard deviation of a step's logit fraction around the curve.
    """

    elapsed: Array
    steps: Steps
    shifts: Array
    stretches: Array
    x: Array
    scatter: float
    curve: Curve

    @cached_property
    def _priors(self) -> dict[str, tuple[Any, Any]]:
        """The mean and standard deviation of everything in `x`, in its order."""
        free = {name: prior for name, prior in _VAGUE.items() if name != "eta" or self.curve.has_lambda}
        return free | dict(self.curve.parameters) | {"errors": (np.zeros(self.shifts.shape[1]), 1.0)}

    @cached_property
    def index(self) -> dict[str, Array]:
        """The place in `x` and in `covariance` of a, b, the curve's other parameters, and the ``errors``."""
        places, start = {}, 0
        for name, (mean, _) in self._priors.items():
            places[name] = start + np.arange(np.size(mean)).reshape(np.shape(mean))
            start += np.size(mean)
        return places

    def _vector(self, values: dict[str, Any]) -> Array:
        return np.concatenate([np.broadcast_to(values[name], at.shape).ravel() for name, at in self.index.items()])

    @cached_property
    def _prior_vectors(self) -> tuple[Array, Array, Array]:
        """For each entry of `x`: its prior's mean and standard deviation, and whether that prior counts."""
        mean, sd = (self._vector({name: prior[k] for name, prior in self._priors.items()}) for k in (0, 1))
        return mean, sd, self._vector({name: name not in RANGES for name in self.index})

    def estimate(self, name: str) -> float:
        """Of ``a``, ``b`` or ``eta``. It is NaN if the curve lacks that parameter."""
        return float(self.x[self.index[name]]) if name in self.index else np.nan

    def at(self, elapsed: Array) -> Array:
        """The fitted curve at these shares of the window."""
        return self.curve.at(elapsed, {name: self.x[at] for name, at in self.index.items() if name != "errors"})

    @property
    def on_curve(self) -> Array:
        return self.at(self.elapsed)

    def _distortion(self, x: Array) -> Distortion:
        return Distortion.of(self.shifts, self.stretches, x[self.index["errors"]])

    @property
    def distortion(self) -> Distortion:
        """At the estimated errors."""
        return self._distortion(self.x)

    @property
    def fractions(self) -> Array:
        """Each step's own estimate of its true fraction, at the estimated errors."""
        return self.distortion.true(self.steps.estimate)

    def error_slopes(self, apparent: Array) -> Array:
        return error_slopes(self.shifts, self.stretches, apparent)

    @property
    def smoothed(self) -> Array:
        """Each step's fraction, drawn towards the curve as far as the scatter suggests."""
        median = inside_unit(self.on_curve)
        return scattered(median, self.scatter * self.steps.guide(median, self.distortion, self.scatter)[0])

    @property
    def residuals(self) -> Array:
        """The steps' standardised distances from the curve."""
        return (self.fractions - np.clip(self.on_curve, 0, 1)) / self._sd(self.on_curve, self.distortion)

    @cached_property
    def covariance(self) -> Array:
        return np.linalg.inv(self._local(self.x).information)

    def given(self, known: Array) -> Array:
        """`covariance`, were the entries of `x` at these places known."""
        cross = self.covariance[known]
        return self.covariance - cross.T @ np.linalg.solve(cross[:, known], cross)

    @cached_property
    def direction(self) -> int:
        """1 if b is clearly above a, −1 if below, else 0. The errors are held fixed: they only stretch the change."""
        a, b = self.index["a"], self.index["b"]
        given_errors = self.given(self.index["errors"])
        change = self.x[b] - self.x[a]
        sd = np.sqrt(given_errors[a, a] + given_errors[b, b] - 2 * given_errors[a, b])
        is_clear = abs(change) > _CLEAR_CHANGE * sd
        return int(np.sign(change) * is_clear)

    @property
    def rejected(self) -> bool:
        """Whether the steps leave the curve along a smooth course, which independent scatter does not explain."""
        alone, with_waves = self._log_marginals
        # That Bayes factor takes the scatter as Gaussian, and can miss a curve that is far off near 0. Ranks do not.
        ranks = np.argsort(np.argsort(self.residuals)) - (self.elapsed.size - 1) / 2
        autocorrelation = ranks[1:] @ ranks[:-1] / (ranks @ ranks)
        runs = autocorrelation * np.sqrt(ranks.size)  # in standard errors
        return bool(with_waves - alone > np.log(REJECTION) or (self.scatter > 0 and runs > _CLEAR_RUNS))

    @cached_property
    def _log_marginals(self) -> tuple[float, float]:
        """The log marginal likelihood of the curve alone and with smooth waves added, linearised at the estimate."""
        on_curve, slopes = self._linearised(self.x)
        mean, sd, _ = self._prior_vectors
        if "eta" in self.index:
            sd = np.where(np.arange(sd.size) == self.index["eta"], _PLAUSIBLE_ETA_SD, sd)
        inside = np.clip(on_curve, 0, 1)
        by_errors = self.error_slopes(self.distortion.apparent(inside))
        is_unclipped = inside == on_curve  # a clipped step does not move with the curve's parameters
        design = np.column_stack([slopes * is_unclipped[:, None], by_errors])
        residuals = self.fractions - inside + design @ (self.x - mean)  # from the linearised curve at the priors' means
        noise = self.distortion.span * self.steps.sd
        alone, by_roughness = log_marginal_likelihood(self.elapsed, residuals, noise, on_curve, design * sd)
        with_waves = float(logsumexp(by_roughness, b=1 / by_roughness.size))
        to_apparent = self.elapsed.size * np.log(self.distortion.span).item()  # all curves share those fractions
        return alone + to_apparent, with_waves + to_apparent

    def _sd(self, on_curve: Array, distortion: Distortion) -> Array:
        inside = np.clip(on_curve, 0, 1)
        return np.hypot(distortion.span * self.steps.sd, self.scatter * inside * (1 - inside))

    @cached_property
    def _inputs(self) -> Array:
        return self.curve.inputs(self.elapsed)

    def _linearised(self, x: Array) -> tuple[Array, Array]:
        """The curve at the steps, and its slopes of the shape (step, parameter of the curve)."""
        count = x.size - self.shifts.shape[1]
        nudged = np.vstack([x, x + STEP * np.eye(count, x.size)])[:, None, :]
        values = {name: nudged[..., at] for name, at in self.index.items() if name != "errors"}
        curves = self.curve.value(self._inputs, np, **values)
        return curves[0], (curves[1:] - curves[0]).T / STEP

    def _local(self, x: Array) -> Local:
        """The steps' log-likelihood plus the log priors at `x`, its gradient and the Gauss-Newton information."""
        on_curve, slopes = self._linearised(x)
        distortion = self._distortion(x)

        # Forward differences, as (4, step). The rows are the value, and that with the curve, shift or span nudged.
        curve_nudge, shift_nudge, span_nudge = STEP * np.eye(4)[1:, :, None]
        nudged = Distortion(distortion.shift + shift_nudge, distortion.span + span_nudge)
        values = self.steps.integrated(on_curve + curve_nudge, nudged, self.scatter)
        by_curve, by_shift, by_span = (values[1:] - values[0]) / STEP

        # The chain rule to the errors ε, through shift_t = d̄ᵀε + span (d_t − d̄)ᵀε and span = 1 + sᵀε.
        mean_shifts = self.shifts.mean(axis=0)
        bends = self.shifts - mean_shifts
        by_span = by_span + by_shift * (bends @ x[self.index["errors"]])
        by_span = np.where(distortion.span > LEAST_SPAN, by_span, 0)  # at its floor the span does not move
        by_errors = by_shift @ (mean_shifts + distortion.span * bends) + by_span.sum() * self.stretches

        mean, sd, has_prior = self._prior_vectors
        z = has_prior * (x - mean) / sd
        design = np.column_stack([slopes, self.error_slopes(distortion.apparent(on_curve))])  # (step, entry of x)
        design /= self._sd(on_curve, distortion)[:, None]
        gradient = np.concatenate([by_curve @ slopes, by_errors]) - z / sd
        information = design.T @ design + np.diag(sd**-2.0)
        return Local(values[0].sum() - z @ z / 2, gradient, information)

    def _climb(self, start: Array, held: Array | None = None) -> tuple[Array, Local]:
        bounds = {name: RANGES.get(name, (-np.inf, np.inf)) for name in self.index}
        box = np.array([self._vector({name: ends[side] for name, ends in bounds.items()}) for side in (0, 1)])
        if held is not None:
            box[:, held] = start[held]
        return maximise(self._local, start, box, tolerance=1e-4, max_steps=60)

    def _critical_value(self, name: str, prob: float) -> float:
        """Student's quantile. Only the steps' share of the variance is estimated (Satterthwaite)."""
        at = self.index[name]
        count = self.x.size - self.shifts.shape[1]  # of the curve's parameters, which come first in x
        given_errors = self.given(self.index["errors"])[:count, :count]
        share = given_errors[at, at] / self.covariance[at, at]
        _, sd, has_prior = (vector[:count] for vector in self._prior_vectors)
        fitted = np.sum(1 - has_prior * given_errors.diagonal() / sd**2)  # a parameter with a prior counts in part
        degrees_of_freedom = max(self.elapsed.size - fitted, 1) / share**2
        return special.stdtrit(degrees_of_freedom, (1 + prob) / 2)

    def _profile_limit(self, name: str, critical: float, bound: float) -> float:
        """The value towards `bound` at which √(2 × the profile log-likelihood's drop) is `critical`, or the bound."""
        at = self.index[name]
        top = self._local(self.x).value
        covariance = self.covariance[at]

        def excess(value: float) -> float:
            start = self.x + covariance / covariance[at] * (value - self.x[at])
            start[at] = value
            _, profiled = self._climb(start, held=at)
            return np.sqrt(2 * max(top - profiled.value, 0)) - critical

        near = float(self.x[at])
        reach = float(np.sign(bound - near) * 1.3 * critical * np.sqrt(covariance[at]))
        while near != bound:
            far = bound if abs(reach) >= abs(bound - near) else near + reach
            if excess(far) > 0:
                return optimize.brentq(excess, near, far, xtol=1e-3 * abs(far - near))
            near, reach = far, 2 * reach
        return bound

    def intervals(self, prob: float) -> Array:
        """Profile-likelihood intervals of a, b and η, a row each. That of η is NaN if the curve lacks it."""
        if prob not in self._known_intervals:
            rows = np.full((len(RANGES), 2), np.nan)
            for row, (name, bounds) in zip(rows, RANGES.items(), strict=True):
                if name in self.index:
                    critical = self._critical_value(name, prob)
                    row[:] = [self._profile_limit(name, critical, bound) for bound in bounds]
            self._known_intervals[prob] = rows
        return self._known_intervals[prob].copy()

    @cached_property
    def _known_intervals(self) -> dict[float, Array]:
        """By probability. Every table and plot asks for them, and each bound takes a search."""
        return {}

    def progress(self) -> tuple[Array, Array]:
        """Each step's own progress p = (m − a)/(b − a), and its standard error by the delta method.

        An error in the level moves m, a and b together, and so cancels.
        """
        a, b = self.estimate("a"), self.estimate("b")
        with np.errstate(divide="ignore", invalid="ignore"):
            progress = (self.fractions - a) / (b - a)
            slopes = np.zeros((progress.size, self.x.size))  # of a + p (b − a) − m, by each entry of x
            slopes[:, self.index["a"]], slopes[:, self.index["b"]] = 1 - progress, progress
            slopes[:, self.index["errors"]] = self.error_slopes(self.steps.estimate)
            variance = (self.distortion.span * self.steps.sd) ** 2 + ((slopes @ self.covariance) * slopes).sum(axis=1)
            return progress, np.sqrt(variance) / abs(b - a)


def log_marginal_likelihood(
    x: Array, residuals: Array, sd: Array, fractions: Array, design: Array
) -> tuple[float, Array]:
    """The log marginal likelihood of a run's steps without waves, and with them at each of `ROUGHNESSES`.

    The model is residuals = design u + ρ basis w + noise, with u and w standard normal and ρ the roughness. Step t's
    noise has the variance sd_t² + (σ m_t (1 − m_t))², and the scatter σ is integrated over its default prior.

    Parameters
    ----------
    x, residuals, sd, fractions
        Of the shape (step,): the elapsed shares, the distances from the curve at its parameters' prior means, the
        standard errors and the fractions m.
    design
        Of the shape (step, parameter): how each parameter moves the steps, for one standard deviation of its prior.
    """
    inside = np.clip(fractions, 0.01, 0.99)
    scatters = _SCATTER_ROOTS**2
    log_prior = np.log(softmax(-scatters / (2 * _MEAN_SCATTER)))  # σ ~ Gamma(½), so its root is half-normal
    noise = sd**2 + (scatters[:, None] * inside * (1 - inside)) ** 2  # (scatter, step)
    # Below, r is the residuals, X the columns and N the diagonal matrix of the noise's variances.
    columns = np.column_stack([design, wave_basis(positions(x, x))])  # (step, column)
    information = (columns.T / noise[:, None, :]) @ columns  # XᵀN⁻¹X, as (scatter, column, column)
    score = (residuals / noise) @ columns  # XᵀN⁻¹r, as (scatter, column)
    of_noise = np.log(noise).sum(axis=1) + (residuals**2 / noise).sum(axis=1)  # log det N + rᵀN⁻¹r

    def at(roughness: float) -> float:
        """The Gaussian density by Woodbury's identity, which keeps the cost linear in the number of steps.

        With D the diagonal matrix of the coefficients' prior sds, P = I + D XᵀN⁻¹X D and g = D XᵀN⁻¹r,

            −2 log p(r | σ) = log det N + rᵀN⁻¹r − gᵀP⁻¹g + log det P,    up to a constant.
        """
        scale = np.append(np.ones(design.shape[1]), np.full(WAVES, roughness))
        precision = np.eye(scale.size) + information * np.outer(scale, scale)
        scaled_score = scale * score
        posterior_mean = np.linalg.solve(precision, scaled_score[..., None])[..., 0]  # of u and w
        explained = (scaled_score * posterior_mean).sum(axis=1)
        _, log_determinant = np.linalg.slogdet(precision)
        deviance = of_noise - explained + log_determinant  # (scatter,)
        return float(logsumexp(log_prior - deviance / 2))

    return at(0.0), np.array([at(roughness) for roughness in ROUGHNESSES])
