"""Batches of models, fields, and moving spectra."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy.signal import chirp

import jkoop
from jkoop import plot

from ..support import close, dense_dmd, miss, noise, paired, tones

Y = tones([0.2j, 0.7j], 600) + 0.01 * noise(600)


@pytest.mark.parametrize("longest", [60, 200])
def test_vmap_over_tau_and_rank_gives_ordinary_models(longest):
    def fit(tau, rank):
        model = jkoop.fit(Y, 0.5, tau=tau, rank=rank, max_delays=longest, max_rank=6)
        return model, model.forecast(Y, 5)

    models, forecasts = jax.vmap(fit)(np.array([5.0, 12.25, 8.0, 900.0]), np.array([4, 4, 2, 4]))
    assert (
        len(models) == 4
        and np.isnan(models.eigenvalues[3]).all()
        and models.status[3] & jkoop.Status.BAD_INPUT
    )
    for model, forecast, (delays, rank) in zip(models, forecasts, [(21, 4), (50, 4), (33, 2)], strict=False):
        wanted = jkoop.fit(Y, 0.5, delays=delays, rank=rank, estimator=jkoop.AutoEstimator())
        assert (model.delays, model.rank) == (delays, rank)
        close(model.eigenvalues, wanted.eigenvalues, 1e-5)
        close(model.reconstruct(Y), wanted.reconstruct(Y), 1e-4)
        close(forecast, wanted.forecast(Y, 5), 1e-4)
    assert "50" in repr(models) and len(models[:3].table().loc[2]) == 1
    assert len(plot.eigenvalues(models).collections[0].get_offsets().compressed()) == 20


def test_a_traced_window_or_rank_is_told_about_masks_and_sweeps():
    for name in ("tau", "delays", "rank"):
        with pytest.raises((TypeError, ValueError), match="max_(delays|rank).*sweep"):
            jax.vmap(lambda x, name=name: jkoop.fit(Y, **{"delays": None if name == "tau" else 9, name: x}))(
                np.array([4, 5])
            )


def test_a_batch_of_grids_is_indexed_printed_tabled_and_plotted():
    def sweep(y):
        return jkoop.sweep(y, delays=[10, 30], ranks=[2, 4], progress=False)

    grids = jax.jit(jax.vmap(sweep))(np.stack([Y, tones([1j], 600)]))
    assert [grid.best().rank for grid in grids] == [4, 2] and "a batch of (2,)" in repr(grids)
    close(grids.table().loc[1].forecast_error, grids.forecast_error[1].ravel(), 0)
    ax = plot.error_map(grids)
    assert ax.get_xlabel() == "delays" and [label.get_text() for label in ax.get_xticklabels()] == [
        "10",
        "30",
    ]
    with pytest.raises(IndexError):
        grids[2]


def test_batched_parameters_are_shown_the_vmap():
    with pytest.raises(ValueError, match=r"jax.vmap\(lambda rho"):
        jkoop.simulate(jkoop.systems.Lorenz(rho=np.array([20.0, 28, 35])), [1.0, 1, 1], 0.01, 10)


def test_track_follows_a_chirp_to_one_percent():
    t = np.arange(4000) * 0.01
    moving = jkoop.track(
        chirp(t, 1, 40, 6) + 0.05 * noise(4000), 0.01, segment=200, hop=100, delays=30, rank=2
    )
    np.testing.assert_allclose(moving.frequencies[:, 0], 1 + moving.times / 8, 0.01)
    close(plot.track(moving).lines[0].get_ydata(), moving.frequencies[:, 0], 0)
    close(moving.models[3].frequencies[0], moving.table().frequency.iloc[6], 1e-12)


def test_track_keeps_each_mode_in_its_column_as_their_strengths_cross():
    k = np.arange(3000)
    y = np.exp(1j * (0.3 * k + 1e-5 * k**2)) * k / 1500 + np.exp(-0.9j * k)
    y[1000:1300] = np.nan
    speeds = np.asarray(jkoop.track(y, segment=100, hop=100, delays=20, rank=2).eigenvalues.imag)
    seen = np.delete(speeds, [10, 11, 12], 0)
    assert np.isnan(speeds[10:13]).all() and np.allclose(seen[:, 0], -0.9, 0.01) and (seen[:, 1] > 0.29).all()


def test_track_under_jit_and_grad():
    def frequency(y):
        return jkoop.track(y, segment=200, hop=200, delays=20, rank=4).frequencies[1].max()

    value, gradient = jax.jit(jax.value_and_grad(frequency))(Y)
    close(value, frequency(Y), 1e-9)
    close(
        gradient @ noise(600),
        (frequency(Y + 1e-6 * noise(600)) - frequency(Y - 1e-6 * noise(600))) / 2e-6,
        1e-4,
    )


def waves(length, shape=(6, 8), spread=0.0):
    t, x = (
        np.arange(length)[:, None, None],
        np.linspace(0, 6, shape[1]) + np.linspace(0, 1, shape[0])[:, None],
    )
    field = np.cos(x - 0.3 * t) + 0.5 * np.exp(-0.01 * t) * np.sin(2 * x) * np.cos(0.8 * t)
    field += spread * noise(field.shape)
    field[:, 1, 2:4] = np.nan
    return field, x


@pytest.mark.parametrize("shape", [(6, 8), (20, 30)])
@pytest.mark.parametrize("settings", [{"delays": 6, "rank": 4}, {}, {"horizon": 10}])
def test_a_field_keeps_its_shape_and_its_land(shape, settings, tmp_path):
    field, x = waves(110, shape)
    jkoop.save(tmp_path / "model", jkoop.fit(field[:100], **settings))
    model = jkoop.load(tmp_path / "model")
    assert miss(model.eigenvalues, paired([0.3j, -0.01 + 0.8j])) < 1e-7
    close(model.forecast(field[:100], 10), field[100:], 1e-6)
    close(model.forecast_at(field[:100], [[1.0, 2.0]]), field[None, 100:102], 1e-6)
    close(model.reconstruct(field), field, 1e-6)
    mode = np.asarray(model.modes[np.abs(model.eigenvalues - 0.3j).argmin()])
    close(mode / mode[0, 0], np.where(np.isnan(field[0]), np.nan, np.exp(-1j * x)), 1e-6)
    assert jkoop.backtest(model, field, horizon=3).errors.shape[1:] == (3, *shape)


@pytest.mark.parametrize("complex_", [False, True])
def test_the_snapshots_span_loses_nothing(complex_, monkeypatch):
    y = (
        tones([0.3j, -0.01 + 0.8j], 60, 400, real=not complex_)
        + 3
        + 0.1 * noise((60, 400), complex_=complex_)
    )
    settings = dict(delays=4, rank=3, preprocess=jkoop.Preprocess(detrend=True), estimator=jkoop.Regression())
    model = jkoop.fit([y], **settings)
    assert miss(jkoop.fit([y], **settings | {"preprocess": None}).eigenvalues, dense_dmd(y, 4, 3)) < 1e-9
    monkeypatch.setattr("jkoop._choose.snapshots._FEWEST_CHANNELS", 10**6)
    direct = jkoop.fit([y], **settings)
    for measure in (
        lambda m: m.K,
        lambda m: m.modes,
        lambda m: m.eigenfunctions(y),
        lambda m: m.basis(1.3),
        lambda m: m.forecast(y, 5),
    ):
        close(measure(model), measure(direct), 1e-7)


def test_a_noisy_wide_field_with_no_settings_and_with_a_closure():
    field = waves(160, (20, 30), 0.3)[0]
    model = jkoop.fit(field[:150])
    assert model.trusted.sum() == 4 and miss(model.eigenvalues, paired([0.3j, -0.01 + 0.8j])) < 1e-3
    closed = jkoop.fit(field[:150], delays=5, rank=4, closure=jkoop.LinearClosure(8), estimator=jkoop.Shift())
    close(closed.forecast(field[:150], 10), waves(160, (20, 30))[0][150:], 0.35)


def test_xarray_goes_in_and_out_with_time_anywhere():
    field, times = waves(110)[0], pd.date_range("2020", periods=110, freq="6h")
    y = xarray.DataArray(field, {"when": times, "x": np.arange(8) * 2}, ["when", "y", "x"], "u").transpose(
        "x", "when", "y"
    )
    past = y.isel(when=slice(100))
    model = jkoop.fit(past, delays=6, rank=4)
    assert (float(model.dt), model.time_unit) == (6, "hour")
    xarray.testing.assert_allclose(model.forecast(past, 10), y.isel(when=slice(100, None)), atol=1e-8)
    xarray.testing.assert_allclose(model.reconstruct(y), y, atol=1e-8)
    line = xarray.DataArray(
        field[:, 0].T, {"time": ("time", np.arange(110) / 2, {"units": "ms"})}, ["x", "time"]
    )
    model = jkoop.fit(line, delays=6, rank=4)
    assert model.time_unit == "millisecond" and miss(model.eigenvalues, [0.6j]) < 1e-8
    with pytest.raises(ValueError, match="rename"):
        jkoop.fit(xarray.DataArray(field[:, 0], dims=["a", "b"]))


def test_a_travelling_wave_is_drawn_with_its_phase():
    field, x = waves(100)
    images = plot.modes(jkoop.fit(field, delays=6, rank=4), 1).child_axes
    real, imaginary = (np.ma.filled(panel.images[0].get_array(), np.nan) for panel in images)
    close(np.hypot(real, imaginary), np.where(np.isnan(field[0]), np.nan, 0.5), 1e-6)
    curves = plot.modes(jkoop.fit(field[:, 0], delays=6, rank=4), 1).lines[1:]
    shape = curves[0].get_ydata() + 1j * curves[1].get_ydata()
    close(shape / shape[0], np.exp(-1j * x[0]), 1e-6)


def test_fields_under_jit_and_in_sweep_and_learn():
    field = waves(130)[0]
    for model in (
        jax.jit(lambda y: jkoop.fit(y, delays=6, rank=4))(field[:120]),
        jkoop.sweep(field[:120], delays=[6], ranks=[2, 4], progress=False).best(),
        jkoop.learn(field[:120], delays=6, rank=4, steps=2, progress=False).model,
    ):
        assert model.modes.shape == (4, 6, 8) and np.isnan(model.modes[:, 1, 2]).all()
        close(model.forecast(field[:120], 10), field[120:], 1e-4)
