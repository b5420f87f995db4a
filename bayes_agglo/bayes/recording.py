"""Recording a PyTensor graph as a tape, for given data.

The graph is walked in order. What depends on the data alone is computed by PyTensor at once. Every other array is
held as the `Registers` of its entries, so indexing and reshaping only rearrange register numbers, and cost the
sampler nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import CAReduce, Elemwise

from bayes_agglo.bayes.tape import Operation, Recorder
from bayes_agglo.support.arrays import Array

# PyTensor's operations, by the names of their classes
_REARRANGING = ("DimShuffle", "Reshape", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Split", "Alloc")
_UNCHANGING = ("ViewOp", "SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "DeepCopyOp")
_ADDING = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")  # linear in all their arrays together
_BILINEAR = ("Dot",)  # linear in one array, where the other is known


class UnrecordableError(Exception):
    """The graph has an operation that a tape cannot hold."""


@dataclass(frozen=True, eq=False)
class Registers:
    """An array that depends on the point. `numbers` has its shape, and gives each entry's register."""

    numbers: Array


def _scalar_rules(recorder: Recorder) -> dict[str, Callable[..., int]]:
    """Each of PyTensor's scalar operations, by its class's name, as a function from registers to a register."""
    zero, one, constant = recorder.zero, recorder.one, recorder.constant

    def recorded(operation: Operation) -> Callable[..., int]:
        return lambda x, y=zero: recorder.step(operation, x, y)

    add, sub = recorded(Operation.ADD), recorded(Operation.SUBTRACT)
    mul, div = recorded(Operation.MULTIPLY), recorded(Operation.DIVIDE)
    maximum, minimum = recorded(Operation.MAXIMUM), recorded(Operation.MINIMUM)
    less, equal = recorded(Operation.LESS), recorded(Operation.EQUAL)
    exp, log = recorded(Operation.EXP), recorded(Operation.LOG)
    expm1, log1p = recorded(Operation.EXPM1), recorded(Operation.LOG1P)
    only_if, erfc = recorded(Operation.ONLY_IF), recorded(Operation.ERFC)

    def absolute(x: int) -> int:
        return maximum(x, sub(zero, x))

    def softplus(x: int) -> int:
        top = maximum(x, zero)
        return add(top, log1p(exp(sub(minimum(zero, x), top))))

    return {
        "Add": lambda *terms: reduce(add, terms),
        "Mul": lambda *factors: reduce(mul, factors),
        "Sub": sub,
        "TrueDiv": div,
        "Neg": lambda x: sub(zero, x),
        "Reciprocal": lambda x: div(one, x),
        "Sqr": lambda x: mul(x, x),
        "Sqrt": recorded(Operation.SQRT),
        "Pow": recorded(Operation.POWER),
        "Exp": exp,
        "Log": log,
        "Expm1": expm1,
        "Log1p": log1p,
        "Log1mexp": lambda x: log(sub(zero, expm1(x))),
        "Sigmoid": lambda x: div(one, add(one, exp(minimum(sub(zero, x), constant(700))))),
        "Softplus": softplus,
        "Tanh": recorded(Operation.TANH),
        "ArcTanh": lambda x: mul(constant(0.5), sub(log1p(x), log1p(sub(zero, x)))),
        "Sin": recorded(Operation.SIN),
        "Cos": lambda x: recorded(Operation.SIN)(add(x, constant(np.pi / 2))),
        "Erfc": erfc,
        "Erf": lambda x: sub(one, erfc(x)),
        "GammaLn": recorded(Operation.LOG_GAMMA),
        "Floor": recorded(Operation.FLOOR),
        "Abs": absolute,
        "Sign": lambda x: sub(less(zero, x), less(x, zero)),
        "Maximum": maximum,
        "Minimum": minimum,
        "Clip": lambda x, low, high: minimum(maximum(x, low), high),
        "LT": less,
        "GT": lambda x, y: less(y, x),
        "LE": lambda x, y: add(less(x, y), equal(x, y)),
        "GE": lambda x, y: add(less(y, x), equal(x, y)),
        "EQ": equal,
        "NEQ": lambda x, y: sub(one, equal(x, y)),
        "IsNan": lambda x: sub(one, equal(x, x)),
        "IsInf": lambda x: equal(absolute(x), constant(np.inf)),
        "AND": mul,
        "OR": maximum,
        "Invert": lambda x: sub(one, x),
        "Switch": lambda holds, x, y: (
            x if holds == one else y if holds == zero else add(only_if(x, holds), only_if(y, equal(holds, zero)))
        ),
        "Identity": lambda x: x,
        "Second": lambda _, y: y,
        "Cast": lambda x: x,
        # A cast to integers rounds towards zero.
        "Truncate": lambda x: mul(sub(less(zero, x), less(x, zero)), recorded(Operation.FLOOR)(absolute(x))),
    }


def _performed(node: Any, inputs: Sequence[Any]) -> list[Any]:
    """A node's outputs, computed by PyTensor in NumPy."""
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    if isinstance(node.op, Elemwise) and node.outputs[0].dtype.startswith("float"):
        inputs = [np.asarray(x, dtype=float) for x in inputs]  # NumPy takes the log of an 8-bit 2 in half precision
    with np.errstate(all="ignore"):
        node.op.perform(node, list(inputs), cells)
    return [value for (value,) in cells]


class GraphRecorder(Recorder):
    """A `Recorder` that takes whole graphs."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._rules = _scalar_rules(self)

    def registers(self, value: Any) -> Array:
        """Those of an array's entries, also if it is known."""
        return value.numbers if isinstance(value, Registers) else self._each(self.constant, value)

    def record(self, graphs: Sequence[Any], given: Mapping[Any, Any]) -> list[Any]:
        """The values of `graphs`, each an array or `Registers`, where their inputs have the `given` values."""
        values = dict(given)

        def value_of(variable: Any) -> Any:
            if variable in values:
                return values[variable]
            if isinstance(variable, Constant):
                return variable.data
            if isinstance(variable, SharedVariable) and isinstance(variable.type, TensorType):
                return variable.get_value()
            raise UnrecordableError(str(variable))

        for node in toposort(graphs, blockers=given):
            values.update(zip(node.outputs, self._outputs(node, list(map(value_of, node.inputs))), strict=True))
        return list(map(value_of, graphs))

    def _outputs(self, node: Any, inputs: list[Any]) -> list[Any]:
        op, name = node.op, type(getattr(node.op, "core_op", node.op)).__name__
        unknown = [k for k, value in enumerate(inputs) if isinstance(value, Registers)]
        if isinstance(op, OpFromGraph):
            return self.record(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
        if isinstance(op, CheckParameterValue):  # as in PyMC, impossible parameters have no probability
            value, *conditions = map(self.registers, inputs)
            holds = reduce(self._rules["AND"], map(int, conditions))
            return [Registers(self._each(self._rules["Switch"], holds, value, self.constant(-np.inf)))]
        if not unknown:
            return _performed(node, inputs)
        if name in _UNCHANGING or isinstance(op, CheckAndRaise):
            return inputs[:1]
        if name in ("Shape", "Shape_i"):
            return _performed(node, [inputs[0].numbers])
        return [Registers(np.asarray(numbers, dtype=int)) for numbers in self._numbers(node, name, inputs, unknown)]

    def _numbers(self, node: Any, name: str, inputs: list[Any], unknown: list[int]) -> list[Any]:
        """The registers of a node's outputs, where the inputs at the places `unknown` depend on the point."""
        if isinstance(node.op, Elemwise):
            return [self._each(self._rule(node), *map(self.registers, inputs))]
        if isinstance(node.op, CAReduce) and inputs[0].numbers.size:
            return [self._reduced(self._rule(node), inputs[0].numbers, node.op.axis)]
        if name == "MakeVector":
            return [list(map(self.registers, inputs))]
        if name == "Join" and node.outputs[0].dtype == "float64":  # PyTensor 2 has the axis as a first input
            return _performed(node, [self.registers(x) if np.ndim(self.registers(x)) else x for x in inputs])
        if name in _REARRANGING and unknown == [0] and (name != "Alloc" or node.outputs[0].dtype == "float64"):
            return _performed(node, [inputs[0].numbers, *inputs[1:]])
        if name.startswith("AdvancedSubtensor") and unknown == [1] and np.ndim(inputs[0]) == 1:
            return [self._looked_up(*inputs)]
        if (name in _ADDING and max(unknown) < 2) or (name in _BILINEAR and len(unknown) == 1):
            return [self._linear(node, inputs, unknown)]
        raise UnrecordableError(str(node.op))

    def _rule(self, node: Any) -> Callable[..., int]:
        name, dtype = type(node.op.scalar_op).__name__.removeprefix("Scalar"), node.outputs[0].dtype
        if name == "Cast" and dtype != "float64":
            name = "Truncate" if dtype.startswith("int") else f"a cast to {dtype}"
        if name not in self._rules or (name in ("AND", "OR", "Invert") and dtype != "bool"):
            raise UnrecordableError(name)
        return self._rules[name]

    @staticmethod
    def _each(rule: Callable[..., int], *arrays: Any) -> Array:
        return np.asarray(np.frompyfunc(rule, len(arrays), 1)(*arrays), dtype=int)

    def _reduced(self, rule: Callable[..., int], numbers: Array, axes: Sequence[int] | None) -> Array:
        """By halves, so that the processor can work on many steps at once."""
        axes = range(numbers.ndim) if axes is None else axes
        kept = np.moveaxis(numbers, list(axes), range(len(axes)))
        kept = kept.reshape(-1, *kept.shape[len(axes) :])
        while (half := len(kept) // 2) > 0:
            kept = np.concatenate([self._each(rule, kept[:half], kept[half : 2 * half]), kept[2 * half :]])
        return kept[0]

    def _looked_up(self, table: Array, index: Registers) -> Array:
        start, size, add = self.constant(self.add_table(table)), self.constant(table.size), self._rules["Add"]

        def entry(place: int) -> int:
            from_end = self.step(Operation.ONLY_IF, size, self.step(Operation.LESS, place, self.zero))
            return self.step(Operation.TAKE, add(place, from_end, start), self.zero)

        return self._each(entry, index.numbers)

    def _linear(self, node: Any, inputs: list[Any], unknown: list[int]) -> Array:
        """f(x) = f(0) + Σ x_j (f(e_j) − f(0)), where e_j is 1 at entry j and 0 elsewhere."""
        probe = [np.zeros(x.numbers.shape) if isinstance(x, Registers) else x for x in inputs]
        at_zero = np.array(_performed(node, probe)[0])
        numbers = self.registers(at_zero)
        for k in unknown:
            for entry, register in np.ndenumerate(inputs[k].numbers):
                probe[k][entry] = 1
                weights = _performed(node, probe)[0] - at_zero
                probe[k][entry] = 0
                for at in map(tuple, np.argwhere(weights)):
                    term = self.step(Operation.MULTIPLY, int(register), self.constant(weights[at]))
                    numbers[at] = self.step(Operation.ADD, int(numbers[at]), term)
        return numbers
