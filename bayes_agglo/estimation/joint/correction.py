"""A flexible correction to the parametric components, for the case that no offered family is right.

Each component's cell probabilities are multiplied by 1 + Σ β ψ, where the ψ are Hermite polynomials in the normal
scores of its two ranks (Neyman's smooth alternatives), and each β is normal with standard deviation κ / order. κ is
integrated out, not tuned. The likelihood is expanded to second order around the parametric fit.

Two kinds of misfit leave no trace in any data: a share of one component that belongs to the other. They move a and b.
So the mass that the components have in common is taken to be known only to the same relative error κ that the
visible misfit shows.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from bayes_agglo.estimation.copula_fit import theta_step
from bayes_agglo.estimation.joint.family_likelihood import Edges, Model, mixture_local
from bayes_agglo.support.arrays import Array

KAPPAS = np.geomspace(0.003, 1.0, 22)  # equally likely a priori
MARGINAL_ORDERS = range(1, 9)
JOINT_ORDERS = [(j, k) for j in range(1, 5) for k in range(1, 6 - j)]
_SCORE_LIMIT = 3.5


@dataclass(frozen=True, eq=False)
class Corrected:
    """A fitted model, and the Gaussian law of its corrected components.

    `mean` holds pp's cell probabilities, then agg's, then the two Kendall's τ; their covariance is
    ``factor @ factor.T``. `parametric` holds the uncorrected probabilities.
    `score` is the log-likelihood with the correction integrated out, less one for each
    effective parameter (Akaike's weights). `kappa` is the posterior root mean square of κ.
    """

    model: Model
    log_likelihood: float
    score: float
    mean: Array
    factor: Array
    parametric: Array
    kappa: float


def _hermite(masses: Array) -> Array:
    """Orthonormal Hermite polynomials at the normal scores of cells with these masses, an order in each row."""
    ranks = (np.cumsum(masses) - masses / 2) / masses.sum()
    orders = np.arange(max(MARGINAL_ORDERS) + 1)[:, None]
    scores = np.clip(special.ndtri(ranks), -_SCORE_LIMIT, _SCORE_LIMIT)
    return special.eval_hermitenorm(orders, scores) / np.sqrt(special.factorial(orders))


def directions(cells: Array) -> Array:
    """The change of a grid of cell probabilities for each β equal to its prior standard deviation at κ = 1."""
    j, k = np.array([*((j, 0) for j in MARGINAL_ORDERS), *((0, k) for k in MARGINAL_ORDERS), *JOINT_ORDERS]).T
    basis = _hermite(cells.sum(axis=1))[j, :, None] * _hermite(cells.sum(axis=0))[k, None, :]
    basis = basis.reshape(j.size, -1) / (j + k)[:, None]
    return (basis - (basis @ cells.ravel())[:, None]) * cells.ravel()


def tau_gradient(cells: Array) -> Array:
    """The derivative of Kendall's τ of a grid of cell probabilities by each of them."""
    by_row, by_column = (np.sign(np.subtract.outer(np.arange(n), np.arange(n))) for n in cells.shape)
    return 2 * (by_row @ cells @ by_column.T).ravel()


def _integrate_kappa(information: Array, gradient: Array) -> tuple[float, Array, Array, float]:
    """The log evidence, and the mean and covariance factor of the coefficients, over `KAPPAS`; and κ's size."""
    strength, axes = np.linalg.eigh(information)
    strength, pull = np.maximum(strength, 0), gradient @ axes
    variances = 1 / (KAPPAS[:, None] ** -2 + strength)
    log_evidence = (variances @ pull**2 - np.log1p(KAPPAS[:, None] ** 2 * strength).sum(axis=1)) / 2
    weights, means = special.softmax(log_evidence), variances * pull
    mean = weights @ means
    covariance = np.diag(weights @ variances) + (weights * (means - mean).T) @ (means - mean)
    total = np.logaddexp.reduce(log_evidence) - np.log(KAPPAS.size)
    return total, axes @ mean, axes @ np.linalg.cholesky(covariance), np.sqrt(weights @ KAPPAS**2)


def _population(model: Model, population: int, edges: Edges) -> tuple[Array, Array, Array]:
    """Cell probabilities and τ in one vector; its derivatives by coordinates, then coefficients; which are which."""
    cells, by_coordinate = model.cells(population, edges)
    grid = cells.reshape(edges[0].size - 1, -1)
    by_coefficient = directions(grid)
    form, theta = model.copula(population)
    step = theta_step(form, theta)
    tau, nudged = form.tau(np.array([theta, theta + step]))
    tau_slopes = np.r_[np.zeros(len(by_coordinate) - 1), (nudged - tau) / step, by_coefficient @ tau_gradient(grid)]
    slopes = np.column_stack([np.vstack([by_coordinate, by_coefficient]), tau_slopes])
    return np.append(cells, tau), slopes, np.arange(len(slopes)) >= len(by_coordinate)


def _exchanges(components: Array, shape: tuple[int, int]) -> Array:
    """How cells and τ change if pp takes on the shared mass of agg, or agg that of pp: a column for each."""
    pp, agg = components
    change = components.min(axis=0).sum() * np.array([agg - pp, pp - agg])
    taus = [row @ tau_gradient(cells.reshape(shape)) for row, cells in zip(change, components, strict=True)]
    return np.vstack([linalg.block_diag(*change).T, np.diag(taus)])


def correct(model: Model, log_likelihood: float, counts: Array, edges: Edges) -> Corrected:
    """Add the correction to a model that `refine` has fitted to `counts`."""
    (p, dp, in_p), (q, dq, in_q) = _population(model, 0, edges), _population(model, 1, edges)
    value, gradient, information = mixture_local(counts, model.fractions, (p[:-1], dp[:, :-1]), (q[:-1], dq[:, :-1]))
    beta = np.concatenate([in_p, in_q, np.zeros(model.fractions.size, dtype=bool)])

    # At the optimum only coordinates at a bound still pull. Fractions and θ may follow that pull, so that the
    # Gaussian is centred where the data put it; a shape may not, as its linear continuation means nothing.
    follows = np.concatenate([np.full(part.x.size, not isinstance(part.form, str)) for part in model.parts])
    pull = gradient[~beta] * np.append(follows, np.ones(model.fractions.size))
    precision = model.penalty[1]
    own = information[np.ix_(~beta, ~beta)]
    strength, axes = np.linalg.eigh(own / np.sqrt(np.outer(precision, precision)))
    strength = np.maximum(strength, 0)
    root = axes / np.sqrt(1 + strength) / np.sqrt(precision)[:, None]  # root @ root.T is their covariance
    cross = root.T @ information[np.ix_(~beta, beta)]
    evidence, beta_mean, beta_root, kappa = _integrate_kappa(
        information[np.ix_(beta, beta)] - cross.T @ cross, gradient[beta] - gradient[~beta] @ root @ cross
    )

    move = np.zeros(beta.size)
    move[beta], move[~beta] = beta_mean, root @ (pull @ root - cross @ beta_mean)
    slopes = np.pad(linalg.block_diag(dp.T, dq.T), [(0, 0), (0, model.fractions.size)])
    order = np.r_[: p.size - 1, p.size : 2 * p.size - 1, p.size - 1, 2 * p.size - 1]
    slopes, parametric = slopes[order], np.concatenate([p, q])[order]
    mean = parametric + slopes @ move
    by_own = slopes[:, ~beta] @ root

    # A linear change can overshoot in a nearly empty cell. The score counts only the gain that is really had.
    components = np.maximum(mean[:-2], parametric[:-2] / 10).reshape(2, -1)
    pp, agg = components = components / components.sum(axis=1, keepdims=True)
    fractions = np.clip(model.fractions + move[-model.fractions.size :], 0, 1)
    gain = np.vdot(counts, np.log(pp + fractions[:, None] * (agg - pp))) - value
    move[~beta] -= root @ (pull @ root)
    shortfall = max(gradient @ move - move @ information @ move / 2 - gain, 0)
    score = log_likelihood + evidence - shortfall - np.sum(strength / (1 + strength))
    unseen = kappa * _exchanges(components, (edges[0].size - 1, edges[1].size - 1))
    factor = np.hstack([by_own, (slopes[:, beta] - by_own @ cross) @ beta_root, unseen])
    return Corrected(model, log_likelihood, score, np.append(components, mean[-2:]), factor, parametric[:-2], kappa)
