"""What one experiment's particles say, reduced to a form that the curve fit and the hierarchical model share.

Each step has a likelihood for its fraction. What is not known of the two populations enters as eight standard normal
*errors*, which move all steps' fractions together and move the *traits*: both τ and the agglomerates' size.

- Errors 0 to 5 are the experiment's own: the noise of the level (two), a bend of the line where the agglomerates drift
  (one), and the sampling error of the traits (three). They are rotated so that the traits depend on the first three.
- Errors 6 and 7 are the level's shared part, which the repeats of a condition have in common.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bayes_agglo.estimation.joint.distortion import Distortion, error_slopes
from bayes_agglo.estimation.joint.grid import Cells, kendall_tau
from bayes_agglo.estimation.joint.level import Level, line_design, pure_positions
from bayes_agglo.estimation.joint.step_likelihood import Steps
from bayes_agglo.support.arrays import Array

TRAITS = ("tau_pp", "tau_agg", "size_agg")
FREE_ERRORS = 3
ERRORS = len(TRAITS) + FREE_ERRORS
DRIFT_BEND = 0.02  # with drift, the standard deviation of an error at m = ½ that vanishes at 0 and 1
SMOOTHED_CELLS = 2.0  # a population's share of a cell is taken to be as precise as from this many cells' particles
SHARING_FACTOR = 1.3  # on the traits' sampling errors, since the rule that shares out the particles is estimated too
_UNKNOWN = 1e3  # a standard deviation that leaves a fraction or a trait to the prior


@dataclass(frozen=True, eq=False)
class Evidence:
    """The reduced likelihood of one experiment.

    Attributes
    ----------
    components
        The cell probabilities of pp and of agg, as two rows.
    effective_counts
        The numbers of particles that they are as precise as. Infinite in stored format 1: see `loadings`.
    steps
        The steps' likelihoods under those components.
    traits, trait_root
        atanh τ of pp and of agg, and the agglomerates' mean log diameter (in multiples of the cells' unit). The true
        values are ``traits + trait_root @ errors[:3]``.
    shifts, stretches
        Of the shapes (step, error) and (error,): how the errors distort the steps' fractions. See `Distortion`.
    loadings
        The change of `components` for each error. Stored format 1 has further rows, for the cells' own noise.
    shared_trait_shifts
        Of the shape (trait, shared error). The errors past the first six are common to the repeats of a condition,
        and add ``shared_trait_shifts @ errors[6:]`` to the traits.
    """

    components: Array
    effective_counts: Array
    steps: Steps
    traits: Array
    trait_root: Array
    shifts: Array
    stretches: Array
    loadings: Array
    shared_trait_shifts: Array

    @property
    def step_level_sd(self) -> Array:
        """The standard deviation that the components' errors add to each step's fraction."""
        return np.linalg.norm(error_slopes(self.shifts, self.stretches, self.steps.estimate), axis=1)

    @property
    def level_sd(self) -> float:
        """The largest of those."""
        return float(self.step_level_sd.max())

    def distortion(self, errors: Array) -> Distortion:
        """For `errors` of the shape (..., error). Those past the experiment's own number move nothing."""
        return Distortion.of(self.shifts, self.stretches, errors[..., : self.stretches.size])

    @property
    def trait_sd(self) -> Array:
        return np.linalg.norm(np.hstack([self.trait_root, self.shared_trait_shifts]), axis=1)

    def silenced(self) -> Evidence:
        """Evidence that says nothing: for a run in which nothing tells two populations from one."""
        steps = replace(self.steps, weights=0 * self.steps.weights, sd=np.full_like(self.steps.sd, _UNKNOWN))
        no_shifts = {name: 0 * getattr(self, name) for name in ("shifts", "stretches", "shared_trait_shifts")}
        return replace(self, steps=steps, trait_root=_UNKNOWN * np.eye(len(TRAITS)), **no_shifts)

    def draw_components(self, errors: Array, rng: np.random.Generator) -> Array:
        """Cell probabilities by draw, component and cell, for rows of `errors`."""
        others = rng.standard_normal((len(errors), len(self.loadings) - errors.shape[1]))
        cells = np.maximum(self.components + np.tensordot(np.hstack([errors, others]), self.loadings, 1), 1e-12)
        if np.isfinite(self.effective_counts).all():
            # A cell's count is noisy. The populations' shares in it are less so, as they come from a smooth fit.
            count = self.effective_counts[:, None] * self.components
            # Each noise factor is Gamma(k)/k, with mean 1 and variance 1/k.
            in_cell = count.sum(axis=0) + 1
            in_share = SMOOTHED_CELLS * (count + 1)
            cells *= rng.gamma(in_cell, size=(len(errors), 1, in_cell.size)) / in_cell
            cells *= rng.gamma(in_share, size=cells.shape) / in_share
        return cells / cells.sum(axis=-1, keepdims=True)


def reduce(
    cells: Cells,
    components: Array,
    effective_counts: Array,
    taus: Array,
    steps: Steps,
    fractions: Array,
    level: Level,
    *,
    drifts: bool,
) -> Evidence:
    """Build the evidence around the steps' `fractions` on the curve."""
    pp, agg = components
    traits = np.append(np.arctanh(taus), agg @ cells.log_diameter)
    # Each trait's derivative by the cell probabilities of its own population.
    population = [0, 1, 1]
    tau_slopes = [
        kendall_tau(p.reshape(cells.shape))[1] / (1 - tau**2) for p, tau in zip(components, taus, strict=True)
    ]
    slopes = np.array([*tau_slopes, cells.log_diameter])

    # An error of (u, v) is a true agglomerate share that is off by `impurity` in each estimated population. Each then
    # lies that far along the line from the true one, and so does each step's apparent fraction.
    def effects(covariance: Array) -> tuple[Array, Array, Array]:
        root = np.linalg.cholesky(covariance + 1e-12 * np.eye(2))
        impurity = line_design(pure_positions(level.ends)) @ root  # (population, error)
        on_cells = -impurity.T[:, :, None] * (agg - pp)  # (error, population, cell)
        on_traits = (on_cells[:, population] * slopes).sum(axis=-1).T  # (trait, error)
        return impurity, on_traits, on_cells

    own_impurity, own_traits, own_cells = effects(level.own)
    shared_impurity, shared_traits, shared_cells = effects(level.shared)
    sampling = SHARING_FACTOR**2 * linalg.block_diag(
        np.cov(slopes[0], aweights=pp, ddof=0) / effective_counts[0],
        np.cov(slopes[1:], aweights=agg, ddof=0) / effective_counts[1],
    )
    sampling_root = np.linalg.cholesky(sampling + 1e-10 * np.eye(3))
    # (trait, own error): the level's two errors, the bend, which moves no trait, and the three sampling errors.
    own_traits = np.column_stack([own_traits, np.zeros(len(TRAITS)), sampling_root])

    # With own_traitsᵀ = QR, the rotated errors Qᵀε are standard normal too, and only the first three move the traits.
    rotation, triangle = np.linalg.qr(own_traits.T, mode="complete")
    # The true fraction is the apparent one, q, plus (1 − q) × the first impurity + q × the second.
    in_pp, in_agg = np.hstack([own_impurity @ rotation[:2], shared_impurity])
    bend_at_half = DRIFT_BEND if drifts else 0.0
    bend_by_error = np.append(rotation[2], [0, 0])  # the two shared errors bend nothing
    bend = np.outer(bend_at_half * 4 * fractions * (1 - fractions), bend_by_error)
    return Evidence(
        components=components,
        effective_counts=effective_counts,
        steps=steps,
        traits=traits,
        trait_root=triangle[: len(TRAITS)].T,
        shifts=bend - in_pp,
        stretches=in_agg - in_pp,
        loadings=np.concatenate([np.tensordot(rotation[:2].T, own_cells, 1), shared_cells]),
        shared_trait_shifts=shared_traits,
    )
