"""Compiling each structure of model once.

PyTensor's rewrites and Numba's compiler take far longer than sampling does. The rewritten graph is therefore kept in
the process, and on disk in PyTensor's own cache folder, where PyTensor also keeps Numba's machine code for it.
"""

from __future__ import annotations

import ast
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path

import pytensor
from pytensor.graph.traversal import applys_between
from pytensor.tensor.type_other import NoneConst

from bayes_agglo.bayes.density import Density
from bayes_agglo.errors import InputError
from bayes_agglo.io.atomic import atomic_path

_PACKAGE = Path(__file__).parents[1]
_SOURCES = (  # all that the graph is built from
    *(f"bayes/{name}.py" for name in ("density", "geometry", "graph", "guesses", "priors", "quantities", "stated")),
    "curves/*.py",
    "estimation/joint/step_likelihood.py",
)
_GRAPH_DEPTH = 20_000  # pickling a graph recurses along its longest path
_densities: dict[str, Density] = {}


def _file(structure: str) -> Path:
    digest = sha256(repr([structure, *map(version, ("pymc", "pytensor", "numpy"))]).encode())
    for pattern in _SOURCES:
        for source in sorted(_PACKAGE.glob(pattern)):
            digest.update(ast.dump(ast.parse(source.read_bytes())).encode())
    return Path(pytensor.config.compiledir, "bayes_agglo", f"{digest.hexdigest()[:32]}.pickle")


@contextmanager
def _deep_recursion() -> Iterator[None]:
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _GRAPH_DEPTH))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def _loaded(content: bytes) -> Density:
    """PyTensor's Numba code knows its constant None by identity, which pickling does not keep."""
    density = pickle.loads(content)
    for node in applys_between(density.inputs, density.outputs):
        node.inputs = [NoneConst if x.type == NoneConst.type else x for x in node.inputs]
    return density


def cached_density(structure: str, make: Callable[[], Density]) -> Density:
    """The density of the package's own model with this `structure`. A cache that is damaged or read-only costs time."""
    if structure not in _densities:
        path = _file(structure)
        with _deep_recursion():
            try:
                _densities[structure] = _loaded(path.read_bytes())
            except (OSError, EOFError, pickle.UnpicklingError):
                # Numba's cache knows a graph by the order of its nodes, so compile the copy that later runs will load.
                content = pickle.dumps(make())
                _densities[structure] = _loaded(content)
                with suppress(OSError, InputError), atomic_path(path) as staged:
                    staged.write_bytes(content)
    return _densities[structure]
