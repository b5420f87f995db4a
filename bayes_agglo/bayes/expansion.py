"""One experiment's posterior to second order, as the sampler's coordinates need it.

The likelihood is expanded at its maximum, in the quantities that the data determine: the apparent shares in place of a
and b, and the cores' size and τ in place of the whole populations'.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_agglo.bayes.inputs import parameter_names
from bayes_agglo.bayes.priors import Priors
from bayes_agglo.estimation.mle.mode import Mode
from bayes_agglo.estimation.mle.objective import OF_POPULATIONS, Layout, Values, nudged, slopes
from bayes_agglo.estimation.study_fit import Fit
from bayes_agglo.likelihood.assumptions import DRIFTS, MISFIT_SHARED, PARAMETERS
from bayes_agglo.likelihood.observations import apparent_share, sample_cells, true_fraction
from bayes_agglo.likelihood.populations import concordance_between, core_log_size, whole_tau
from bayes_agglo.support.arrays import Array

EARLY = ("hidden_share", *DRIFTS)  # placed before the hierarchy
CORE = ("log_size_pp", "shape_location", "log_spread", "skew", "log_tail")
_BENDING = ("hidden_share", "apparent", *CORE)  # see `ridge_bend`
_TYPICAL_HIDDEN = 0.04
_BEND_POINTS, _BEND_STEPS, _LARGEST_BEND = 600, 8, 2.0
SILENT = 1e3  # the standard deviation of a guess that says nothing


class Regression(NamedTuple):
    """y = intercept + slopes · given + root · u, for a standard normal u."""

    intercept: Array
    slopes: Array
    root: Array


@dataclass(frozen=True, eq=False)
class Normal:
    """The density exp(bᵀy − yᵀΛy/2) of the arrays in a `layout`. b is `linear`, and Λ is the `precision`."""

    layout: Layout
    linear: Array
    precision: Array

    def marginal(self, *names: str) -> Normal:
        """With all but these arrays integrated out."""
        kept = self.layout.at(*names)
        rest = np.setdiff1d(np.arange(self.linear.size), kept)
        through = np.linalg.solve(self.precision[np.ix_(rest, rest)], self.precision[np.ix_(rest, kept)]).T
        precision = self.precision[np.ix_(kept, kept)] - through @ self.precision[np.ix_(rest, kept)]
        layout = Layout({name: self.layout.shapes[name] for name in names})
        return Normal(layout, self.linear[kept] - through @ self.linear[rest], precision)

    def regression(self, names: Sequence[str], given: Sequence[str]) -> Regression:
        joint = self.marginal(*names, *given)
        count = self.layout.at(*names).size
        return normal_regression(joint.linear[:count], joint.precision[:count, :count], joint.precision[:count, count:])


def normal_regression(linear: Array, precision: Array, cross: Array) -> Regression:
    strength, axes = np.linalg.eigh(precision)
    strength = np.maximum(strength, SILENT**-2)
    covariance = axes / strength @ axes.T
    # With a triangular root, the first entries do not depend on the later ones' coordinates.
    return Regression(covariance @ linear, -covariance @ cross, np.linalg.qr((axes / np.sqrt(strength)).T).R.T)


def _primitives(mode: Mode, y: Values) -> tuple[Values, Array]:
    """The arguments of `Objective.by_shares`, from the arrays `y` of the expansion."""
    objective, apparent = mode.objective, y["apparent"]
    hidden = y["hidden_share"][..., 1]
    populations = {name: y[name] for name in y if name in OF_POPULATIONS and name in (*mode.values, "hidden_share")}
    tau = whole_tau(apparent[..., 3:5], y["hidden_share"], concordance_between(mode.values))
    populations["atanh_tau"] = np.arctanh(np.clip(tau, -0.99, 0.99))
    populations["log_size_agg"] = (1 - hidden) * apparent[..., 5] + hidden * mode.values["log_size_pp"]

    # The curve runs through the apparent shares at the window's ends, whatever the hidden shares are.
    at_mode = objective.hidden_share(mode.values)
    a, b = (true_fraction(apparent[..., k], *at_mode) for k in (0, 1))
    on_curve = objective.on_curve(y | {"a": a, "b": b, "eta": apparent[..., 2]})
    return populations, apparent_share(on_curve, *at_mode) + y["off_curve"]


def _expansion_point(fit: Fit, mode: Mode) -> Values:
    values, objective = mode.values, mode.objective
    assert objective.curve is not None
    hidden = objective.hidden_share(values)
    ends = apparent_share(np.clip([values["a"], values["b"]], 0.002, 0.998), *hidden)  # off the curve's bend at 0 and 1
    size = core_log_size(values["log_size_agg"], values["log_size_pp"], hidden[1])
    y = {
        "hidden_share": hidden,
        "apparent": np.hstack([ends, values.get("eta", 0.0), objective.core_taus(values), size]),
    }
    y |= {name: values.get(name, np.zeros(PARAMETERS[name].shape)) for name in parameter_names(fit)}
    y |= {name: values[name] for name in ("label_score", *objective.curve.parameters)}
    y |= {"shared_misfit": np.zeros_like(values["misfit_terms"]), "off_curve": np.zeros(objective.cells.n.size)}
    return y | {"off_curve": objective.shares(values) - _primitives(mode, y)[1]}


@dataclass(frozen=True, eq=False)
class Expansion:
    """One experiment's normal approximation. It lacks the priors of what is `EARLY` and of the shared misfit.

    `step_slopes` says, by step and entry of the `point`, how the step's own apparent share moves with that entry.
    """

    point: Values
    normal: Normal
    step_slopes: Array

    @classmethod
    def of(cls, fit: Fit, mode: Mode, informed: bool, priors: Priors) -> Expansion:
        objective, point = mode.objective, _expansion_point(fit, mode)
        assert objective.curve is not None
        layout = Layout.of(point)
        y = layout.vector(point)
        rows, shares = _primitives(mode, layout.values(nudged(y)))
        populations = {name: value[0] for name, value in rows.items()}
        chain = slopes(np.hstack([*(value.reshape(y.size + 1, -1) for value in rows.values()), shares]))
        _, gradient, information = objective.by_shares(populations, shares[0])
        precision = informed * chain @ information @ chain.T
        linear = informed * chain @ gradient + precision @ y

        m = np.clip(objective.fractions(mode.values), 0.02, 0.98)
        laws = {name: (one.mean, prior_sd_of(name, priors)) for name, one in PARAMETERS.items()}
        laws |= dict(objective.curve.parameters) | {"label_score": (0, 1), "apparent": (point["apparent"], 3.0)}
        laws |= {"off_curve": (0, m * (1 - m) * mode.penalties[1][mode.layout.at("deviation")])}
        laws |= dict.fromkeys((*EARLY, "shared_misfit", "misfit_terms"), (0, np.inf))
        mean, sd = (layout.vector({name: law[k] for name, law in laws.items()}) for k in (0, 1))

        # The misfit's own part, (w − √ρ shared)/√(1 − ρ), is normal with the misfit's size.
        own = (
            np.eye(y.size)[layout.at("misfit_terms")]
            - np.sqrt(MISFIT_SHARED) * np.eye(y.size)[layout.at("shared_misfit")]
        )
        precision += np.diag(sd**-2.0) + own.T @ own / ((1 - MISFIT_SHARED) * prior_sd_of("misfit_terms", priors) ** 2)
        step_slopes = chain[:, : -m.size] @ objective.own_share_slopes(populations, shares[0])
        return cls(point, Normal(layout, linear + mean / sd**2, precision), step_slopes.T)

    def alone(self, priors: Priors) -> Normal:
        """With the prior of the shared misfit, as if the experiment had no repeats."""
        normal = self.normal
        prior = np.isin(np.arange(normal.linear.size), normal.layout.at("shared_misfit"))
        return Normal(
            normal.layout, normal.linear, normal.precision + np.diag(prior / prior_sd_of("misfit_terms", priors) ** 2)
        )


def prior_sd_of(name: str, priors: Priors) -> float:
    """A parameter's prior standard deviation, at the median of the assumption that gives it."""
    sd = PARAMETERS[name].sd
    return max(float(np.median(priors.quantiles(sd))), 1e-6) if isinstance(sd, str) else sd


def ridge_bend(mode: Mode, point: Values, normal: Normal) -> dict[str, Array]:
    """How the misfit's terms must move, to second order, to undo a move of the cores or of the level.

    The cores and the misfit can stand in for each other, but not along a straight line. So the `_BENDING` variables are
    drawn from their normal approximation, with all others at their regression on them. What the log probabilities of
    the cells then do beyond their tangent, one step of Fisher scoring in the misfit's terms takes back. Those steps are
    regressed on the products of the standardised variables.
    """
    objective, layout = mode.objective, normal.layout
    y, bending, misfit = layout.vector(point), layout.at(*_BENDING), layout.at("misfit_terms")
    early = layout.vector(
        dict.fromkeys(point, 0.0) | dict.fromkeys(DRIFTS, 1e12) | {"hidden_share": _TYPICAL_HIDDEN**-2}
    )
    covariance = np.linalg.inv(normal.precision + np.diag(early))
    root = np.linalg.cholesky(covariance[np.ix_(bending, bending)])
    standard = np.random.default_rng(0).standard_normal((_BEND_POINTS, bending.size))
    moves = standard @ np.linalg.solve(root, covariance[bending])

    # Neighbouring steps tell the same, so a few stand for all.
    blocks = np.array_split(np.arange(objective.cells.n.size), min(_BEND_STEPS, objective.cells.n.size))
    steps, n = [block[block.size // 2] for block in blocks], np.array([objective.cells.n[b].sum() for b in blocks])

    def log_cells(rows: Array) -> Array:
        populations, shares = _primitives(mode, layout.values(rows))
        cells = sample_cells(objective.cores(populations), objective.cells.knot_weights[steps], shares[:, steps])
        return np.log(cells).reshape(len(rows), -1)

    tangent = log_cells(nudged(y))
    beyond = np.clip((log_cells(y + moves) + log_cells(y - moves)) / 2 - tangent[0], -_LARGEST_BEND, _LARGEST_BEND)
    weighted = slopes(tangent)[misfit] * np.exp(tangent[0]) * np.repeat(n, tangent.shape[1] // n.size)
    undoing = -np.linalg.solve(normal.precision[np.ix_(misfit, misfit)], weighted @ np.nan_to_num(beyond).T).T
    first, second = np.triu_indices(bending.size)
    heights = np.linalg.lstsq(standard[:, first] * standard[:, second], undoing)[0].T
    return {"bend_centre": y[bending], "bend_whitening": np.linalg.inv(root), "bend_heights": heights}
