"""A function as a list of scalar operations, a *tape*, and the loop that gives its value and gradient.

PyTensor takes two minutes to compile the hierarchical model, for every change to its structure, and JAX half a
minute. A tape is recorded in a second, and one small compiled loop runs them all. Nothing here knows the model.

Register i of a tape holds r_i = f_i(r_left(i), r_right(i)), where both operands come before it. The gradient is by
reverse-mode differentiation (Griewank and Walther, *Evaluating Derivatives*, 2008, chapter 3): with g_i the
derivative of the result by r_i, each register from the last to the first adds g_i ∂f_i/∂r_j to g_j of its operands.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import IntEnum, auto

import numpy as np
from numba import njit

from bayes_agglo.support.arrays import Array


class Operation(IntEnum):
    """The f_i. Those of one operand ignore the right one."""

    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    POWER = auto()
    MAXIMUM = auto()
    MINIMUM = auto()
    LESS = auto()
    EQUAL = auto()
    ONLY_IF = auto()  # x if y is true, else 0, even if x is not finite
    TAKE = auto()  # entry x of the tape's table
    SQRT = auto()
    EXP = auto()
    LOG = auto()
    EXPM1 = auto()
    LOG1P = auto()
    TANH = auto()
    SIN = auto()
    ERFC = auto()
    LOG_GAMMA = auto()
    FLOOR = auto()


# Numba leaves out the checks for division by zero, lets the chains run side by side, and keeps the result on disk.
_compiled = njit(error_model="numpy", nogil=True, cache=True)


@_compiled
def _value(operation: int, x: float, y: float) -> float:
    """f(x, y), for the operations that have no loop of their own."""
    if operation == Operation.EXP:
        return math.exp(x)
    if operation == Operation.LOG:
        return math.log(x)
    if operation == Operation.EXPM1:
        return math.expm1(x)
    if operation == Operation.LOG1P:
        return math.log1p(x)
    if operation == Operation.POWER:
        return x**y
    if operation == Operation.LESS:
        return 1.0 if x < y else 0.0
    if operation == Operation.EQUAL:
        return 1.0 if x == y else 0.0
    if operation == Operation.ONLY_IF:
        return x if y else 0.0
    if operation == Operation.TANH:
        return math.tanh(x)
    if operation == Operation.SIN:
        return math.sin(x)
    if operation == Operation.ERFC:
        return math.erfc(x)
    if operation == Operation.LOG_GAMMA:
        return math.lgamma(x)
    return np.floor(x)


@_compiled
def _slopes(operation: int, x: float, y: float, f: float) -> tuple[float, float]:
    """∂f/∂x and ∂f/∂y of the same operations, whose value is `f`."""
    if operation == Operation.EXP:
        return f, 0.0
    if operation == Operation.LOG:
        return 1 / x, 0.0
    if operation == Operation.EXPM1:
        return f + 1, 0.0
    if operation == Operation.LOG1P:
        return 1 / (1 + x), 0.0
    if operation == Operation.POWER:
        return y * x ** (y - 1), f * math.log(x) if x > 0 else 0.0
    if operation == Operation.ONLY_IF:
        return 1.0 if y else 0.0, 0.0
    if operation == Operation.TANH:
        return 1 - f * f, 0.0
    if operation == Operation.SIN:
        return math.cos(x), 0.0
    if operation == Operation.ERFC:
        return -2 / math.sqrt(math.pi) * math.exp(-x * x), 0.0
    if operation == Operation.LOG_GAMMA:  # Numba has no digamma function. This difference is right to 8 digits.
        return (math.lgamma(1.00001 * x) - math.lgamma(0.99999 * x)) / (0.00002 * x), 0.0
    return 0.0, 0.0  # comparisons, `FLOOR` and `TAKE` are flat


@_compiled
def _forward(runs: Array, left: Array, right: Array, table: Array, r: Array) -> None:
    """Fill the registers `r`, whose first ones hold the point and the constants."""
    for run in range(len(runs)):
        operation, steps = np.int64(runs[run, 0]), range(runs[run, 1], runs[run, 2])
        if operation == Operation.ADD:
            for i in steps:
                r[i] = r[left[i]] + r[right[i]]
        elif operation == Operation.SUBTRACT:
            for i in steps:
                r[i] = r[left[i]] - r[right[i]]
        elif operation == Operation.MULTIPLY:
            for i in steps:
                r[i] = r[left[i]] * r[right[i]]
        elif operation == Operation.DIVIDE:
            for i in steps:
                r[i] = r[left[i]] / r[right[i]]
        elif operation == Operation.SQRT:
            for i in steps:
                r[i] = math.sqrt(r[left[i]])
        elif operation == Operation.MAXIMUM:
            for i in steps:
                r[i] = r[right[i]] if r[right[i]] > r[left[i]] else r[left[i]]
        elif operation == Operation.MINIMUM:
            for i in steps:
                r[i] = r[right[i]] if r[right[i]] < r[left[i]] else r[left[i]]
        elif operation == Operation.TAKE:
            for i in steps:
                r[i] = table[int(r[left[i]])] if 0 <= r[left[i]] < table.size else np.nan
        else:
            for i in steps:
                r[i] = _value(operation, r[left[i]], r[right[i]])


@_compiled
def _backward(runs: Array, left: Array, right: Array, r: Array, g: Array) -> None:
    """Pass the derivatives `g` from the last register to the first. No step of a run needs another of that run.

    A step with g = 0 is skipped: in a branch that was not taken, its slopes may not be finite.
    """
    for run in range(len(runs) - 1, -1, -1):
        operation, steps = np.int64(runs[run, 0]), range(runs[run, 1], runs[run, 2])
        left_varies, right_varies = runs[run, 3], runs[run, 4]  # a constant needs no derivative
        if operation == Operation.ADD or operation == Operation.SUBTRACT:
            sign = 1.0 if operation == Operation.ADD else -1.0
            for i in steps:
                passed = g[i]
                if left_varies:
                    g[left[i]] += passed
                if right_varies:
                    g[right[i]] += sign * passed
        elif operation == Operation.MULTIPLY:
            for i in steps:
                passed = g[i]
                if passed != 0:
                    if left_varies:
                        g[left[i]] += passed * r[right[i]]
                    if right_varies:
                        g[right[i]] += passed * r[left[i]]
        elif operation == Operation.DIVIDE:
            for i in steps:
                if g[i] != 0:
                    passed = g[i] / r[right[i]]
                    g[left[i]] += passed
                    g[right[i]] -= passed * r[i]
        elif operation == Operation.SQRT:
            for i in steps:
                if g[i] != 0:
                    g[left[i]] += 0.5 * g[i] / r[i]
        elif operation == Operation.MAXIMUM or operation == Operation.MINIMUM:
            for i in steps:
                if r[i] == r[left[i]]:
                    g[left[i]] += g[i]
                else:
                    g[right[i]] += g[i]
        else:
            for i in steps:
                passed = g[i]
                if passed != 0:
                    by_left, by_right = _slopes(operation, r[left[i]], r[right[i]], r[i])
                    g[left[i]] += passed * by_left
                    if right_varies:
                        g[right[i]] += passed * by_right


@dataclass(frozen=True, eq=False)
class Tape:
    """A function of a *point*, which is a vector. The registers are the point, the constants and then the steps.

    Attributes
    ----------
    start
        By register: the constants, and 0 elsewhere.
    left, right
        By register: those of a step's operands.
    runs
        Of the shape (run, 5): an operation, the first and one past the last of the registers that it fills, and
        whether its left and its right operands depend on the point.
    table
        What `Operation.TAKE` reads.
    outputs
        The registers that hold the function's values.
    """

    start: Array
    left: Array
    right: Array
    runs: Array
    table: Array
    outputs: Array
    # Memory for r and g that no chain is using. Fresh memory would cost more than the steps.
    _spare: list[tuple[Array, Array]] = field(default_factory=list)

    def _filled(self, point: Array) -> tuple[Array, Array]:
        """The registers at this point, and room for their derivatives. The caller returns both to `_spare`."""
        try:
            registers, derivatives = self._spare.pop()
        except IndexError:
            registers, derivatives = self.start.copy(), np.empty_like(self.start)
        registers[: point.size] = point
        _forward(self.runs, self.left, self.right, self.table, registers)
        return registers, derivatives

    def values(self, point: Array) -> Array:
        registers, _ = memory = self._filled(point)
        found = registers[self.outputs]
        self._spare.append(memory)
        return found

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        """Of the first output."""
        registers, derivatives = memory = self._filled(point)
        derivatives.fill(0)
        derivatives[self.outputs[0]] = 1
        _backward(self.runs, self.left, self.right, registers, derivatives)
        found = float(registers[self.outputs[0]]), derivatives[: point.size].copy()
        self._spare.append(memory)
        return found


class Recorder:
    """Writes a tape for points of this `size`, whose entries are the first registers.

    A step is written only once, and not at all where a constant operand settles its result.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._steps: dict[tuple[int, int, int], int] = {}  # each step's register
        self._registers: dict[float, int] = {}  # of the constants
        self._constants: dict[int, float] = {}  # by register
        self._table: list[float] = []
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def _next(self) -> int:
        return self.size + len(self._steps) + len(self._constants)

    def constant(self, value: float) -> int:
        """The register that holds this value."""
        value = float(value)
        if value not in self._registers:
            self._registers[value] = register = self._next()
            self._constants[register] = value
        return self._registers[value]

    def add_table(self, values: Array) -> int:
        """Append `values` to the table, and return the place of the first."""
        self._table += values.tolist()
        return len(self._table) - values.size

    def step(self, operation: Operation, x: int, y: int) -> int:
        """The register that holds f(x, y), for the registers x and y."""
        if operation == Operation.ADD and self.zero in (x, y):
            return y if x == self.zero else x
        if operation == Operation.MULTIPLY and self.zero in (x, y):
            return self.zero
        if operation == Operation.MULTIPLY and self.one in (x, y):
            return y if x == self.one else x
        if operation == Operation.SUBTRACT and y == self.zero:
            return x
        if operation == Operation.DIVIDE and y == self.one:
            return x
        if operation == Operation.ONLY_IF and y in self._constants:
            return self.zero if y == self.zero else x
        if operation == Operation.POWER and self._constants.get(y) == 2:
            return self.step(Operation.MULTIPLY, x, x)
        return self._steps.setdefault((operation, x, y), self._next())

    def tape(self, outputs: Array) -> Tape:
        """The tape of just those steps that these registers need, sorted into long runs of one operation."""
        needed, depth, steps = set(outputs.tolist()), [0] * self._next(), []
        for (_, x, y), register in reversed(self._steps.items()):
            if register in needed:
                needed.update((x, y))
        for (operation, x, y), register in self._steps.items():
            if register in needed:
                depth[register] = 1 + max(depth[x], depth[y])
                kind = depth[register], operation, x not in self._constants, y not in self._constants
                steps.append((*kind, register, x, y))
        rows = np.array(sorted(steps), dtype=int).reshape(-1, 7)
        kinds = rows[:, :4]  # a step's depth, its operation, and whether each operand varies
        registers, left, right = rows[:, 4:].T

        constants = {register: value for register, value in self._constants.items() if register in needed}
        first, renumbered = self.size + len(constants), np.zeros(self._next(), dtype=np.uint32)
        renumbered[[*range(self.size), *constants, *registers]] = np.arange(first + len(steps))
        starts = np.flatnonzero(np.diff(kinds, axis=0, prepend=0).any(axis=1))
        ends = np.append(starts, len(steps))[1:]
        runs = np.column_stack([kinds[starts, 1], first + starts, first + ends, kinds[starts, 2:]])
        return Tape(
            start=np.pad(np.array([*constants.values()]), (self.size, len(steps))),
            left=np.pad(renumbered[left], (first, 0)),
            right=np.pad(renumbered[right], (first, 0)),
            runs=runs.astype(np.uint64),  # unsigned indices spare Numba a check for negative ones
            table=np.array(self._table),
            outputs=renumbered[outputs],
        )
