"""Under each transformation, each public name gives the right answer, or an error whose remedy works."""

import functools
import inspect

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jkoop
from experiments.contract import DERIVATIVES, ROWS, SHAPES, TRANSFORMATIONS, layer

from ..support import noise

pytestmark = pytest.mark.filterwarnings("ignore::jkoop.JkoopWarning")
MODULES = ("baselines", "losses", "plot", "systems", "theory")
WITH_METHODS = (
    "Model",
    "Filters",
    "Grid",
    "Run",
    "Backtest",
    "Track",
    "Comparison",
    "Dynamics",
    "Moments",
    "Family",
    "FilterBank",
    "Stream",
)
POINTS = np.array([0.0, 1e-3])


def test_every_public_name_has_one_row():
    public = set(jkoop.__all__) - set(MODULES)
    public |= {f"{module}.{name}" for module in MODULES for name in getattr(jkoop, module).__all__}
    for owner in WITH_METHODS:
        found = inspect.getmembers(
            getattr(jkoop, owner), lambda one: callable(one) or isinstance(one, property)
        )
        public |= {f"{owner}.{name}" for name, _ in found if not name.startswith("_") and name != "of"}
    assert sorted(name for row in ROWS.values() for name in row.names) == sorted(public)


def test_each_remedy_is_a_row_that_passes_where_the_first_refuses():
    for row in ROWS.values():
        assert not row.remedy or not set(ROWS[row.remedy].refused) & set(row.refused)


@pytest.mark.parametrize("name", jkoop.plot.__all__)
def test_every_plot_refuses_as_its_row_does(name):
    with pytest.raises(ValueError, match=ROWS["plots"].message):
        jax.eval_shape(lambda a: getattr(jkoop.plot, name)(layer(a)), 0.0)


def weighted_sums(function):
    """One number for each array of the results, so that a wrong entry shows in it."""

    def sums(a):
        leaves = jax.tree.leaves(function(a))
        return [((leaf * noise(np.shape(leaf), complex_=True)).real).sum() for leaf in leaves]

    return sums


def with_derivative(function, weights):
    """The weighted total's slope, and the function's values."""

    def total(a):
        parts = function(a)
        return sum(weight * part for weight, part in zip(weights, parts, strict=False)), parts

    return jax.grad(total, has_aux=True)


@functools.cache
def plain(label, a):
    return np.array(weighted_sums(ROWS[label].calls[0])(a))


def differences(label):
    """Each result's slope, and a weight with which each counts alike in their total."""
    row = ROWS[label]
    # `trusted` turns false once a layer's modes move, and no flag has a derivative.
    smooth = np.array([jnp.issubdtype(x.dtype, jnp.inexact) for x in jax.tree.leaves(row.calls[0](0.0))])
    slopes = smooth * (plain(label, row.step) - plain(label, -row.step)) / (2 * row.step)
    assert slopes.any()
    return slopes, smooth / np.maximum(np.abs(slopes), 1e-2)


def allowing(name):
    return [label for label, row in ROWS.items() if name not in row.refused]


def test_rows_refuse_whole_groups_so_that_composed_transformations_cover_the_table():
    assert {row.refused for row in ROWS.values()} == {(), SHAPES, DERIVATIVES, TRANSFORMATIONS}


@pytest.mark.parametrize("label", allowing("jit"))
def test_jit_of_vmap_and_of_grad_where_that_is_allowed(label):
    function = weighted_sums(ROWS[label].calls[0])
    if label in allowing("jit(grad)"):
        slopes, weights = differences(label)
        slope, values = jax.jit(jax.vmap(with_derivative(function, weights)))(POINTS)
        assert abs(slope[0] - weights @ slopes) < 1e-4 * len(weights) ** 0.5
    else:
        values = jax.jit(jax.vmap(function))(POINTS)
    np.testing.assert_allclose(np.array(values).T, [plain(label, a) for a in POINTS], 1e-6, 1e-9)


@pytest.mark.parametrize("label", allowing("grad"))
def test_plain_derivatives(label):
    """Reverse mode is forward mode transposed, so it is run here only where the test above cannot."""
    function, (slopes, weights) = weighted_sums(ROWS[label].calls[0]), differences(label)
    values, slope = map(np.array, jax.jvp(function, (POINTS[0],), (np.float64(1),)))
    np.testing.assert_allclose(values, plain(label, 0.0), 1e-6, 1e-9)
    np.testing.assert_allclose(slope, slopes, 1e-4, 1e-6)
    if label not in allowing("jit(grad)"):
        slope = with_derivative(function, weights)(POINTS[0])[0]
        assert abs(slope - weights @ slopes) < 1e-4 * len(weights) ** 0.5


@pytest.mark.parametrize(("label", "name"), [(label, name) for label in ROWS for name in ROWS[label].refused])
def test_refusals(label, name):
    row = ROWS[label]
    transformed = {
        "jit": lambda function: jax.jit(function)(POINTS[1]),
        "vmap": lambda function: jax.vmap(function)(POINTS),
        "jvp": lambda function: jax.jvp(function, (POINTS[0],), (np.float64(1),)),
        "grad": lambda function: with_derivative(function, [1.0])(POINTS[0]),
        "jit(grad)": lambda function: jax.jit(with_derivative(function, [1.0]))(POINTS[0]),
    }[name]
    for call in row.calls:
        with pytest.raises((TypeError, ValueError), match=row.message):
            transformed(weighted_sums(call))
        if name == row.refused[0] and row.remedy is None:
            call(0.0)
    plt.close("all")
