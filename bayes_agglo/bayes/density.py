"""The PyMC model's log density in the sampler's coordinates, as a function that the sampler can call."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.graph import clone_replace, rewrite_graph
from pytensor.graph.traversal import graph_inputs

from bayes_agglo.bayes.geometry import guided_chart
from bayes_agglo.bayes.inputs import OBSERVED
from bayes_agglo.bayes.recording import GraphRecorder, Registers, UnrecordableError
from bayes_agglo.curves import Curve
from bayes_agglo.support.arrays import Array

Key = tuple[str, str]  # a group of the trace, and a variable's name in it
Shape = tuple[int | str, ...]  # lengths, or names of the model's dimensions

# Their distributions are part of the hierarchy or of the likelihood, and no prior that a user sets.
LATENT = ("condition_deviation", "repeat_precision", "shared_errors", "own_errors", "step_deviation", "waves")


def _places(shapes: Iterable[tuple[int, ...]]) -> list[Array]:
    """For arrays of these shapes that lie one after the other in a vector, the place of each of their entries."""
    places, start = [], 0
    for shape in shapes:
        places.append(start + np.arange(int(np.prod(shape))).reshape(shape))
        start += places[-1].size
    return places


@dataclass(frozen=True, eq=False)
class BoundDensity:
    """The density of one study. A *point* is the sampler's coordinates, as a vector of this `size`.

    Attributes
    ----------
    log_density
        From a point to the log density, up to a constant, and its gradient.
    kept_values
        From a point to all that is kept of a draw, as one vector.
    kept_shapes
        The shapes of the arrays in that vector.
    """

    size: int
    log_density: Callable[[Array], Any]
    kept_values: Callable[[Array], Array]
    kept_shapes: dict[Key, tuple[int, ...]]

    def __call__(self, point: Array) -> tuple[float, Array]:
        value, gradient = self.log_density(point)
        return float(value), gradient

    def expand(self, points: Array) -> dict[Key, Array]:
        """What is kept of `points` of the shape (chain, draw, entry), each with chain and draw as its first axes."""
        flat = np.apply_along_axis(self.kept_values, -1, points)
        return {
            key: flat[..., at] for key, at in zip(self.kept_shapes, _places(self.kept_shapes.values()), strict=True)
        }


@dataclass(frozen=True, eq=False)
class Density:
    """A model's density as PyTensor graphs. The data are named inputs, so it serves all studies of one structure.

    Attributes
    ----------
    blocks
        The sampler's coordinates, as arrays with their shapes.
    kept
        What is kept of each draw.
    dims
        The names of each variable's dimensions.
    """

    blocks: dict[Any, Shape]
    log_density: Any
    kept: dict[Key, Any]
    dims: dict[str, Any]

    def bind(self, arrays: Mapping[str, Array], coords: Mapping[str, Sequence[Any]]) -> BoundDensity:
        """The density of the study that has these data and dimensions."""
        shapes = [tuple(len(coords[n]) if isinstance(n, str) else n for n in shape) for shape in self.blocks.values()]
        places = dict(zip(self.blocks, _places(shapes), strict=True))
        size = sum(at.size for at in places.values())
        inputs: Any = graph_inputs([self.log_density, *self.kept.values()])
        data = {x: np.asarray(arrays[x.name], dtype=x.dtype) for x in inputs if x.name in arrays}
        try:
            return self._recorded(size, places, data)
        except UnrecordableError as error:
            warnings.warn(f"The model uses {error}, so it is compiled, which takes a few minutes.", stacklevel=2)
            return self._compiled(size, places, data)

    def _recorded(self, size: int, places: dict[Any, Array], data: dict[Any, Array]) -> BoundDensity:
        recorder, given = GraphRecorder(size), data | {block: Registers(at) for block, at in places.items()}
        log_density, *kept = map(recorder.registers, recorder.record([self.log_density, *self.kept.values()], given))
        kept_tape = recorder.tape(np.concatenate([numbers.ravel() for numbers in kept]))
        shapes = {key: numbers.shape for key, numbers in zip(self.kept, kept, strict=True)}
        return BoundDensity(size, recorder.tape(log_density.ravel()).value_and_gradient, kept_tape.values, shapes)

    def _compiled(self, size: int, places: dict[Any, Array], data: dict[Any, Array]) -> BoundDensity:
        point = pt.vector("point")
        new = {x: pt.constant(value) for x, value in data.items()} | {block: point[at] for block, at in places.items()}
        log_density, *kept = clone_replace(
            [self.log_density, *self.kept.values()], {x: x.type.filter_variable(value) for x, value in new.items()}
        )
        steady: Any = rewrite_graph(log_density, include=("canonicalize", "stabilize"))
        both = compile_graph([point], [steady, pytensor.grad(steady, point)], mode="NUMBA").vm.jit_fn
        arrays = compile_graph([point], kept, mode="FAST_COMPILE")
        shapes = {key: np.shape(array) for key, array in zip(self.kept, arrays(np.full(size, 0.1)), strict=True)}
        return BoundDensity(size, lambda x: both(np.array(x)), lambda x: np.hstack([*map(np.ravel, arrays(x))]), shapes)


def model_arrays(model: Any) -> dict[str, Array]:
    """The present values of the model's named data."""
    graphs = [*model.named_vars.values(), *map(model.rvs_to_values.get, model.observed_RVs)]
    shared = (x for x in graph_inputs(graphs) if isinstance(x, SharedVariable) and isinstance(x.type, pt.TensorType))
    return {variable.name: variable.get_value() for variable in shared if variable.name}


def model_density(model: Any, arrays: Mapping[str, Array], curves: Sequence[Curve], own: Collection[str]) -> Density:
    """The density of `model`.

    Parameters
    ----------
    arrays
        Its data and the sampler's guesses, by name. Only their types matter here.
    curves, own
        The kinds of curve that it was built with, and the names of the unobserved variables that it had then.
    """
    data = {name: pt.tensor(name, dtype=x.dtype, shape=(None,) * x.ndim) for name, x in arrays.items()}
    chart = guided_chart(model, data, curves, own)

    variables = [*model.basic_RVs, *model.potentials]
    terms = model.logp(variables, sum=False)
    # PyMC leaves it to PyTensor to steady the likes of log Σ exp. The package's own terms need no such help.
    terms = [
        term if x.name in (*own, *OBSERVED) else rewrite_graph(term, include=("canonicalize", "stabilize"))
        for x, term in zip(variables, terms, strict=True)
    ]
    kept = _kept(model, own)
    log_density, *values = chart.substitute([pt.add(*(term.sum() for term in terms)), *kept.values()])
    values_by_key = dict(zip(kept, values, strict=True))
    return Density(chart.blocks, log_density + chart.log_jacobian, values_by_key, dict(model.named_vars_to_dims))


def _kept(model: Any, own: Collection[str]) -> dict[Key, Any]:
    """What is kept of each draw, as graphs of the value variables. A variable that ``pm.do`` fixed is kept too."""
    unobserved = {variable.name for variable in (*model.free_RVs, *model.deterministics)} | set(own)
    named = [variable for name, variable in model.named_vars.items() if name in unobserved]
    kept = {("posterior", x.name): value for x, value in zip(named, model.replace_rvs_by_values(named), strict=True)}
    terms = [("log_prior", x) for x in (*model.free_RVs, *model.potentials) if x.name not in LATENT]
    terms += [("log_likelihood", x) for x in model.observed_RVs if x.name not in OBSERVED]
    values = model.logp([variable for _, variable in terms], jacobian=False, sum=False)
    return kept | {(group, x.name): value for (group, x), value in zip(terms, values, strict=True)}
