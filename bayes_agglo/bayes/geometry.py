"""The coordinates in which the sampler moves through the model.

NUTS is quick where the posterior is near a standard normal. The model's own variables are far from that: a hierarchy
is a funnel in centred form where data are weak, and in non-centred form where they are strong, and the errors of the
level are nearly collinear with a and b. So each variable is written as ``offset + width × u``, where the offset and
the width are what a Gaussian guess at the data implies, given the variables before it. The sampler moves in u.

This is an exact change of variables. A poor guess costs speed, and never changes the posterior.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import graph_replace

from bayes_agglo.bayes.compat import initial_point
from bayes_agglo.bayes.graph import (
    BASE,
    Data,
    condition_law,
    distortion,
    experiment_law,
    logit_lambda,
    setting_effects,
    times,
    total_sd,
)
from bayes_agglo.bayes.guesses import guessed_levels
from bayes_agglo.bayes.quantities import QUANTITIES
from bayes_agglo.curves import Curve
from bayes_agglo.curves.base import inside_unit
from bayes_agglo.estimation.joint.step_likelihood import guided

_BEND = 0.5  # the distance in u over which the map's slope turns, at a wall or a knee
_KNEE_LEAD = 0.5  # in standard errors: the likelihood flattens a little before a reaches 0
_NEVER = 100.0  # a coordinate that no chain reaches
_SILENT = 1e-9  # the precision of a guess that says nothing


class Chart:
    """A map from the sampler's coordinates u to the model's value variables, built up one variable at a time.

    Attributes
    ----------
    blocks
        The coordinates, as arrays. Each has its shape, in numbers or in the names of the model's dimensions.
    values
        For each of PyMC's value variables, which are on its transformed scales, its expression in the coordinates.
    log_jacobian
        Of that map, up to a constant.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.blocks: dict[Any, tuple[int | str, ...]] = {}
        self.values: dict[Any, Any] = {}
        self.log_jacobian: Any = pt.zeros(())
        named = [*model.free_RVs, *model.deterministics]
        self._by_values = dict(zip(named, model.replace_rvs_by_values(named), strict=True))

    def take(self, shape: Sequence[int | str]) -> Any:
        """A new block of coordinates."""
        block = pt.tensor(dtype="float64", shape=tuple(None if isinstance(n, str) else n for n in shape))
        self.blocks[block] = tuple(shape)
        return block

    def is_free(self, name: str) -> bool:
        """A user may have fixed a variable with ``pm.do``."""
        return self.model[name] in self.model.free_RVs

    def shape(self, name: str) -> tuple[str, ...]:
        return tuple(self.model.named_vars_to_dims[name])

    def assign(self, name: str, value: Any, log_slope: Any = None) -> None:
        """Give the variable this value, whose entries have these log slopes by their own coordinates."""
        variable = self.model.rvs_to_values[self.model[name]]
        self.values[variable] = variable.type.filter_variable(value.astype(variable.dtype))
        if log_slope is not None:
            self.log_jacobian += log_slope.sum()

    def place(self, name: str, offset: Any = 0.0, width: Any = None, root: Any = None, knee: Any = None) -> None:
        """Give the variable the value ``offset + width × u``. A `width` that is not fixed must have its shape.

        With a fixed `root`, each row of u is first multiplied by its matrix there, which makes its entries correlate.
        Below the u of a `knee`, the slope turns from `width` to 1.
        """
        if not self.is_free(name):
            return
        u = self.take(self.shape(name))
        u = u if root is None else times(root, u)
        if width is None:
            self.assign(name, offset + u)
        elif knee is None:
            self.assign(name, offset + width * u, pt.log(width))
        else:
            below = (knee - u) / _BEND
            value = offset + width * u - (1 - width) * _BEND * pt.softplus(below)
            self.assign(name, value, pt.log(width + (1 - width) * pt.sigmoid(below)))

    def substitute(self, graphs: list[Any]) -> list[Any]:
        """Graphs of the value variables, as graphs of the coordinates."""
        return graph_replace(graphs, self.values, strict=False)

    def __getitem__(self, name: str) -> Any:
        """A named variable of the model, as far as it has been placed."""
        variable = self.model[name]
        return self.substitute([self._by_values.get(variable, variable)])[0]


def _default_name(chart: Chart, name: str) -> str:
    """That of the random variable behind a spread or the scatter."""
    return name + BASE if name + BASE in chart.model.named_vars else name


def _place_shared_errors(chart: Chart, data: Data) -> None:
    """An error that would push a fraction out of (0, 1) meets a steep wall. The map slows down there, to stretch it.

    The map is u less a softplus at each wall, so its slope falls from 1 between the walls to a wall's thickness beyond.
    """
    if chart.is_free("shared_errors"):
        u = chart.take(chart.shape("shared_errors"))
        error = u
        slope = 1.0  # of the error by u
        for wall, side in (("lower_wall", -1), ("upper_wall", 1)):
            beyond = side * (u - data[wall]) / _BEND
            braking = 1 - data[f"{wall}_thickness"]
            error = error - side * braking * _BEND * pt.softplus(beyond)
            slope = slope - braking * pt.sigmoid(beyond)
        chart.assign("shared_errors", error, pt.log(slope))


def _knee(guess_sd: Any) -> Any:
    """By quantity: the u below which the data say nothing, so that only the prior's wider tail is left.

    The likelihood of logit a is flat where a is within an error of 0. That is about 1/sd errors below its guess.
    """
    is_a = np.array(QUANTITIES) == "a"
    return pt.switch(is_a, _KNEE_LEAD - 1 / guess_sd, -_NEVER)


def _place_hierarchy(chart: Chart, data: Data) -> None:
    """The guesses travel up the tree as precisions, and the variables are then placed down it."""
    for name in ("condition_spread", "repeat_spread"):
        chart.place(_default_name(chart, name), pt.log(data[f"prior_{name}"]))
    chart.place("repeat_precision")
    effects = 0.0
    if "settings" in data:
        chart.place("effect", 0.0, data["prior_effect"])
        effects = setting_effects(data, chart["effect"])
    between, within, precision = chart["condition_spread"], chart["repeat_spread"], chart["repeat_precision"]
    _, condition_sd = condition_law(data, 0.0, between)
    _, experiment_sd = experiment_law(data, condition_sd, effects, within, precision)

    shared = chart["shared_errors"][data["condition_of"]]
    guess, guess_sd = guessed_levels(data, shared, times(data["trait_shifts"], shared), data["rising"], pt)
    if "stated_table" in data:  # from the stated prior's scale to its score, and on to the hierarchy's scale
        total = total_sd(data, between, experiment_sd)
        is_stated = data["is_stated"]
        score = data["score_intercept"] + data["score_slope"] * guess
        guess = pt.switch(is_stated, data["prior_centre"] + total * score, guess)
        guess_sd = pt.switch(is_stated, total * data["score_slope"] * guess_sd, guess_sd)

    def by_condition(values: Any) -> Any:
        return pt.inc_subtensor(pt.zeros_like(data["follows_study"])[data["condition_of"]], values)

    # Upwards: a parent's guess is the mean of its children's, each weighted by 1 / (its variance + their spread²).
    from_experiment = data["follows_condition"] / (guess_sd**2 + experiment_sd**2)
    condition_precision = by_condition(from_experiment) + _SILENT
    condition_guess = by_condition(from_experiment * (guess - effects)) / condition_precision
    from_condition = data["follows_study"] / (1 / condition_precision + condition_sd**2)
    study_precision = from_condition.sum(axis=0) + _SILENT
    study_guess = (from_condition * condition_guess).sum(axis=0) / study_precision

    # Downwards: each variable is placed at its normal posterior, given its parent and its own guess.
    centre, sd = data["prior_centre"], data["prior_sd"]
    offset, width = guided(study_guess - centre, sd, study_precision**-0.5, pt)
    chart.place("study_level", centre + sd * offset, sd * width)
    mean, _ = condition_law(data, chart["study_level"], between)
    offset, width = guided(condition_guess - mean, condition_sd, condition_precision**-0.5, pt)
    chart.place(
        "condition_deviation", offset, width, data["condition_deviation_root"], _knee(condition_precision**-0.5)
    )
    mean, _ = experiment_law(data, chart["condition_level"], effects, within, precision)
    offset, width = guided(guess - mean, experiment_sd, guess_sd, pt)
    chart.place("experiment_deviation", offset, width, data["experiment_deviation_root"], _knee(guess_sd))


def _place_local(chart: Chart, data: Data, curves: Sequence[Curve]) -> None:
    """The own errors and the curves' own parameters, as departures from their regression on all that is placed."""
    if not all(map(chart.is_free, ["own_errors", *(name for curve in curves for name in curve.parameters)])):
        return  # what is left is placed without a guess
    curve = pt.stack([chart["a"], chart["b"], logit_lambda(chart["lambda"])], axis=1)
    given = pt.concatenate([curve, chart["tied_errors"], chart["shared_errors"][data["condition_of"]]], axis=1)

    def regressed(name: str, given: Any, shape: Sequence[int | str]) -> Any:
        mean = data[f"guess_{name}"] + times(data[f"guess_{name}_slopes"], given)
        return mean + times(data[f"guess_{name}_root"], chart.take(shape))

    own = regressed("own_errors", given, chart.shape("own_errors"))
    chart.assign("own_errors", own)
    given = pt.concatenate([given, own], axis=1)
    for kind in (curve for curve in curves if curve.parameters):
        sizes = [np.size(mean) for mean, _ in kind.parameters.values()]
        values = regressed(kind.name, given[data[f"{kind.name}_members"]], (f"{kind.name}_experiment", sum(sizes)))
        starts = np.cumsum([0, *sizes]).tolist()  # each parameter's first column in `values`
        for name, start, size in zip(kind.parameters, starts, sizes, strict=False):
            is_vector = chart.model[name].ndim == 2
            chart.assign(name, values[:, start : start + size] if is_vector else values[:, start])


def _place_steps(chart: Chart, data: Data) -> None:
    if chart.is_free(name := _default_name(chart, "scatter")):
        root = chart.take(chart.shape(name))  # σ = mean × root², so the density is smooth through σ = 0
        chart.assign(name, pt.log(data["prior_scatter"] * root**2), -pt.log(root**2) / 2)
    scatter = chart["scatter"][data["experiment_of"]]
    median = chart["curve"]
    distorted = distortion(data, chart["errors"])
    estimate = distorted.true(data["step_estimate"])
    sd = distorted.span * data["step_sd"]

    # The step's likelihood is carried to the logit scale by the tangent at about the fraction's posterior mean. A
    # precise step far from the curve is missed by many widths if the tangent is taken anywhere else.
    # That point, `near`, is the mean of the step's `own` estimate and the curve, weighted by precision.
    own = inside_unit(estimate, pt, sd)
    between = (median + own) / 2
    around_curve = (scatter * between * (1 - between)) ** 2
    near = median + (own - median) * around_curve / (around_curve + sd**2)
    slope = near * (1 - near)
    logit_gap = pt.log(near * (1 - median) / ((1 - near) * median))  # logit(near) − logit(median)
    distance = logit_gap + (estimate - near) / slope
    chart.place("step_deviation", *guided(distance, scatter, sd / slope, pt))


def _place_others(chart: Chart, names: list[str]) -> None:
    """Variables without a guess, such as a user's, start around PyMC's initial point."""
    model = chart.model
    values = {name: model.rvs_to_values[model[name]] for name in names}
    if left := {name: value for name, value in values.items() if value not in chart.values}:
        start = initial_point(model)
        for name, value in left.items():
            chart.assign(name, start[value.name] + chart.take(start[value.name].shape))


def guided_chart(model: Any, data: Data, curves: Sequence[Curve], own: Collection[str]) -> Chart:
    """The chart of a model from `graph.build_model`, whose `own` variables the user may have added to or fixed."""
    chart, free = Chart(model), [variable.name for variable in model.free_RVs]
    _place_others(chart, [name for name in free if name not in own])
    if set(own) <= set(model.named_vars):
        _place_shared_errors(chart, data)
        _place_hierarchy(chart, data)
        _place_local(chart, data, curves)
        _place_others(chart, [name for name in free if name in own and not name.startswith(("scatter", "step_"))])
        _place_steps(chart, data)
    _place_others(chart, free)
    return chart
