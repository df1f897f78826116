"""Under each transformation, each public name gives the right answer, or an error whose remedy works."""

import functools
import inspect

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jkoop
from experiments.contract import ROWS, TRANSFORMATIONS, layer

from ..support import close, noise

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


def transformed(name, function, weights):
    def total(a):
        return sum(weight * part for weight, part in zip(weights, function(a), strict=False))

    return {
        "jit": lambda: jax.jit(function)(POINTS[1]),
        "vmap": lambda: jax.vmap(function)(POINTS),
        "jvp": lambda: jax.jvp(function, (POINTS[0],), (np.float64(1),)),
        "grad": lambda: jax.value_and_grad(total)(POINTS[0]),
        "jit(grad)": lambda: jax.jit(jax.value_and_grad(total))(POINTS[0]),
    }[name]()


@functools.cache
def plain(label, a):
    return np.array(weighted_sums(ROWS[label].calls[0])(a))


@pytest.mark.parametrize(("label", "name"), [(label, name) for label in ROWS for name in TRANSFORMATIONS])
def test_the_contract(label, name):
    row = ROWS[label]
    if name in row.refused:
        for call in row.calls:
            with pytest.raises((TypeError, ValueError), match=row.message):
                transformed(name, weighted_sums(call), [1.0])
            if name == row.refused[0] and row.remedy is None:
                call(0.0)
        plt.close("all")
        return
    function, values = weighted_sums(row.calls[0]), plain(label, 0.0)
    if name in ("jit", "vmap"):
        wanted = np.stack([values, plain(label, POINTS[1])], 1)
        found = np.array(transformed(name, function, None))
        np.testing.assert_allclose(found, wanted if name == "vmap" else wanted[:, 1], 1e-6, 1e-9)
        return
    # `trusted` turns false once a layer's modes move, and no flag has a derivative.
    smooth = np.array([jnp.issubdtype(x.dtype, jnp.inexact) for x in jax.tree.leaves(row.calls[0](0.0))])
    slopes = smooth * (plain(label, row.step) - plain(label, -row.step)) / (2 * row.step)
    # Each result counts alike in the sum whose gradient is taken.
    weights = smooth / np.maximum(np.abs(slopes), 1e-2)
    value, slope = map(np.array, transformed(name, function, weights))
    if name == "jvp":
        np.testing.assert_allclose(value, values, 1e-6, 1e-9)
        np.testing.assert_allclose(slope, slopes, 1e-4, 1e-6)
    else:
        close(value, weights @ values, 1e-6)
        assert abs(slope - weights @ slopes) < 1e-4 * len(weights) ** 0.5 and slopes.any()
