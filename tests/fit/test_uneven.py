import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import jkoop
from experiments._uneven import noise
from jkoop._choose.uneven.periodogram import fourier_sums
from jkoop._cli.main import main

RNG = np.random.default_rng(0)
TIMES, NOISE = np.sort(RNG.uniform(0, 60, 600)), RNG.normal(size=600)


def ring_down(t):
    return np.exp(-0.03 * t) * np.cos(3 * t) + 0.5 * np.exp(-0.05 * t) * np.cos(9 * t)


Y = ring_down(TIMES) + 0.02 * NOISE


@pytest.fixture(scope="module")
def model():
    return jkoop.fit(jkoop.Irregular(TIMES, Y))


def trusted_frequencies(model):
    return np.asarray(model.frequencies)[np.asarray(model.trusted & (model.frequencies > 0))]


def test_fourier_sums_are_the_direct_ones():
    direct = np.exp(-1j * np.outer(0.3 + 0.02 * np.arange(501), TIMES)) @ Y[:, None]
    np.testing.assert_allclose(fourier_sums(TIMES, Y[:, None], 0.3, 0.02, 501), direct, atol=1e-2)


def test_a_ring_down_has_its_rates_and_amplitudes(model):
    assert model.rank == 4 and model.trusted.all() and "the band is 0 to" in model.notes[0]
    np.testing.assert_allclose(model.eigenvalues[::2].real, [-0.03, -0.05], 0.03)
    np.testing.assert_allclose(model.eigenvalues[::2].imag, [3, 9], 1e-3)
    np.testing.assert_allclose(model.amplitudes[::2], [0.260, 0.102], 0.03)


def test_reconstructions_and_forecasts_are_at_the_true_times(model):
    order = np.random.default_rng(1).permutation(600)
    shuffled, ahead = jkoop.Irregular(TIMES[order], Y[order]), np.array([0.1, 2.7, 9])
    np.testing.assert_allclose(model.reconstruct(shuffled), ring_down(TIMES[order]), atol=0.01)
    np.testing.assert_allclose(model.forecast_at(shuffled, ahead), ring_down(TIMES[-1] + ahead), atol=0.01)


def test_standard_errors_are_the_spread_of_refits(model):
    records = ring_down(TIMES) + 0.02 * np.random.default_rng(2).normal(size=(60, 600))
    refits = [model.refit(jkoop.Irregular(TIMES, y)) for y in records]
    for name in ("frequencies", "growth_rates", "amplitudes"):
        spread = np.std([getattr(one, name) for one in refits], 0)
        np.testing.assert_allclose(getattr(model.standard_errors, name), spread, 0.3)


def test_a_saved_model_refits_as_it_did(model, tmp_path):
    jkoop.save(tmp_path / "model.jkoop", model)
    loaded, other = jkoop.load(tmp_path / "model.jkoop"), jkoop.Irregular(TIMES[::2], Y[::2])
    assert str(loaded) == str(model)
    np.testing.assert_array_equal(loaded.refit(other).eigenvalues, model.refit(other).eigenvalues)


def test_errors_weight_the_samples():
    errors = np.where(np.arange(600) % 2, 2.0, 0.01)
    model = jkoop.fit(jkoop.Irregular(TIMES, ring_down(TIMES) + errors * NOISE, errors))
    np.testing.assert_allclose(model.eigenvalues[::2].real, [-0.03, -0.05], 0.03)


@pytest.mark.parametrize(
    "record",
    [
        pd.Series(Y, TIMES),
        pd.Series(Y, pd.Timestamp("2020") + pd.to_timedelta(TIMES, "min")),
        pd.DataFrame({"a": Y, "b": 1e3 * ring_down(TIMES + 1) + 10 * NOISE[::-1]}, TIMES),
        xr.DataArray(Y, {"time": TIMES}),
        jkoop.Irregular(TIMES + 2.45e6, np.where(np.arange(600) % 7, Y, np.nan)),
        jkoop.Irregular(TIMES, Y.astype(np.float32)),
    ],
    ids=["series", "dates", "channels", "xarray", "gaps", "float32"],
)
def test_every_form_of_the_record_gives_its_modes(record):
    model = jkoop.fit(record)
    rates = model.eigenvalues[::2] * (60 if model.time_unit == "second" else 1)
    np.testing.assert_allclose(rates, [-0.03 + 3j, -0.05 + 9j], atol=2e-3)
    if not isinstance(record, jkoop.Irregular):
        assert type(model.reconstruct(record)) is type(record)


def test_complex_lines_keep_their_signs_past_the_mean_nyquist_rate():
    times = TIMES[::6]
    y = np.exp((-0.02 - 20j) * times) + 0.5 * np.exp(7j * times) + 0.01 * NOISE[:100]
    model = jkoop.fit(jkoop.Irregular(times, y, band=(0, 5)))
    np.testing.assert_allclose(model.eigenvalues, [-0.02 - 20j, 7j], atol=1e-3)


def test_an_alias_that_fits_as_well_is_named_and_neither_is_trusted():
    nights = np.arange(80) + 1e-4 * NOISE[:80]
    with pytest.warns(jkoop.JkoopWarning, match="alias"):
        y = np.cos(2 * np.pi * 0.3 * nights) + 0.2 * NOISE[80:160]
        model = jkoop.fit(jkoop.Irregular(nights, y, band=(0.1, 0.9)))
    assert not model.trusted.any() and "3.33" in model.notes[-1] and "1.42" in model.notes[-1]


@pytest.mark.parametrize("kind", ["white", "red", "a random walk", "a resonance"])
def test_noise_has_no_trusted_line(kind):
    with pytest.warns(jkoop.JkoopWarning):
        assert not len(trusted_frequencies(jkoop.fit(jkoop.Irregular(*noise(10_006, kind)))))


def test_51_pegasi_has_its_planet(data):
    model = jkoop.fit(jkoop.Irregular(*np.loadtxt(data / "51Peg.rv").T))
    np.testing.assert_allclose(1 / trusted_frequencies(model), [4.2307], atol=1e-4)


@pytest.mark.parametrize("flags", [[], ["--errors", "magerr"]])
def test_a_variable_star_has_its_harmonics_and_no_alias(data, flags, capsys, tmp_path):
    path, figure = data / "LINEAR_11375941.csv", tmp_path / "star.png"
    main(["analyze", str(path), "--column", "mag", "--json", "--plot", str(figure), *flags])
    modes = json.loads(capsys.readouterr().out)["modes"]
    multiples = [mode["frequency"] * 2.58014 / 24 for mode in modes if mode["trusted"] and mode["frequency"]]
    assert len(multiples) > 1 and figure.exists()
    np.testing.assert_allclose(multiples, np.arange(1, len(multiples) + 1), 3e-6)


def test_a_solvers_own_steps():
    run = solve_ivp(lambda t, x: [x[1], -9 * x[0] - 0.1 * x[1]], (0, 30), [1, 0], rtol=1e-8, atol=1e-10)
    rate = jkoop.fit(pd.Series(run.y[0], run.t)).eigenvalues[0]
    np.testing.assert_allclose(rate, -0.05 + 1j * (9 - 0.05**2) ** 0.5, 1e-6)


@pytest.mark.parametrize("step", [0.05, 0.1])
def test_of_a_restart_the_later_rows_count(step):
    times = np.append(np.arange(0, 30, 0.1), np.arange(25, 50, step)).round(6)
    y = ring_down(times)
    y[250:300] = 99
    model = jkoop.fit(pd.Series(y, times))
    np.testing.assert_allclose(model.eigenvalues[::2], [-0.03 + 3j, -0.05 + 9j], 1e-6)
    assert any("50 times are repeated" in note for note in model.notes)


@pytest.mark.parametrize("name", ["JD", "BJD_TDB", "Age", "age (kyr)"])
def test_a_first_column_that_is_named_as_a_time_is_the_time(name, tmp_path):
    pd.DataFrame({name: TIMES, "y": Y}).to_csv(tmp_path / "table.csv", index=False)
    np.testing.assert_allclose(jkoop.read(tmp_path / "table.csv").index, TIMES)


def test_a_fold_draws_the_samples_on_the_models_curve():
    y = jkoop.Irregular(TIMES[::3], np.cos(3 * TIMES[::3]) + 0.4 * np.sin(6 * TIMES[::3]))
    samples, curve = (line.get_xydata().T for line in jkoop.plot.folded(jkoop.fit(y), y).lines)
    plt.close("all")
    np.testing.assert_allclose(np.interp(samples[0], *curve), samples[1], atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jkoop.fit(jkoop.Irregular(TIMES, Y), delays=20), "grid"),
        (lambda: jkoop.fit(pd.Series(Y, TIMES), horizon=5), "grid"),
        (lambda: jkoop.sweep(jkoop.Irregular(TIMES, Y), delays=[9], ranks=[2]), "grid"),
        (lambda: jkoop.fit(jkoop.Irregular(TIMES[1:], Y)), "599 times for 600"),
        (lambda: jkoop.fit(jkoop.Irregular(TIMES, Y, -np.ones(600))), "negative"),
        (lambda: jkoop.fit(jkoop.Irregular(TIMES[:5], Y[:5])), "needs 12"),
        (lambda: jkoop.Irregular(TIMES, Y, band=(2, 1)), "lowest and the highest"),
        (lambda: jax.grad(lambda t: jkoop.fit(jkoop.Irregular(t, Y)).frequencies[0])(TIMES), "traced"),
    ],
)
def test_what_cannot_be_done_says_why(call, message):
    with pytest.raises(ValueError, match=message):
        call()
