"""The log density of the PyMC model in `graph`, with its gradient, written for Numba.

PyTensor's version of it takes minutes to compile for each new study, and ten times as long to evaluate. This one is
compiled once for all studies and cached on disk. The tests hold the two equal in value, gradient and every output.

Names that start with ``by_`` are derivatives of the log density. Each ``_back`` function runs its twin in reverse.
"""

from collections.abc import Callable
from math import exp, expm1, log, log1p, sqrt
from typing import Any

import numba
import numpy as np

from bayes_agglo.bayes.inputs import FREE_STEP_SD
from bayes_agglo.bayes.priors import QUANTITIES, SPREAD_DF
from bayes_agglo.curves.base import CURVE_MARGIN
from bayes_agglo.estimation.joint.evidence import ERRORS, FREE_ERRORS
from bayes_agglo.estimation.joint.step_likelihood import POLE
from bayes_agglo.support.arrays import Array

_jit: Callable[[Any], Any] = numba.njit(cache=True, nogil=True, error_model="numpy")
K = len(QUANTITIES)

# One quantity at one node of the tree: the study (node 0), a condition or an experiment.
_FIELDS = "value z mean sd effects guess heard passed by_value by_sd by_guess by_heard"
NODE = np.dtype([(name, float) for name in _FIELDS.split()])


@_jit
def _guided(distance: float, sd: float, guess_sd: float, raw: float) -> tuple[float, float]:
    """The standard normal value that `raw` stands for, and its log density with the Jacobian."""
    total = sd * sd + guess_sd * guess_sd
    width = guess_sd / sqrt(total)
    z = sd * distance / total + width * raw
    return z, log(width) - z * z / 2


@_jit
def _guided_back(distance: float, sd: float, guess_sd: float, raw: float, by_z: float) -> tuple[float, ...]:
    inverse = 1 / (sd * sd + guess_sd * guess_sd)
    offset, width = sd * distance * inverse, guess_sd * sqrt(inverse)
    by_z -= offset + width * raw
    by_total = -inverse * (by_z * (2 * offset + width * raw) + 1)
    by_guess_sd = by_total * guess_sd + (by_z * width * raw + 1) / guess_sd
    return by_z * sd * inverse, by_z * distance * inverse + by_total * sd, by_guess_sd, by_z * width


@_jit
def _tree(raw: Array, k: int, prior: Any, runs: Any, predictors: Array, nodes: Any) -> float:
    """Quantity `k` through the hierarchy. `raw` holds its effects, its two log spreads and a value for each node."""
    p, first = predictors.shape[1], len(nodes) - len(runs)
    between, within = prior.condition_spread * exp(raw[p]), prior.repeat_spread * exp(raw[p + 1])
    logp = 0.0
    for j in range(p + 2):
        logp += -(raw[j] ** 2) / 2 if j < p else raw[j] - (SPREAD_DF + 1) / 2 * log1p(exp(2 * raw[j]) / SPREAD_DF)

    for i in range(len(nodes) - 1, -1, -1):  # the guesses travel up
        node, parent = nodes[i], nodes[0]
        if i >= first:
            run = runs[i - first]
            parent, node.guess, node.heard = nodes[1 + run.condition_of], run.guess[k], run.guess_sd[k] ** -2
            for j in range(p):
                node.effects += prior.effect * raw[j] * predictors[i - first, j]
            node.sd = within if run.pooled else prior.unpooled_sd
            node.passed = run.pooled / (1 / node.heard + within**2) + 1e-9
        else:
            node.guess /= node.heard
            node.sd = between if i else prior.sd
            node.passed = 1 / (1 / node.heard + between**2)
        if i:
            parent.heard += node.passed
            parent.guess += node.passed * (node.guess - node.effects)

    for i, node in enumerate(nodes):  # the values are drawn down
        node.mean = nodes[0].value if 0 < i < first else prior.centre
        if i >= first and runs[i - first].pooled:
            node.mean = nodes[1 + runs[i - first].condition_of].value + node.effects
        node.z, term = _guided(node.guess - node.mean, node.sd, 1 / sqrt(node.heard), raw[p + 2 + i])
        node.value = node.mean + node.sd * node.z
        logp += term
    return logp


@_jit
def _tree_back(raw: Array, prior: Any, runs: Any, predictors: Array, nodes: Any, by_raw: Array) -> None:
    p, first = predictors.shape[1], len(nodes) - len(runs)
    spreads = prior.condition_spread * exp(raw[p]), prior.repeat_spread * exp(raw[p + 1])
    for j in range(p + 2):
        by_raw[j] = -raw[j] if j < p else 1 - (SPREAD_DF + 1) / (1 + SPREAD_DF * exp(-2 * raw[j]))

    for i in range(len(nodes) - 1, -1, -1):
        node, guess_sd = nodes[i], 1 / sqrt(nodes[i].heard)
        node.by_guess, by_sd, by_guess_sd, by_raw[p + 2 + i] = _guided_back(
            node.guess - node.mean, node.sd, guess_sd, raw[p + 2 + i], node.by_value * node.sd
        )
        node.by_sd, node.by_heard = by_sd + node.by_value * node.z, -by_guess_sd * guess_sd / node.heard / 2
        if i:
            pooled = 1.0 if i < first else runs[i - first].pooled
            parent = nodes[0 if i < first else 1 + runs[i - first].condition_of]
            parent.by_value += pooled * (node.by_value - node.by_guess)

    for i in range(1, len(nodes)):
        node, level = nodes[i], int(i >= first)
        pooled = runs[i - first].pooled if level else 1.0
        parent = nodes[1 + runs[i - first].condition_of if level else 0]
        by_passed = parent.by_heard + parent.by_guess * (node.guess - node.effects - parent.guess) / parent.heard
        by_variance = -by_passed * pooled / (1 / node.heard + spreads[level] ** 2) ** 2
        by_raw[p + level] += (pooled * node.by_sd + 2 * by_variance * spreads[level]) * spreads[level]
        by_passed_guess = parent.by_guess * node.passed / parent.heard
        for j in range(p * level):
            by_effects = pooled * (node.by_value - node.by_guess) - by_passed_guess
            by_raw[j] += by_effects * prior.effect * predictors[i - first, j]
        node.by_guess += by_passed_guess
        node.by_heard -= by_variance / node.heard**2


@_jit
def _step(step: Any, on_curve: float, scatter: float, shift: float, raw: float) -> tuple[float, ...]:
    """One step's fraction and log density, then the derivatives by the last four arguments."""
    x = min(max(on_curve, -10.0), 10.0)
    low, high = sqrt(x * x + CURVE_MARGIN**2), sqrt((1 - x) ** 2 + CURVE_MARGIN**2)
    median, sd = ((1 + low - high) / 2, scatter) if step.follows_curve else (0.5, FREE_STEP_SD)
    between = (median + step.centre) / 2
    slope, distance = between * (1 - between), step.estimate - shift - median
    z, logp = _guided(distance, sd * slope, step.sd, raw)
    odds = exp(-min(max(sd * z, -50.0), 50.0))
    inverse = 1 / (median + (1 - median) * odds)
    m, by_m = median * inverse, 0.0
    for node in range(len(step.scores)):
        ratio = 1 + (m + shift - step.centre) * step.scores[node]
        below = min(ratio / POLE - 1, 0.0)
        logp += step.weights[node] * (log(max(ratio, POLE)) + below - below * below / 2)
        by_m += step.weights[node] * step.scores[node] * (1 - below) / max(ratio, POLE)

    by_move = by_m * m * (1 - m)
    by_distance, by_scaled, _, by_raw = _guided_back(distance, sd * slope, step.sd, raw, by_move * sd)
    by_median = by_m * odds * inverse**2 - by_distance + by_scaled * sd * (0.5 - between)
    by_curve = step.follows_curve * (x == on_curve) * by_median * (x / low + (1 - x) / high) / 2
    return m, logp, by_curve, step.follows_curve * (by_move * z + by_scaled * slope), by_m - by_distance, by_raw


@_jit
def _experiment(
    run: Any, steps: Any, nodes: Any, point: Array, starts: tuple[int, ...], gradient: Array, out: tuple[Array, ...]
) -> float:
    """One experiment's scatter, errors and steps, found at `starts` in `point`. `out` takes errors and m."""
    (at_scatter, at_errors, at_steps), (errors, fractions) = starts, out
    a, rise, eta = 1 / (1 + exp(-nodes[0].value)), 1 / (1 + exp(-nodes[1].value)), nodes[2].value
    known, by_known, by_errors = np.zeros((3, K + FREE_ERRORS))
    for j in range(K + FREE_ERRORS):
        known[j] = nodes[j].value if j < K else point[at_errors + j - K]
    known[0], known[1] = a, a + (1 - a) * rise
    logp, by_scatter = -(point[at_scatter] ** 2) / 2, 0.0
    for i in range(ERRORS):
        errors[i] = run.error_offset[i]
        for j in range(K + FREE_ERRORS):
            errors[i] += run.error_map[i, j] * known[j]
        logp -= errors[i] ** 2 / 2
        by_errors[i] = -errors[i]

    eta = 1e-9 if abs(eta) < 1e-9 else eta
    whole, gain, scatter = expm1(eta), known[1] - a, run.scatter * point[at_scatter] ** 2
    for t, step in enumerate(steps):
        part, shift = expm1(eta * step.elapsed), 0.0
        for i in range(ERRORS):
            shift += step.shifts[i] * errors[i]
        done = part / whole
        fractions[t], term, by_curve, by_sd, by_shift, gradient[at_steps + t] = _step(
            step, a + gain * done, scatter, shift, point[at_steps + t]
        )
        logp += term
        by_scatter += by_sd
        by_known[0] += by_curve * (1 - done)
        by_known[1] += by_curve * done
        by_known[2] += by_curve * gain * (step.elapsed * (part + 1) - done * (whole + 1)) / whole
        for i in range(ERRORS):
            by_errors[i] += by_shift * step.shifts[i]

    gradient[at_scatter] = (2 * by_scatter * run.scatter - 1) * point[at_scatter]
    for j in range(K + FREE_ERRORS):
        for i in range(ERRORS):
            by_known[j] += by_errors[i] * run.error_map[i, j]
        if j < K:
            nodes[j].by_value = by_known[j]
        else:
            gradient[at_errors + j - K] = by_known[j]
    nodes[0].by_value = (by_known[0] + by_known[1] * (1 - rise)) * a * (1 - a)
    nodes[1].by_value = by_known[1] * gain * (1 - rise)
    return logp


@_jit
def evaluate(point: Array, priors: Any, runs: Any, steps: Any, predictors: Array, conditions: int) -> tuple[Any, ...]:
    """The log density up to a constant, its gradient, and the nodes, errors and fractions at `point`.

    `point` holds the free variables of the PyMC model, in their order there.
    """
    count, first = len(runs), 1 + conditions
    size = (predictors.shape[1] + 2 + first + count) * K
    gradient, errors, fractions = np.empty(point.size), np.empty((count, ERRORS)), np.empty(len(steps))
    nodes, logp, start = np.zeros((K, first + count), NODE), 0.0, 0
    for k in range(K):
        logp += _tree(point[k:size:K], k, priors[k], runs, predictors, nodes[k])
    for e, run in enumerate(runs):
        end = start + run.steps
        starts = size + e, size + count + e * FREE_ERRORS, size + count * (1 + FREE_ERRORS) + start
        out = errors[e], fractions[start:end]
        logp += _experiment(run, steps[start:end], nodes[:, first + e], point, starts, gradient, out)
        start = end
    for k in range(K):
        _tree_back(point[k:size:K], priors[k], runs, predictors, nodes[k], gradient[k:size:K])
    return logp, gradient, nodes, errors, fractions


@_jit
def log_density(
    point: Array, priors: Any, runs: Any, steps: Any, predictors: Array, conditions: int
) -> tuple[float, Array]:
    """The first two results of `evaluate`, which spares converting the rest for Python."""
    return evaluate(point, priors, runs, steps, predictors, conditions)[:2]
