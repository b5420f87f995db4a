"""Normal approximations of the posterior, from which `geometry` takes the sampler's coordinates.

Each experiment's likelihood is expanded to second order at its maximum, in the quantities that the data determine: the
apparent shares in place of a and b, and the cores' size and τ in place of the whole populations'. `geometry` places the
variables in stages, so each stage needs its regression on the stages before it, with all later ones integrated out.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from bayes_agglo.bayes.design import Design
from bayes_agglo.bayes.inputs import by_slot, parameter_names
from bayes_agglo.bayes.priors import Priors
from bayes_agglo.bayes.quantities import QUANTITIES
from bayes_agglo.curves.base import inside_unit
from bayes_agglo.estimation.mle.mode import Mode
from bayes_agglo.estimation.mle.objective import OF_POPULATIONS, Layout, Values, nudged, slopes
from bayes_agglo.estimation.mle.search import step_estimates
from bayes_agglo.estimation.study_fit import Fit
from bayes_agglo.likelihood.assumptions import DRIFTS, MISFIT_SHARED, PARAMETERS
from bayes_agglo.likelihood.observations import apparent_share, sample_cells, true_fraction
from bayes_agglo.likelihood.populations import concordance_between, core_log_size, whole_tau
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.quantile_tables import SCORES

EARLY = ("hidden_share", *DRIFTS)  # placed before the hierarchy
CORE = ("log_size_pp", "shape_location", "log_spread", "skew", "log_tail")
_BENDING = ("hidden_share", "apparent", *CORE)  # see `_ridge_bend`
_TYPICAL_HIDDEN = 0.04
_BEND_POINTS, _BEND_STEPS, _LARGEST_BEND = 600, 8, 2.0
_TYPICAL_SPREAD = 0.5  # as a share of its prior's scale
_SILENT = 1e3  # the standard deviation of a guess that says nothing
_ODD_FACTOR = 4.0  # a step with a greater factor on the scatter's variance keeps its distance from the curve


def local_names(fit: Fit) -> list[str]:
    """What is placed after the hierarchy, for each experiment."""
    return [name for name in parameter_names(fit) if name not in DRIFTS]


class Regression(NamedTuple):
    """y = intercept + slopes · given + root · u, for a standard normal u."""

    intercept: Array
    slopes: Array
    root: Array


@dataclass(frozen=True, eq=False)
class _Normal:
    """The density exp(bᵀy − yᵀΛy/2), with the `linear` term b and the `precision` Λ, of the arrays in a `layout`."""

    layout: Layout
    linear: Array
    precision: Array

    def marginal(self, *names: str) -> _Normal:
        """With all but these arrays integrated out."""
        kept = self.layout.at(*names)
        rest = np.setdiff1d(np.arange(self.linear.size), kept)
        through = np.linalg.solve(self.precision[np.ix_(rest, rest)], self.precision[np.ix_(rest, kept)]).T
        precision = self.precision[np.ix_(kept, kept)] - through @ self.precision[np.ix_(rest, kept)]
        layout = Layout({name: self.layout.shapes[name] for name in names})
        return _Normal(layout, self.linear[kept] - through @ self.linear[rest], precision)

    def regression(self, names: Sequence[str], given: Sequence[str]) -> Regression:
        joint = self.marginal(*names, *given)
        count = self.layout.at(*names).size
        return _regression(joint.linear[:count], joint.precision[:count, :count], joint.precision[:count, count:])


def _regression(linear: Array, precision: Array, cross: Array) -> Regression:
    strength, axes = np.linalg.eigh(precision)
    strength = np.maximum(strength, _SILENT**-2)
    covariance = axes / strength @ axes.T
    # With a triangular root, the first entries do not depend on the later ones' coordinates.
    return Regression(covariance @ linear, -covariance @ cross, np.linalg.qr((axes / np.sqrt(strength)).T, mode="r").T)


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
class _Experiment:
    """One experiment's normal approximation. It lacks the priors of what is `EARLY` and of the shared misfit.

    `step_slopes` says, by step and entry of the `point`, how the step's own apparent share moves with that entry.
    """

    point: Values
    normal: _Normal
    step_slopes: Array

    @classmethod
    def of(cls, fit: Fit, mode: Mode, informed: bool, priors: Priors) -> _Experiment:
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
        laws = {name: (one.mean, _sd(name, priors)) for name, one in PARAMETERS.items()}
        laws |= dict(objective.curve.parameters) | {"label_score": (0, 1), "apparent": (point["apparent"], 3.0)}
        laws |= {"off_curve": (0, m * (1 - m) * mode.penalties[1][mode.layout.at("deviation")])}
        laws |= dict.fromkeys((*EARLY, "shared_misfit", "misfit_terms"), (0, np.inf))
        mean, sd = (layout.vector({name: law[k] for name, law in laws.items()}) for k in (0, 1))

        # The misfit's own part, (w − √ρ shared)/√(1 − ρ), is normal with the misfit's size.
        own = (
            np.eye(y.size)[layout.at("misfit_terms")]
            - np.sqrt(MISFIT_SHARED) * np.eye(y.size)[layout.at("shared_misfit")]
        )
        precision += np.diag(sd**-2.0) + own.T @ own / ((1 - MISFIT_SHARED) * _sd("misfit_terms", priors) ** 2)
        step_slopes = chain[:, : -m.size] @ objective.own_share_slopes(populations, shares[0])
        return cls(point, _Normal(layout, linear + mean / sd**2, precision), step_slopes.T)

    def alone(self, priors: Priors) -> _Normal:
        """With the prior of the shared misfit, as if the experiment had no repeats."""
        normal = self.normal
        prior = np.isin(np.arange(normal.linear.size), normal.layout.at("shared_misfit"))
        return _Normal(
            normal.layout, normal.linear, normal.precision + np.diag(prior / _sd("misfit_terms", priors) ** 2)
        )


def _sd(name: str, priors: Priors) -> float:
    """A parameter's prior standard deviation, at the median of the assumption that gives it."""
    sd = PARAMETERS[name].sd
    return max(float(np.median(priors.quantiles(sd))), 1e-6) if isinstance(sd, str) else sd


def _ridge_bend(mode: Mode, point: Values, normal: _Normal) -> dict[str, Array]:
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


def _stacked(name: str, regressions: Sequence[Regression]) -> dict[str, Array]:
    return {f"{name}_{part}": np.array([getattr(one, part) for one in regressions]) for part in Regression._fields}


def _drift_guesses(alone: Sequence[_Normal]) -> dict[str, Array]:
    """Each drift's likelihood along its principal axes. Its prior is the same in all directions."""
    guesses = {}
    for name in DRIFTS:
        found = []
        for normal in alone:
            joint = normal.marginal(name, "hidden_share", *(other for other in DRIFTS if other != name))
            count = normal.layout.at(name).size
            others = np.diag([0.0] * count + [400.0] * (joint.linear.size - count))  # within 0.05 of 0
            joint = _Normal(joint.layout, joint.linear, joint.precision + others).marginal(name)
            strength, axes = np.linalg.eigh(joint.precision)
            strength = np.maximum(strength, _SILENT**-2)
            found.append((axes, axes.T @ joint.linear / strength, strength**-0.5))
        guesses |= {
            f"{name}_{part}": np.array(x)
            for part, x in zip(("axes", "guess", "sd"), zip(*found, strict=True), strict=True)
        }
    return guesses


def _shared_misfit_guess(experiments: Sequence[_Experiment], priors: Priors, design: Design) -> dict[str, Array]:
    """By condition, given what is early and apparent in each of its experiments."""
    joints = [one.normal.marginal("shared_misfit", *EARLY, "apparent") for one in experiments]
    count = joints[0].layout.at("shared_misfit").size
    by_condition, slopes_by_experiment = [], np.zeros((len(joints), count, joints[0].linear.size - count))
    for members in (np.flatnonzero(design.condition_of == c) for c in range(len(design.conditions))):
        linear = np.sum([joints[e].linear[:count] for e in members], axis=0)
        precision = np.sum([joints[e].precision[:count, :count] for e in members], axis=0)
        cross = np.hstack([joints[e].precision[:count, count:] for e in members])
        found = _regression(linear, precision + np.eye(count) / _sd("misfit_terms", priors) ** 2, cross)
        slopes_by_experiment[members] = np.hsplit(found.slopes, members.size)
        by_condition.append(found._replace(slopes=np.empty(0)))
    return _stacked("shared", by_condition) | {"shared_slopes": slopes_by_experiment}


def _correlation_roots(covariances: Array, priors: Priors, design: Design) -> dict[str, Array]:
    """How the six quantities of an experiment, and of a condition, correlate in the posterior at typical spreads.

    `covariances` are those of the guessed levels, by experiment. The roots are Cholesky factors.
    """

    def roots(information: Array, prior_sd: Array) -> Array:
        scaled_information = information * prior_sd[..., None] * prior_sd[..., None, :]  # the prior's is then I
        posterior = np.linalg.inv(np.eye(len(QUANTITIES)) + scaled_information)
        sd = np.sqrt(np.diagonal(posterior, axis1=1, axis2=2))
        return np.linalg.cholesky(posterior / sd[:, :, None] / sd[:, None, :])

    within = _TYPICAL_SPREAD * priors.column("repeat_spread") * (design.pooling != "complete")
    passed_up = np.linalg.inv(covariances + np.diag(within**2)) * design.pooled[:, None, None]
    by_condition = np.array([passed_up[design.condition_of == c].sum(axis=0) for c in range(len(design.conditions))])
    experiment_sd = np.where(design.pooled[:, None], within, priors.unpooled_sd)
    return {
        "experiment_deviation_root": roots(np.linalg.inv(covariances), experiment_sd),
        "condition_deviation_root": roots(by_condition, _TYPICAL_SPREAD * priors.column("condition_spread")),
    }


def _hierarchy_guesses(
    alone: Sequence[_Normal], points: Sequence[Values], priors: Priors, design: Design
) -> dict[str, Array]:
    guesses = _stacked("apparent", [normal.regression(["apparent"], EARLY) for normal in alone])
    root = guesses.pop("apparent_root")
    sd = np.linalg.norm(root, axis=2)
    ends = np.array([point["apparent"][:2] for point in points])
    ends = inside_unit(ends, margin=2 * sd[:, :2])
    root[:, :2] /= (ends * (1 - ends))[..., None]  # to the logit scale
    is_silent = ~design.informed[:, None] | np.column_stack([design.lacks(name) for name in QUANTITIES])
    covariances = root @ root.swapaxes(1, 2) + _SILENT**2 * is_silent[:, None, :] * np.eye(len(QUANTITIES))
    guesses |= {"apparent_sd": sd, "silence": _SILENT * is_silent}
    return guesses | _correlation_roots(covariances, priors, design)


def _walls(points: Sequence[Values], sd: Array, tables: Array, design: Design) -> dict[str, Array]:
    """By condition and population: the score of the hidden share that takes an a or b to 0 or 1, and its error."""
    ends = np.array([point["apparent"][:2] for point in points])
    room = np.stack([ends, 1 - ends], axis=1)  # (experiment, population, end)
    wall, thickness = np.full(tables.shape[:2], SCORES[-1]), np.ones(tables.shape[:2])
    for condition, population in np.ndindex(wall.shape):
        members = (design.condition_of == condition) & design.informed
        if members.any() and np.ptp(table := tables[condition, population]) > 0:
            nearest = room[members, population].argmin()
            at, error = room[members, population].ravel()[nearest], sd[members, :2].ravel()[nearest]
            wall[condition, population], beyond = np.interp([at, at + error], table, SCORES)
            thickness[condition, population] = np.clip(beyond - wall[condition, population], 0.02, 1)
    return {"wall": wall, "wall_thickness": thickness}


def _stated_guesses(fit: Fit, modes: Sequence[Mode], tables: Array, design: Design) -> dict[str, Array]:
    """The tangent, near the estimate, of the map from a quantity's unbounded scale to its score in a stated prior."""
    levels = []
    for found, mode in zip(fit, modes, strict=True):
        ends = logit(np.clip([mode.values["a"], mode.values["b"]], 0.02, 0.98))
        size = mode.values["log_size_agg"] + np.log(found.mle.cells.unit / design.reference_size)
        levels.append(np.hstack([ends, mode.values.get("eta", 0.0), mode.values["atanh_tau"], size]))
    inner = np.abs(SCORES) <= 3
    slope, intercept = np.ones((2, *tables.shape[:2]))
    for at in np.ndindex(slope.shape):
        if np.ptp(table := tables[at]) > 0:
            score = np.interp(np.array(levels)[at], table[inner], SCORES[inner])
            below, here, above = np.interp(score + np.array([-0.5, 0, 0.5]), SCORES, table)
            slope[at] = 1 / max(above - below, 1e-6)
            intercept[at] = score - slope[at] * here
    return {"score_slope": slope, "score_intercept": intercept}


def _step_guesses(
    fit: Fit, modes: Sequence[Mode], experiments: Sequence[_Experiment], design: Design
) -> dict[str, Array]:
    names = (*EARLY, "apparent", *local_names(fit))
    intercepts, step_slopes, sds, odd = [], [], [], []
    for mode, one, informed in zip(modes, experiments, design.informed, strict=True):
        shares, sd = step_estimates(mode)
        places = one.normal.layout.at(*names)
        step_slopes.append(one.step_slopes[:, places] * informed)
        intercepts.append(shares - step_slopes[-1] @ one.normal.layout.vector(one.point)[places])
        sds.append(sd if informed else np.full(sd.size, _SILENT))
        odd.append(np.abs(mode.values["deviation"]) * (mode.step_factors > _ODD_FACTOR) * informed)
    by_step = {"step_intercept": intercepts, "step_sd": sds, "odd_distance": odd}
    return {"step_slopes": by_slot(fit, step_slopes)} | {name: np.concatenate(x) for name, x in by_step.items()}


def sampler_guesses(
    fit: Fit, modes: Sequence[Mode], priors: Priors, design: Design, inputs: Mapping[str, Array]
) -> dict[str, Array]:
    """All that `geometry` reads beside the model's own `inputs`."""
    experiments = [_Experiment.of(fit, *pair, priors) for pair in zip(modes, design.informed, strict=True)]
    alone = [one.alone(priors) for one in experiments]
    given = (*EARLY, "apparent", "shared_misfit")
    guesses = _drift_guesses(alone) | _hierarchy_guesses(alone, [one.point for one in experiments], priors, design)
    guesses |= _shared_misfit_guess(experiments, priors, design)
    guesses |= _stacked("local", [one.normal.regression(local_names(fit), given) for one in experiments])
    bends = [
        _ridge_bend(*arguments) for arguments in zip(modes, [one.point for one in experiments], alone, strict=True)
    ]
    guesses |= {name: np.array([bend[name] for bend in bends]) for name in bends[0]}
    guesses["bend_heights"] *= design.informed[:, None, None]
    for curve, members in design.curve_groups():
        if curve.parameters:
            earlier = (*EARLY, "apparent", *local_names(fit))
            found = [alone[e].regression(list(curve.parameters), earlier) for e in members]
            guesses |= _stacked(f"{curve.name}_guess", found)
    guesses |= _step_guesses(fit, modes, experiments, design)
    guesses["odd_distance"] *= priors.scatter > 0
    guesses["concordance"] = np.array([[concordance_between(mode.values)] for mode in modes])
    guesses["core_size_pp"] = np.array([mode.values["log_size_pp"] for mode in modes])
    guesses |= _walls([one.point for one in experiments], guesses["apparent_sd"], inputs["hidden_share_table"], design)
    return guesses | (_stated_guesses(fit, modes, inputs["stated_table"], design) if "stated_table" in inputs else {})
