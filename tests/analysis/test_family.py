"""Families against planted branches."""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import jkoop
from experiments._common import expecting_trouble
from experiments._families import (
    CROSSING,
    VAN_DER_POL,
    crossing,
    crossing_rates,
    links,
    noisy,
    planted_family,
    van_der_pol,
)

from ..support import close, miss, rms

K = np.arange(300)
VALUES = np.array([0.0, 0.1, 0.3, 0.45, 0.6, 0.8, 1.0])


def signal(rates, weights=1):
    return (
        np.exp(np.outer(K, rates)) @ (weights * np.ones(len(rates)) if np.ndim(weights) < 2 else weights)
    ).real


def family_of(rates, values=VALUES, weights=1, **settings):
    """Clean records, each fitted at its own rank."""
    ranks = [sum(1 + bool(np.imag(rate)) for rate in rates(p)) for p in values]
    ys = [signal(rates(p), weights) for p in values]
    models = [jkoop.fit(y, delays=60, rank=rank, **settings) for y, rank in zip(ys, ranks, strict=True)]
    return jkoop.Family(models, values)


def two(p):
    return [-0.004 + 0.005 * p**2 + (0.5 + 0.4 * p) * 1j, -0.01 + (0.9 - 0.35 * p) * 1j]


@functools.cache
def crossed():
    return family_of(two)


@pytest.mark.parametrize("seed", range(3))
def test_noisy_crossing_modes_in_any_order_give_their_rates_and_onset(seed):
    values = np.random.default_rng(seed).permutation(np.linspace(0, 1, 9))
    ys = noisy([crossing(p) for p in values], 0.005, seed)
    family = jkoop.Family([jkoop.fit(y, **CROSSING) for y in ys], values)
    close(family.values, np.sort(values), 0)
    assert (
        np.abs(family.eigenvalues[:, ::2] - np.array([crossing_rates(p) for p in family.values])).max() < 0.02
    )
    assert all(miss(family.at(p).eigenvalues, crossing_rates(p)) < 5e-3 for p in (0.06, 0.3, 0.55, 0.94))
    (onset,) = family.onsets().itertuples()
    assert abs(onset.value - 0.75**0.5) < min(onset.error, 0.01) and onset.unstable == "above"
    close(2 * np.pi * onset.frequency, 3.1 - 0.75**0.5, 5e-3)


def test_van_der_pol_is_forecast_at_unseen_values_and_has_no_onset():
    values = np.linspace(0.5, 2, 7)
    ys = noisy([van_der_pol(mu) for mu in values], 0.01, 0)
    family = jkoop.Family([jkoop.fit(y, **VAN_DER_POL) for y in ys], values)
    for mu in (0.6, 1.35, 1.9):
        x = np.asarray(van_der_pol(mu))
        assert rms(family.at(mu).forecast(noisy(x[:200], 0.01, 1), 350) - x[200:550]) < 0.03 * rms(x)
    assert family.onsets().empty


@pytest.mark.parametrize("seed", range(200, 208))
def test_planted_modes_keep_their_branches_among_spurious_ones(seed):
    values, ys, rates = planted_family(seed)
    with expecting_trouble():
        family = jkoop.Family([jkoop.fit(y, delays=100, rank=14) for y in ys], values)
    kept, asked = links(family, rates)
    assert kept == asked > 0 and family.eigenvalues.shape[1] <= 2 * len(rates(0))


def test_the_rates_are_scipys_spline_and_the_errors_its_leave_one_out():
    def rates(p):
        return [-0.01 * np.exp(p) + 1j * (1 + 0.2 * np.sin(3 * p))]

    family, exact = family_of(rates), np.ravel([rates(p) for p in VALUES])
    close(family.at(0.7).eigenvalues[0], CubicSpline(VALUES, exact)(0.7), 1e-10)
    left_out = [CubicSpline(np.delete(VALUES, i), np.delete(exact, i))(p) for i, p in enumerate(VALUES)]
    close(family.errors[:, 0], np.abs(left_out - exact), 1e-10)
    assert f"{float(family.errors[4:6, 0].max()):.2g}" in family.at(0.7).notes[0]


def test_one_mode_vanishes_as_another_appears():
    family = family_of(lambda p: [0.3j + 0.1j * p, 1j + 0.1j * p if p < 0.5 else 1.6j - 0.1j * p])
    table = family.table()
    assert sorted(table.groupby("branch").size()) == [3, 4, 7] and np.isnan(family.eigenvalues).sum() == 14
    for p, rate in ((0.2, 1.02j), (0.7, 1.53j)):
        assert (model := family.at(p)).rank == 4 and miss(model.eigenvalues, [rate]) < 1e-9


def test_a_branch_bridges_a_member_that_lacks_it():
    family = family_of(lambda p: two(p)[: 1 if p == 0.3 else 2])
    assert family.eigenvalues.shape == (7, 4) and np.isnan(family.eigenvalues).sum() == 2
    assert miss(family.at(0.3).eigenvalues, two(0.3)) < 1e-9


def test_an_untrusted_outlier_stays_in_its_branch_and_out_of_the_spline():
    models = [jkoop.fit(signal(two(p)[:1]), delays=60, rank=2) for p in VALUES]
    models[3] = models[3].with_dynamics(K=1.01 * models[3].K)
    family = jkoop.Family(models, VALUES)
    assert np.array_equal(family.trusted[:, 0], VALUES != 0.45) and family.eigenvalues.shape == (7, 2)
    assert miss(family.at(0.5).eigenvalues, two(0.5)[:1]) < 1e-9


def test_shapes_part_branches_that_meet_and_turn_back():
    def rates(p):
        return [1j + 0.3j * (p - 0.45) ** 2 + 2e-4j, 1j - 0.3j * (p - 0.45) ** 2]

    with expecting_trouble():
        family = family_of(rates, weights=np.array([[1, 0.1], [0.1j, 0.7]]))
    close(family.eigenvalues[:, ::2], [rates(p) for p in VALUES], 1e-8)


def test_frequencies_that_coalesce_into_flutter():
    def rates(p):
        return -0.01 + 1j + np.array([1, -1]) * 0.05 * np.sqrt(p - 0.52 + 0j)

    family = family_of(rates, np.linspace(0, 1, 21))
    assert family.eigenvalues.shape == (21, 4) and not np.isnan(family.eigenvalues).any()
    close(family.onsets()["value"], [0.56], 0.01)


def test_a_pair_that_becomes_two_real_modes():
    def rates(p):
        roots = np.roots([1, 0.1 + 0.22 * p, 0.01]).astype(complex)
        return roots[roots.imag >= 0]

    family = family_of(rates, np.linspace(0, 1, 11))
    for p in (0.15, 0.85):
        with expecting_trouble():
            model = family.at(p)
        assert model.rank == 2 and miss(model.eigenvalues, rates(p)) < 2e-3


def test_an_onset_is_extrapolated_from_stable_members_with_a_warning():
    family = family_of(two, np.linspace(0, 0.7, 6))
    assert family.onsets().empty
    with pytest.warns(jkoop.JkoopWarning, match="extrapolated"):
        close(family.onsets((0, 2))["value"], [0.8**0.5], 1e-6)
    with pytest.warns(jkoop.JkoopWarning, match="outside the members' range"):
        model = family.at(0.9)
    assert not model.trusted.any() and miss(model.eigenvalues, two(0.9)) < 1e-7


def test_members_too_far_apart_cost_the_trust():
    family = family_of(lambda p: [1j + 0.1j * np.sin(9 * p)])
    with pytest.warns(jkoop.JkoopWarning, match="too far apart"):
        assert not family.at(0.9).trusted.any()


@pytest.mark.parametrize("preprocess", [None, jkoop.Preprocess(center=True, scale=True)])
@pytest.mark.parametrize("real", [True, False])
def test_several_channels_and_what_was_taken_out_are_interpolated(preprocess, real):
    def record(p):
        waves = np.exp(np.outer(K, two(p))) @ np.array([[1, 30j + 9 * p], [0.5 + 0.2j * p, 20]])
        return (waves.real if real else waves) + np.array([3 + p, 5 + 9 * p])

    settings = dict(delays=60, rank=5 if real else 3, preprocess=preprocess)
    model = jkoop.Family([jkoop.fit(record(p), **settings) for p in VALUES], VALUES).at(0.2)
    y, own = record(0.2), jkoop.fit(record(0.2), **settings)
    assert rms(model.forecast(y[:60], 200) - y[60:260]) < 0.01 * rms(y)
    assert jkoop.distance(model, own) < 0.02


def test_windows_and_steps_may_differ():
    steps = [0.5, 1, 0.8, 1, 0.6, 1, 0.7]
    ys = [signal(dt * np.array(two(p))) for p, dt in zip(VALUES, steps, strict=True)]
    family = jkoop.Family(
        [jkoop.fit(y, dt, delays=round(70 * dt), rank=4) for y, dt in zip(ys, steps, strict=True)], VALUES
    )
    with pytest.raises(ValueError, match="Pass dt="):
        family.at(0.2)
    close(family.at(0.2, dt=1).forecast(signal(two(0.2))[:99], 9), signal(two(0.2))[99:108], 1e-7)


def test_searched_models_and_closed_ones():
    ys = noisy([2 + signal(two(p)) for p in VALUES], 0.01, 0)
    model = jkoop.Family([jkoop.fit(y) for y in ys], VALUES).at(0.2)
    assert miss(model.eigenvalues, [0, *two(0.2)]) < 1e-3
    closed = [jkoop.fit(y, delays=60, rank=5, closure=jkoop.LinearClosure(5)) for y in ys]
    with pytest.warns(jkoop.JkoopWarning, match="not interpolated"):
        jkoop.Family(closed, VALUES).at(0.2)


def test_a_vmapped_batch_and_the_derivative_in_the_value():
    models = jax.jit(jax.vmap(lambda y: jkoop.fit(y, delays=60, rank=4)))(
        np.array([signal(two(p)) for p in VALUES])
    )
    family = jkoop.Family(models, jnp.asarray(VALUES))
    close(family.eigenvalues, crossed().eigenvalues, 1e-9)
    slopes = jax.jit(jax.vmap(jax.grad(lambda p: family.at(p).growth_rates.max())))(
        jnp.array([0.0, 0.3, 0.7])
    )
    close(slopes, [0, 0.003, 0.007], 1e-8)


def test_absent_branches_are_masked_under_vmap():
    family, y = family_of(lambda p: two(p)[int(p < 0.5) :]), signal(two(0.2)[1:])
    models = jax.jit(jax.vmap(family.at))(jnp.array([0.2, 0.7]))
    assert np.isnan(models.eigenvalues).sum(1).tolist() == [2, 0]
    close(models[0].forecast(y[:60], 20), y[60:80], 1e-7)


def test_it_prints_plots_and_is_saved(tmp_path):
    jkoop.save(tmp_path / "family.jkoop", crossed())
    loaded = jkoop.load(tmp_path / "family.jkoop")
    assert repr(loaded) == repr(crossed()) and "unstable above 0.89443" in loaded._repr_html_()
    close(loaded.at(0.2).forecast(signal(two(0.2))[:60], 9), signal(two(0.2))[60:69], 1e-7)
    pd.testing.assert_frame_equal(loaded.table(), crossed().table())
    line = jkoop.plot.branches(loaded, "frequencies").lines[0]
    close(2 * np.pi * line.get_ydata(), 0.5 + 0.4 * line.get_xdata(), 1e-8)
    close(jkoop.plot.root_locus(loaded).lines[1].get_ydata()[-1], 0.001, 1e-8)
    plt.close("all")


def tone(channels=1, turn=np.cos):
    return jkoop.fit(np.outer(turn(0.3 * K), np.ones(channels)), delays=20, rank=1 + (turn is np.cos))


@pytest.mark.parametrize(
    ("members", "values", "message"),
    [
        (lambda: [tone()] * 3, [0, 1, 1], "repeated: 1.0"),
        (lambda: [tone()] * 2, [0, 1], "at least 3"),
        (tone, [0], "at least 3"),
        (lambda: [tone()] * 3, [0, 1], "3 models and 2 values"),
        (lambda: [tone()] * 3, [0, 1, np.nan], "finite"),
        (lambda: [tone()] * 3, np.eye(3)[:, :2], "at least 4"),
        (lambda: [tone()] * 4, np.outer(range(4), [1, 2]), "independently"),
        (lambda: [tone()] * 4, np.ones((4, 2, 2)), "a row of parameters"),
        (lambda: [tone(), tone(), tone(2)], [0, 1, 2], "channels: 1, 2"),
        (lambda: [tone(), tone(), tone(turn=lambda x: np.exp(1j * x))], [0, 1, 2], "real, complex"),
    ],
)
def test_bad_members_are_refused_by_their_cause(members, values, message):
    with pytest.raises(ValueError, match=message):
        jkoop.Family(members(), values)


def test_the_model_at_an_exact_crossing_keeps_both_branches():
    def rates(p):
        return [-0.004 + (0.5 + 0.4 * p) * 1j, -0.004 + (0.9 - 0.4 * p) * 1j]

    model = family_of(rates).at(0.5)
    assert model.rank == 4 and model.status == 0
    close(np.abs(model.eigenvalues.imag), np.full(4, 0.7), 1e-4)
