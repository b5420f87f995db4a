"""Shares in ranges of size with no count behind them, and counts that scatter more than a multinomial's.

A sample's shares y are noisy readings of the ranges' probabilities p:

    √y_c = √p_c + s_c e_c,    s_c = ½ √(σ² p_c + f²).

σ is the noise relative to a share. The floor f acts like counting 1/f² particles, and allows for shares of 0. The e_c
are standard normal, with the correlation ρ^k between ranges that are k apart.
The parameter ``noise`` holds log σ, log f and atanh ρ, on a last axis.
"""

from typing import Any

import numpy as np

from bayes_agglo.support.arrays import Array

Law = tuple[Any, Any, Any]  # of `root_law`


def root_law(p: Any, noise: Any, xp: Any = np) -> Law:
    """The mean √p, the standard deviation s and the correlation ρ of the roots of the shares."""
    relative, floor = xp.exp(noise[..., :1]), xp.exp(noise[..., 1:2])
    return xp.sqrt(p), xp.sqrt(relative**2 * p + floor**2) / 2, xp.tanh(noise[..., 2:])


def given_previous(roots: Any, mean: Any, sd: Any, correlation: Any, xp: Any = np) -> tuple[Any, Any]:
    """The mean and the standard deviation of each range's root, given that of the range below it."""
    error = (roots - mean) / sd
    carried = xp.concatenate([0 * error[..., :1], correlation * error[..., :-1]], axis=-1)
    left = xp.concatenate([sd[..., :1], xp.sqrt(1 - correlation**2) * sd[..., 1:]], axis=-1)
    return mean + sd * carried, left


def log_density(roots: Any, mean: Any, sd: Any, correlation: Any, used: Any, xp: Any = np) -> Any:
    """By sample. `used` is 0 for the last ranges where they have no width, and for a sample that was not taken."""
    centre, spread = given_previous(roots, mean, sd, correlation, xp)
    return (used * (-(((roots - centre) / spread) ** 2) / 2 - xp.log(spread * np.sqrt(2 * np.pi)))).sum(axis=-1)


def share_terms(roots: Array, law: Law, raised: Law, used: Array, step: float) -> tuple[Array, Array]:
    """By sample: the `log_density`'s slope in a parameter that a `step` takes from `law` to `raised`; and Fisher's
    information on it."""
    (mean, sd), moved = given_previous(roots, *law), given_previous(roots, *raised)
    z, by_mean, by_sd = (roots - mean) / sd, (moved[0] - mean) / (step * sd), (moved[1] - sd) / (step * sd)
    slope, information = z * by_mean + (z**2 - 1) * by_sd, by_mean**2 + 2 * by_sd**2
    return (used * slope).sum(axis=-1), (used * information).sum(axis=-1)


def draw_roots(mean: Array, sd: Array, correlation: Array, used: Array, rng: np.random.Generator) -> Array:
    errors = rng.standard_normal(np.broadcast_shapes(mean.shape, sd.shape, correlation.shape))
    rho = correlation[..., 0]
    for c in range(1, errors.shape[-1]):
        errors[..., c] = rho * errors[..., c - 1] + np.sqrt(1 - rho**2) * errors[..., c]
    return used * (mean + sd * errors)


def draw_shares(p: Array, noise: Array, used: Array, rng: np.random.Generator) -> Array:
    """New samples as an instrument would report them: none below 0, and adding up to 1.

    Strong, correlated noise can take all of a sample's roots below 0. No instrument reports that, so it is drawn again.
    """
    law = root_law(p, noise)
    roots = draw_roots(*law, used, rng)
    while (is_empty := (roots <= 0).all(axis=-1, keepdims=True) & used.any(axis=-1, keepdims=True)).any():
        roots = np.where(is_empty, draw_roots(*law, used, rng), roots)
    squares = np.maximum(roots, 0) ** 2
    return squares / np.maximum(squares.sum(axis=-1, keepdims=True), 1e-300)
