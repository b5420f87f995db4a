"""The reference is PyTensor's own value and symbolic gradient of each graph."""

import numpy as np
import pytest
from scipy import stats

from bayes_agglo.bayes.compat import plain_mode, pymc

pm = pymc()

import pytensor  # noqa: E402
import pytensor.tensor as pt  # noqa: E402

from bayes_agglo.bayes.density import model_density  # noqa: E402
from bayes_agglo.bayes.recording import GraphRecorder, Registers  # noqa: E402

POINTS = np.array([[0.3, -0.7, 0.55, 0.9, -0.2, 0.15], [-0.45, 0.8, 0.1, -0.6, 0.35, 0.7]])
MATRIX = np.arange(18.0).reshape(3, 6) - 4
GRAPHS = {
    "arithmetic": lambda x: (x - 1) * x[::-1] / (2 + x) - x**2 + (2 + x) ** x[0] + 1 / x + pt.sqr(-x),
    "exponentials": lambda x: pt.exp(x) + pt.expm1(x) * pt.log(2 + x) + pt.log1p(x) * pt.sqrt(1 + x),
    "constants": lambda x: x * pt.log(2) + pt.sqrt(3),
    "links": lambda x: pt.sigmoid(9 * x) + pt.softplus(9 * x) * pt.tanh(x) + pt.arctanh(x) + pt.log1mexp(x - 1),
    "special": lambda x: pt.gammaln(3 * x + 2.5) + pt.erf(x) * pt.erfc(2 * x) + pt.sin(x) * pt.cos(3 * x),
    "kinks": lambda x: pt.abs(x) + pt.maximum(x, 0.2) * pt.minimum(x, x[0] / 2) + pt.clip(x, -0.5, 0.5) * pt.sign(x),
    "conditions": lambda x: x * ((x > 0) & (x <= 0.55)) + x**2 * ((x < -0.5) | ~(x >= 0.7)) + x * pt.neq(x, 0.1),
    "rounding": lambda x: x * pt.floor(4 * x) + x**2 * (4 * x).astype("int64"),
    "reductions": lambda x: x.reshape((2, 3)).sum(axis=0).prod() + x.reshape((3, 2)).T.max(axis=1) * x.mean(),
    "joins": lambda x: pt.concatenate([x[:2], [1.5], pt.stack([x[3], 2.0]), pt.full(2, x[5])]) ** 2,
    "indices": lambda x: x[[0, 0, 4]] * x.reshape((2, 3))[[1, 0, 1], [2, 1, 0]],
    "look-up": lambda x: x * pt.as_tensor(MATRIX[1])[pt.floor(5 * x).astype("int64")],
    "increments": lambda x: pt.inc_subtensor(x[[1, 1, 3]], x[:3] ** 2) * pt.set_subtensor(x[2:4], pt.exp(x[0])),
    "products": lambda x: pt.dot(MATRIX, x) * (MATRIX @ x**2),
    "densities": lambda x: pm.logp(pm.Beta.dist(2 + x, 3), 0.3) + pm.logp(pm.Normal.dist(x, 1 + x), 0.1),
}


def tape_of(graph, x):
    recorder = GraphRecorder(6)
    (found,) = recorder.record([graph], {x: Registers(np.arange(6))})
    return recorder.tape(recorder.registers(found).ravel())


@pytest.mark.parametrize("name", GRAPHS)
def test_a_tape_has_the_value_and_gradient_of_its_graph(name):
    x = pt.vector(shape=(6,))
    array = GRAPHS[name](x)
    total = (array * pt.arange(1, array.size + 1)).sum()
    reference = pytensor.function([x], [array, total, pytensor.grad(total, x)], mode=plain_mode())
    of_array, of_total = tape_of(array, x), tape_of(total, x)
    for point in POINTS:
        found = of_array.values(point), *of_total.value_and_gradient(point)
        for ours, theirs in zip(found, reference(point), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_a_branch_that_is_not_taken_does_not_spoil_the_gradient():
    x = pt.vector(shape=(6,))
    value, gradient = tape_of(pt.switch(x > 0, pt.sqrt(x) * pt.log(x), 0).sum(), x).value_and_gradient(POINTS[0])
    positive = POINTS[0][POINTS[0] > 0]
    assert value == pytest.approx(np.sum(np.sqrt(positive) * np.log(positive)))
    np.testing.assert_allclose(gradient[POINTS[0] > 0], (np.log(positive) / 2 + 1) / np.sqrt(positive))
    assert not gradient[POINTS[0] < 0].any()


def test_an_impossible_parameter_has_no_probability():
    x = pt.vector(shape=(6,))
    tape = tape_of(pm.logp(pm.Normal.dist(0, x[0]), 0.1), x)
    assert np.isfinite(tape.values(POINTS[0])).all() and tape.values(POINTS[1]) == -np.inf


def density_of(model):
    """In PyMC's own coordinates, since the model lacks the package's variable `a`."""
    return model_density(model, {}, [], ["a"]).bind({}, {})


def test_an_added_mixture_stays_finite_far_from_its_components():
    with pm.Model() as model:
        pm.NormalMixture("far", [0.5, 0.5], pt.stack([pm.Flat("x"), -1.0]), 0.1, observed=10.0)
    value, gradient = density_of(model)(np.array([1.0]))
    assert (value, *gradient) == pytest.approx([np.log(0.5) + stats.norm.logpdf(10, 1, 0.1), 900])


def test_what_a_tape_cannot_hold_is_compiled_with_a_warning():
    with pm.Model() as model:
        pm.Potential("bowl", -pt.arcsinh(pm.Flat("x")))
    with pytest.warns(UserWarning, match="ArcSinh, so it is compiled"):
        density = density_of(model)
    value, gradient = density(np.array([0.75]))
    assert (value, *gradient) == pytest.approx([-np.log(2), -0.8])
    assert density.expand(np.full((2, 3, 1), 0.75))["log_prior", "bowl"] == pytest.approx(np.full((2, 3), -np.log(2)))
