"""The misfit: a smooth field by which a population departs from its core, and that leaves its size and its τ alone."""

from typing import Any

import numpy as np

from bayes_agglo.likelihood.assumptions import MISFIT_WAVES
from bayes_agglo.likelihood.cells import MIDDLE, SHAPE_CELLS, SIZE_CELLS

_KNEE = 3.0  # the order from which the terms' prior sd falls with its square
_OF_THE_CORE = 0.55  # the factor on the terms that move or widen one marginal, which is the core's to do
_NEWTON_STEPS, _LONGEST_STEP = 2, 2.0


def _term_sizes() -> np.ndarray:
    """The matrix that spreads the free terms over all pairs of orders (j, k), each times 1/(1 + (j² + k²)/9).

    The term (0, 0) is a constant. The terms (1, 0) and (1, 1) are not free, but set by `_holding_terms`. The terms
    (2, 0), (0, 1) and (0, 2) do much what a marginal's spread and location do, and are smaller.
    """
    j, k = np.indices(MISFIT_WAVES).reshape(2, -1)
    is_free = ~(((j == 0) & (k == 0)) | ((j == 1) & (k <= 1)))
    repeats_core = (j * k == 0) & (j + k <= 2)
    return np.diag(np.where(repeats_core, _OF_THE_CORE, 1) / (1 + (j**2 + k**2) / _KNEE**2))[is_free]


def _waves(z: Any, orders: int, xp: Any) -> Any:
    """Chebyshev's polynomials T_j(tanh z), on a new last axis. T_j crosses 0 j times, and is level far in the tails."""
    x = xp.tanh(z)
    waves = [xp.ones_like(x), x]
    while len(waves) < orders:
        waves.append(2 * x * waves[-1] - waves[-2])
    return xp.stack(waves, axis=-1)


def _total(cells: Any) -> Any:
    return cells.sum(axis=(-2, -1), keepdims=True)


def _concordance(cells: Any, xp: Any) -> Any:
    """For each cell (i, j): Σ p_kl sign(i − k) sign(j − l). Its mean is Kendall's τ, with ties counting as 0."""
    rows, columns = (np.sign(np.subtract.outer(np.arange(n), np.arange(n))) * 1.0 for n in (SIZE_CELLS, SHAPE_CELLS))
    return xp.matmul(xp.matmul(rows, cells), columns.T)


def grid_tau(cells: Any, xp: Any = np) -> Any:
    """Kendall's τ of cell probabilities, with both of the grid's axes kept."""
    return _total(cells * _concordance(cells, xp))


def _holding_terms(
    cells: Any, waves: tuple[Any, Any], log_sizes: Any, targets: tuple[Any, Any], xp: Any
) -> tuple[Any, Any]:
    """The heights of two `waves` that give the `cells` the `targets`, a mean log size and a τ. By Newton's method."""
    heights = 0.0, 0.0
    for _ in range(_NEWTON_STEPS):
        p = cells * xp.exp(heights[0] * waves[0] + heights[1] * waves[1])
        p = p / _total(p)
        concordance = _concordance(p, xp)
        size_gap, tau_gap = targets[0] - _total(p * log_sizes), targets[1] - _total(p * concordance)

        # A wave moves a mean by its covariance with what is averaged, and τ, a mean over pairs, by twice that.
        centred = [wave - _total(p * wave) for wave in waves]
        size_by = [_total(p * wave * log_sizes) for wave in centred]
        tau_by = [2 * _total(p * wave * concordance) for wave in centred]
        determinant = size_by[0] * tau_by[1] - size_by[1] * tau_by[0]
        inverse = determinant / (determinant**2 + 1e-10)  # finite also for a population that lies in one cell
        steps = tau_by[1] * size_gap - size_by[1] * tau_gap, size_by[0] * tau_gap - tau_by[0] * size_gap
        first, second = (xp.clip(inverse * step, -_LONGEST_STEP, _LONGEST_STEP) for step in steps)
        heights = heights[0] + first, heights[1] + second
    return heights


def with_misfit(
    core: Any, scores: tuple[Any, Any], terms: Any, log_sizes: Any, targets: tuple[Any, Any], xp: Any
) -> Any:
    """The `core` times exp(Σ w_jk T_j(tanh z₁) T_k(tanh z₂)), scaled to a total of 1.

    Parameters
    ----------
    core
        By population, knot and cell.
    scores
        The normal scores z of the ranges' centres in the core's two marginals.
    terms
        By population: the free w, before their factor that falls with the order.
    log_sizes
        By population: the centres of the size ranges.
    targets
        By population: its mean log size, and the τ of its cells.
    """
    by_size, by_shape = (_waves(z, orders, xp) for z, orders in zip(scores, MISFIT_WAVES, strict=True))
    heights = xp.tensordot(terms, _term_sizes().reshape(-1, *MISFIT_WAVES), 1)[..., None, :, :]
    cells = core * xp.exp(xp.matmul(xp.matmul(by_size, heights), xp.swapaxes(by_shape, -1, -2)))

    size_wave = by_size[..., :, 1, None]
    tau_wave = size_wave * by_shape[..., None, :, 1]
    size_height, tau_height = _holding_terms(
        cells[..., MIDDLE, :, :],
        (size_wave[..., MIDDLE, :, :], tau_wave[..., MIDDLE, :, :]),
        log_sizes[..., None],
        (targets[0][..., None, None], targets[1][..., None, None]),
        xp,
    )
    cells = cells * xp.exp(size_height[..., None] * size_wave + tau_height[..., None] * tau_wave)
    return cells / _total(cells)
