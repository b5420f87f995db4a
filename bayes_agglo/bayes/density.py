"""The model's log density and its gradient in the sampler's coordinates, as one function that PyTensor compiles.

Every array is an argument of that function, so it serves all studies and priors of the same structure.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode, SharedVariable, get_mode
from pytensor.graph import Constant, clone_replace, graph_replace, rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.link.numba import NumbaLinker

from bayes_agglo.bayes.compat import initial_point, plain_mode
from bayes_agglo.bayes.geometry import guided_chart
from bayes_agglo.bayes.inputs import OBSERVED
from bayes_agglo.curves import Curve
from bayes_agglo.support.arrays import Array

Key = tuple[str, str]  # a group of the trace, and a variable's name in it
Shape = tuple[int | str, ...]  # lengths, or names of the model's dimensions
Parts = list[tuple[slice, tuple[int, ...]]]  # where arrays of these shapes lie in a flat one

# Their distributions are part of the hierarchy or of the likelihood, and no prior that a user sets.
LATENT = ("condition_deviation", "repeat_precision", "shared_errors", "own_errors", "step_deviation", "waves")
_CHECKS_OF_SHAPES = "local_remove_all_assert"  # they would be half of the graph, and the inputs' shapes are labelled


@dataclass(frozen=True, eq=False)
class Density:
    """A model's graph after PyTensor's rewrites.

    Attributes
    ----------
    inputs
        The blocks of the sampler's coordinates, and then the arrays of data, which have names.
    outputs
        The log density, its gradient, and what is kept of each draw. The last two are flat.
    blocks
        Each block's shape.
    kept
        The same of each array that is kept.
    dims
        The names of each variable's dimensions.
    """

    inputs: list[Any]
    outputs: list[Any]
    blocks: list[Shape]
    kept: dict[Key, Shape]
    dims: dict[str, Any]

    @cached_property
    def function(self) -> Callable[..., Any]:
        """Numba compiles it at the first call, or finds it in PyTensor's cache."""
        mode = Mode(NumbaLinker(), optimizer="None")
        function = pytensor.function(self.inputs, self.outputs, mode, accept_inplace=True, on_unused_input="ignore")
        function.vm.jit_fn.targetoptions["nogil"] = True  # so that chains run side by side
        return function.vm.jit_fn

    def bind(self, arrays: Mapping[str, Array], coords: Mapping[str, Sequence[Any]]) -> BoundDensity:
        """The density of the study that has these data and dimensions."""
        blocks, kept = _parts(self.blocks, coords), _parts(self.kept.values(), coords)
        data = tuple(np.array(arrays[x.name], dtype=x.dtype, order="C") for x in self.inputs[len(blocks) :])
        return BoundDensity(self.function, blocks, data, dict(zip(self.kept, kept, strict=True)))


def _parts(shapes: Iterable[Shape], coords: Mapping[str, Sequence[Any]]) -> Parts:
    sized = [tuple(len(coords[n]) if isinstance(n, str) else n for n in shape) for shape in shapes]
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in sized)]).tolist()
    return list(zip(map(slice, ends, ends[1:]), sized, strict=True))


@dataclass(frozen=True, eq=False)
class BoundDensity:
    """A density with its data. A *point* is all blocks of the sampler's coordinates in one vector."""

    function: Callable[..., Any]
    blocks: Parts
    data: tuple[Array, ...]
    kept: dict[Key, tuple[slice, tuple[int, ...]]]

    @property
    def size(self) -> int:
        return self.blocks[-1][0].stop

    def _evaluate(self, point: Array) -> tuple[Array, ...]:
        point = np.array(point)
        return self.function(*[point[part].reshape(shape) for part, shape in self.blocks], *self.data)

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The log density, up to a constant, and its gradient."""
        value, gradient, _ = self._evaluate(point)
        return float(value), gradient

    def expand(self, points: Array) -> dict[Key, Array]:
        """What is kept of `points` of the shape (chain, draw, entry), each with chain and draw as its first axes."""
        flat = np.array([self._evaluate(point)[2] for point in points.reshape(-1, self.size)])
        return {key: flat[:, part].reshape(*points.shape[:2], *shape) for key, (part, shape) in self.kept.items()}


def _data_variables(graphs: list[Any]) -> list[Any]:
    return [x for x in graph_inputs(graphs) if isinstance(x, SharedVariable) and isinstance(x.type, pt.TensorType)]


def model_arrays(model: Any) -> dict[str, Array]:
    """The present values of the model's named data."""
    graphs = [*model.named_vars.values(), *map(model.rvs_to_values.get, model.observed_RVs)]
    return {variable.name: variable.get_value() for variable in _data_variables(graphs) if variable.name}


def _kept(model: Any, own: Collection[str]) -> dict[Key, Any]:
    """What is kept of each draw, as graphs of the value variables. A variable that ``pm.do`` fixed is kept too."""
    unobserved = {variable.name for variable in (*model.free_RVs, *model.deterministics)} | set(own)
    named = [variable for name, variable in model.named_vars.items() if name in unobserved]
    kept = {("posterior", x.name): value for x, value in zip(named, model.replace_rvs_by_values(named), strict=True)}
    terms = [("log_prior", x) for x in (*model.free_RVs, *model.potentials) if x.name not in LATENT]
    terms += [("log_likelihood", x) for x in model.observed_RVs if x.name not in OBSERVED]
    values = model.logp([variable for _, variable in terms], jacobian=False, sum=False)
    return kept | {(group, x.name): value for (group, x), value in zip(terms, values, strict=True)}


def _shape(model: Any, name: str, value: Any) -> Shape:
    """By the variable's dimensions. Those of a user's variable may have no names or labels."""
    dims = model.named_vars_to_dims.get(name, ())
    if len(dims) == value.ndim and all(model.coords.get(dim) for dim in dims):
        return tuple(dims)
    shape = pytensor.function(model.value_vars, value.shape, plain_mode(), on_unused_input="ignore")
    return tuple(shape(**initial_point(model)).tolist())


def _without_binomial_coefficients(logp: Any, counts: Collection[Any]) -> Any:
    """With 0 for each log Γ of the steps' `counts` alone, which only adds a costly constant."""
    terms: list[Any] = [x for x in ancestors([logp]) if x.owner and x.owner.op == pt.gammaln]
    constant = [x for x in terms if all(isinstance(root, Constant) or root in counts for root in graph_inputs([x]))]
    constant = [x for x in constant if not set(counts).isdisjoint(graph_inputs([x]))]
    return graph_replace(logp, {x: pt.zeros_like(x.owner.inputs[0], dtype=x.dtype) for x in constant}, strict=False)


def _flat(arrays: list[Any]) -> Any:
    """In one vector, since each array that Numba hands to Python costs as much as several of the model's operations."""
    return pt.concatenate([array.ravel().astype("float64") for array in arrays])


def rewritten_density(
    model: Any, arrays: Mapping[str, Array], curves: Sequence[Curve], own: Collection[str]
) -> Density:
    """The density of `model`.

    Parameters
    ----------
    arrays
        Its data, its dimensions' lengths and the sampler's guesses, by name. Only their types matter here.
    curves, own
        The kinds of curve that it was built with, and the names of the unobserved variables that it had then.
    """
    data = {name: pt.tensor(name, dtype=x.dtype, shape=(None,) * x.ndim) for name, x in arrays.items()}
    chart, kept = guided_chart(model, data, curves, own), _kept(model, own)
    logp, *values = chart.substitute([model.logp(), *kept.values()])
    graphs = [logp + chart.log_jacobian, *values]
    as_arguments = {x: data[x.name] if x.name in data else pt.constant(x.get_value()) for x in _data_variables(graphs)}
    graphs = clone_replace(graphs, {x: x.type.filter_variable(new) for x, new in as_arguments.items()})

    checks = [_CHECKS_OF_SHAPES, *["local_remove_check_parameter"] * (not model.check_bounds)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")  # Numba has its own
        stable: Any = rewrite_graph(graphs, include=("canonicalize", "stabilize", *checks))
        logp, *values = stable
        logp = _without_binomial_coefficients(logp, [data["particle_count"], data["observed_particles"]])
        gradients: Any = pytensor.grad(logp, list(chart.blocks), disconnected_inputs="ignore")
        outputs = [logp, _flat(gradients), _flat(values)]
        used = set(graph_inputs(outputs))
        inputs = [*chart.blocks, *(variable for variable in data.values() if variable in used)]
        mode = get_mode("NUMBA").including(*checks)
        graph = pytensor.function(inputs, outputs, mode, on_unused_input="ignore").maker.fgraph
    shapes = {key: _shape(model, key[1], value) for key, value in kept.items()}
    dims = dict(model.named_vars_to_dims)
    return Density(list(graph.inputs), list(graph.outputs), list(chart.blocks.values()), shapes, dims)
