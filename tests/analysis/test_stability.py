"""Families over several parameters, and the errors of onsets."""

import functools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.optimize import brentq

import jkoop
from experiments._common import expecting_trouble
from experiments._families import flutter, flutter_growth, planted_sheets

from ..support import close, miss

K = np.arange(300)
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 5)] * 2, indexing="ij"), -1)
SCATTERED = np.random.default_rng(0).uniform(size=(30, 2))


def rates(value):
    """The frequencies cross, and the first mode grows where p + q² > 1."""
    p, q = value
    return np.array([0.005 * (p + q**2 - 1) + (0.5 + 0.4 * p) * 1j, -0.02 + (0.9 - 0.3 * np.sin(p + q)) * 1j])


def record(value):
    return (np.exp(np.outer(K, rates(value))) @ [1, 0.5]).real


@functools.cache
def scattered():
    with expecting_trouble():
        return jkoop.Family([jkoop.fit(record(value), delays=100, rank=4) for value in SCATTERED], SCATTERED)


def test_the_rates_are_scipys_radial_basis_and_the_errors_its_leave_one_out():
    family, value = scattered(), np.array([0.4, 0.7])
    values = np.asarray(family.values)
    exact, box = np.array([rates(one)[1] for one in values]), np.ptp(values, axis=0)

    def by_scipy(kept, at):
        return RBFInterpolator(values[kept] / box, exact[kept], kernel="cubic", degree=3)([at / box])[0]

    assert miss(family.at(value).eigenvalues, [by_scipy(np.arange(30), value)]) < 1e-8
    left_out = [by_scipy(np.arange(30) != n, values[n]) for n in range(30)]
    close(family.errors[:, 2], np.abs(left_out - exact), 1e-4)
    close(family.at([0.4, 0.7]).forecast(record(value)[:100], 100), record(value)[100:200], 0.01)


def test_a_nested_batch_on_a_grid_and_the_gradient_in_the_parameters():
    fit = functools.partial(jkoop.fit, delays=30, rank=4, estimator=jkoop.Regression())
    family = jkoop.Family(jax.jit(jax.vmap(jax.vmap(fit)))(np.apply_along_axis(record, 2, GRID)), GRID)
    close(family.values, GRID.reshape(-1, 2), 0)
    slope = jax.jit(jax.grad(lambda value: family.at(value).largest_growth_rate))
    close(
        [slope(np.array(value)) for value in ([0.3, 0.6], [0.5, 0.5])], [[0.005, 0.006], [0.005, 0.005]], 1e-5
    )


@pytest.mark.parametrize("is_scattered", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_noisy_sheets_that_cross(seed, is_scattered):
    values, ys, planted, _ = planted_sheets(seed, is_scattered)
    with expecting_trouble():
        family = jkoop.Family(
            [jkoop.fit(y, delays=120, rank=2 * len(planted(values[0]))) for y in ys], values
        )
        for value in ([0.3, 100], [0.55, 220], [0.8, 60]):
            assert miss(family.at(value).eigenvalues, planted(value)) < 5e-3


def test_a_wrong_link_at_a_crossing_is_not_carried_over_a_region():
    values, ys, planted, _ = planted_sheets(32, False)
    with expecting_trouble():
        family = jkoop.Family([jkoop.fit(y, delays=120, rank=8) for y in ys], values)
        assert all(miss(family.at([0.9, q]).eigenvalues, planted([0.9, q])) < 2e-3 for q in (50, 150, 250))


def test_the_boundary_is_tabled_drawn_and_saved(tmp_path):
    jkoop.save(tmp_path / "family", scattered())
    family = jkoop.load(tmp_path / "family")
    pd.testing.assert_frame_equal(family.table(), scattered().table())
    assert "values_1" in repr(family) and len(onsets := family.onsets()) > 5
    close(onsets["value_0"] + onsets["value_1"] ** 2, 1, 1e-6)
    (onset,) = family.onsets(([0.2, 0.5], [0.9, 0.5])).itertuples()
    assert abs(onset.value_0 - 0.75) < 1e-6 and (onset.unstable, onset.error_1) == ("above", 0)
    p, q = jkoop.plot.stability(family).collections[-1].get_paths()[0].vertices.T
    close(p + q**2, 1, 1e-3)
    with pytest.raises(ValueError, match="plot.stability"):
        jkoop.plot.branches(family)
    plt.close("all")


def test_a_value_must_suit_the_family():
    with pytest.raises(ValueError, match="each of the 2 parameters"):
        scattered().at(0.5)
    with pytest.warns(jkoop.JkoopWarning, match="outside the members' range"):
        assert not scattered().at([0.5, 1.2]).trusted.any()


def test_an_onset_beside_a_coalescence_is_within_its_error():
    values, truth = [10, 20, 30, 40, 50, 55, 58, 62, 66], brentq(flutter_growth, 50, 62)
    family = jkoop.Family([jkoop.fit(flutter(q, q), 0.02, delays=100, rank=4) for q in values], values)
    (onset,) = family.onsets().itertuples()
    assert abs(truth - 59.14) < 0.005 and abs(onset.value - truth) < onset.error < 0.03
    close(family.at(60.5).largest_growth_rate, flutter_growth(60.5), 0.02)
    close(jkoop.plot.stability(family).lines[1].get_ydata()[-1], flutter_growth(66), 0.01)
    plt.close("all")
