"""The likelihood of all steps at once, for one choice of four marginal families and two copulas."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayes_agglo.distributions import Component, Copula
from bayes_agglo.distributions.copula import CopulaForm
from bayes_agglo.distributions.marginal import family_named
from bayes_agglo.estimation.copula_fit import theta_step
from bayes_agglo.estimation.marginal_fit import to_marginal
from bayes_agglo.estimation.optimiser import Local, maximise
from bayes_agglo.estimation.samples import ranks_at_edges
from bayes_agglo.support.arrays import Array

SHAPE_SD = 3.0  # of a weak normal penalty on each free shape value; it ends the flat ridges of the wide families
FLOOR = 1e-9  # on a cell's probability: a particle outside both supports costs much, but not everything
Edges = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Part:
    """A marginal family (by name) or a copula form, with its coordinates."""

    form: str | CopulaForm
    x: Array

    @property
    def name(self) -> str:
        return self.form if isinstance(self.form, str) else self.form.name

    @property
    def box(self) -> Array:
        return family_named(self.form).box if isinstance(self.form, str) else np.array(self.form.base.bounds)[:, None]

    @property
    def penalty(self) -> Array:
        """The penalty's centre and precision for each coordinate, as two rows."""
        if not isinstance(self.form, str):
            return np.array([[0.0], [0.01]])
        shapes = [(starts[0], SHAPE_SD**-2) for starts in family_named(self.form).starts]
        return np.array([(0, 0.01), (0, 0.01), *shapes]).T


@dataclass(frozen=True, eq=False)
class Model:
    """Diameter, aspect ratio and copula of the primary particles, the same of the agglomerates, and the fractions."""

    parts: tuple[Part, ...]
    fractions: Array

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(part.name for part in self.parts)

    @property
    def x(self) -> Array:
        return np.concatenate([*(part.x for part in self.parts), self.fractions])

    @property
    def penalty(self) -> Array:
        return np.hstack([*(part.penalty for part in self.parts), np.tile([[0.5], [0.01]], self.fractions.size)])

    def at(self, x: Array) -> Model:
        parts, start = [], 0
        for part in self.parts:
            parts.append(Part(part.form, x[start : start + part.x.size]))
            start += part.x.size
        return Model(tuple(parts), x[start:])

    def with_part(self, slot: int, part: Part) -> Model:
        return replace(self, parts=(*self.parts[:slot], part, *self.parts[slot + 1 :]))

    def swapped(self) -> Model:
        return Model(self.parts[3:] + self.parts[:3], 1 - self.fractions)

    def copula(self, population: int) -> tuple[CopulaForm, float]:
        part = self.parts[3 * population + 2]
        assert isinstance(part.form, CopulaForm)
        return part.form, float(part.x[0])

    def component(self, population: int, edges: Edges) -> Component:
        """Primary particles (0) or agglomerates (1), truncated to the recorded range as they were fitted."""
        diameter, ratio = (
            to_marginal(part.name, part.x, (limits[0], limits[-1]))
            for part, limits in zip(self.parts[3 * population :], edges, strict=False)
        )
        form, theta = self.copula(population)
        return Component(diameter, ratio, Copula(form.family, theta, form.rotation))

    def cells(self, population: int, edges: Edges) -> tuple[Array, Array]:
        """A population's cell probabilities, flat, and their derivatives with a row for each of its coordinates."""
        (u, du), (v, dv) = (
            ranks_at_edges(family_named(part.name), limits, part.x)
            for part, limits in zip(self.parts[3 * population :], edges, strict=False)
        )
        form, theta = self.copula(population)
        u, v = u[:, None], v[None, :]
        step = theta_step(form, theta)
        cdf, nudged = form.cdf(u, v, np.array([theta, theta + step])[:, None, None])
        by_u, by_v = form.partials(u, v, theta)
        by_theta = (nudged - cdf) / step
        # The joint CDF at the cells' corners, then its derivatives by each marginal's coordinates and by θ.
        stack = np.concatenate([[cdf], by_u * du[:, :, None], by_v * dv[:, None, :], [by_theta]])
        stack = cell_masses(stack).reshape(len(stack), -1)
        return np.maximum(stack[0], 0) + FLOOR, stack[1:]


def cell_masses(cdf: Array) -> Array:
    """The mass of each rectangle, from a joint CDF at the corners on the last two axes."""
    rows = cdf[..., 1:, :] - cdf[..., :-1, :]
    return rows[..., 1:] - rows[..., :-1]


def _misfit_factor(observed: Array, expected: Array) -> Array:
    """Pearson's statistic over the deviance, cell by cell.

    Expected information promises far too much from raising a cell that holds more particles than the model allows.
    With this factor on it, the gain that a quadratic expansion promises for each cell is the true one.
    """
    ratio = (observed + 1) / (expected + 1)
    excess = np.where(np.abs(ratio - 1) < 1e-3, 1e-3, ratio - 1)
    return excess**2 / (2 * ((1 + excess) * np.log1p(excess) - excess))


def mixture_local(counts: Array, fractions: Array, pp: tuple[Array, Array], agg: tuple[Array, Array]) -> Local:
    """The multinomial log-likelihood of `counts` (block by cell), with its gradient and expected information.

    `pp` and `agg` hold cell probabilities and their derivatives. Coordinates run: pp's, agg's, the fractions.
    Block b has n_b particles and the cell probabilities f_b = (1 − m_b) p + m_b q. The information is
    Σ n_b ∇f ∇fᵀ / f over blocks and cells, each cell's term times its `_misfit_factor`.
    """
    (p, dp), (q, dq) = pp, agg
    shares = np.array([1 - fractions, fractions])
    mixture = shares[0, :, None] * p + shares[1, :, None] * q
    n = counts.sum(axis=1)
    inverse = 1 / mixture
    residual = counts * inverse  # (block, cell): the log-likelihood's derivative by f
    weight = n[:, None] * inverse * _misfit_factor(counts.sum(axis=0), n @ mixture)
    by_cell = shares @ residual  # (population, cell): its derivative by p and by q
    gap = weight * (q - p)
    share_products = shares[[0, 0, 1]] * shares[[0, 1, 1]]  # (1 − m)², (1 − m) m and m², by block
    pp_weight, cross_weight, agg_weight = share_products @ weight

    # The blocks above the diagonal are filled in and mirrored. Those of pp and of agg on the diagonal come last.
    first = slice(len(dp))
    second = slice(len(dp), len(dp) + len(dq))
    information = np.diag(np.concatenate([np.zeros(second.stop), gap @ (q - p)]))
    information[first, second] = (dp * cross_weight) @ dq.T
    information[first, second.stop :] = dp @ gap.T * shares[0]
    information[second, second.stop :] = dq @ gap.T * shares[1]
    information += np.triu(information, 1).T
    information[first, first] = (dp * pp_weight) @ dp.T
    information[second, second] = (dq * agg_weight) @ dq.T
    gradient = np.concatenate([dp @ by_cell[0], dq @ by_cell[1], residual @ (q - p)])
    return Local(float(np.vdot(counts, np.log(mixture))), gradient, information)


def _penalised(model: Model, counts: Array, edges: Edges, penalty: Array, x: Array) -> Local:
    model = model.at(x)
    value, gradient, information = mixture_local(counts, model.fractions, model.cells(0, edges), model.cells(1, edges))
    centre, precision = penalty
    pull = precision * (x - centre)
    return Local(value - pull @ (x - centre) / 2, gradient - pull, information + np.diag(precision))


def refine(model: Model, counts: Array, edges: Edges, hopeless_below: float = -np.inf) -> tuple[Model, float]:
    """Maximise over all coordinates. Returns the model and its penalised log-likelihood, NaN if it has none."""
    box = np.hstack([*(part.box for part in model.parts), np.tile([[0.0], [1.0]], model.fractions.size)])
    objective = partial(_penalised, model, counts, edges, model.penalty)
    x, best = maximise(objective, model.x, box, tolerance=0.02, max_steps=60, hopeless_below=hopeless_below)
    return model.at(x), best.value if best.finite else np.nan
