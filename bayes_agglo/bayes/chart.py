"""A change of variables for a PyMC model, built up one variable at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import graph_replace

from bayes_agglo.bayes.compat import initial_point


class Chart:
    """A map from one vector of coordinates u to the model's value variables.

    Each variable may depend on its own coordinates and on the variables before it. So the Jacobian is triangular, and
    its determinant is the product of each variable's slopes by its own coordinates.

    Attributes
    ----------
    point, size
        The vector u, and the number of its entries that are in use.
    values
        For each of PyMC's value variables, which are on its transformed scales, its expression in u.
    log_jacobian
        Of that map, up to a constant.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.point, self.size = pt.vector("u"), 0
        self.values: dict[Any, Any] = {}
        self.log_jacobian: Any = pt.zeros(())
        self._start = initial_point(model)
        named = [*model.free_RVs, *model.deterministics]
        self._by_values = dict(zip(named, model.replace_rvs_by_values(named), strict=True))

    def take(self, shape: Sequence[int]) -> Any:
        """New coordinates."""
        start, self.size = self.size, self.size + int(np.prod(shape))
        return self.point[start : self.size].reshape(tuple(shape))

    def is_free(self, name: str) -> bool:
        """A user may have fixed a variable with ``pm.do``."""
        return self.model[name] in self.model.free_RVs

    def _value_variable(self, name: str) -> Any:
        return self.model.rvs_to_values[self.model[name]]

    def shape(self, name: str) -> tuple[int, ...]:
        """That of a free variable."""
        return self._start[self._value_variable(name).name].shape

    def assign(self, name: str, value: Any, log_slope: Any = 0.0) -> None:
        """Give a free variable this value. `log_slope` is that of each entry by its own coordinate."""
        variable = self._value_variable(name)
        self.values[variable] = variable.type.filter_variable(value.astype(variable.dtype))
        self.log_jacobian += pt.broadcast_to(log_slope, self.shape(name)).sum()

    def place(self, name: str, offset: Any = None) -> None:
        """Unless it is fixed or placed already, give a variable the value `offset` + u. The default is PyMC's start."""
        if self.is_free(name) and (variable := self._value_variable(name)) not in self.values:
            self.assign(name, self.take(self.shape(name)) + (self._start[variable.name] if offset is None else offset))

    def substitute(self, graphs: list[Any]) -> list[Any]:
        """Graphs of the value variables, as graphs of the coordinates."""
        return graph_replace(graphs, self.values, strict=False)

    def __getitem__(self, name: str) -> Any:
        """A named variable of the model, all of whose parents have been placed."""
        variable = self.model[name]
        return self.substitute([self._by_values.get(variable, variable)])[0]
