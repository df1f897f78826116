import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import xarray as xr

import jkoop

from ..support import close, noise, rms

K, PLACES = np.arange(400), np.linspace(0, 2 * np.pi, 40)
DATES = pd.date_range("2020-01-01", periods=400, freq="h")
LINEAR = eqx.nn.Linear(4, 4, key=jax.random.key(0))
SETTINGS = dict(delays=12, rank=4, decoder=LINEAR, optimizer=optax.adam(1e-2), steps=600)
"""Four coordinates give two waves exactly, so a linear decoder will do, and it compiles fast."""


def waves(phase=0.0):
    """A field, and one point of it."""
    field = (
        3 + np.cos(0.3 * K[:, None] - PLACES + phase) + 0.5 * np.sin(0.71 * K[:, None] + 2 * PLACES - phase)
    )
    return field, field[:, 5]


FIELD, Y = waves()


def learn(y=Y, targets=FIELD, **changes):
    return jkoop.learn(y, targets=targets, **SETTINGS | changes)


@pytest.fixture(scope="module")
def run():
    return learn()


def test_one_sensor_gives_the_field_of_an_unseen_record(run):
    field, y = waves(1.0)
    for predict in (run.predict, run.svd_predict):
        assert np.isfinite(predict(y)).all() and rms((predict(y) - field)[11:]) < 0.03
    close(run.model.frequencies[np.argsort(run.model.frequencies)][2:] * 2 * np.pi, [0.3, 0.71], 1e-3)


def test_a_prediction_is_causal_and_starts_at_the_first_sample(run):
    later = np.where(K < 200, Y, np.where(K % 3, 1e6, np.nan))
    assert (run.predict(later)[:200] == run.predict(Y)[:200]).all()
    close(run.predict(Y[:1]), run.predict(Y)[:1], 1e-12)
    both = run.predict(jkoop.Trajectories(np.stack([later, Y])))
    close(both[1], run.predict(Y), 1e-12)
    assert not jax.grad(lambda y: run.predict(y)[100].sum())(jnp.asarray(Y))[101:].any()


def test_short_gaps_in_the_sensors_are_bridged_and_long_ones_give_nan(run):
    gappy = np.where(((K % 7 == 6) & (K < 200)) | ((K >= 300) & (K < 320)), np.nan, Y)
    predicted = run.predict(gappy)
    assert np.flatnonzero(np.isnan(predicted).any(1)).tolist() == list(range(311, 320))
    assert rms((predicted - FIELD)[11:]) < 0.03


def test_no_held_out_sample_reaches_the_scaling_the_components_or_the_start(run):
    other = learn(np.where(K < 360, Y, 5 * Y + noise(400)), np.where(K[:, None] < 360, FIELD, FIELD**2))
    close(other.losses, run.losses, 1e-12)
    assert other.validation_losses[0] > 2 * run.validation_losses[0]


def test_a_run_resumes_and_a_users_decoder_is_not_saved(run, tmp_path):
    half = learn(steps=300)
    close(learn(steps=300, resume=half).predict(Y), run.predict(Y), 1e-12)
    with pytest.raises(TypeError, match="your own code"):
        jkoop.save(tmp_path / "run", half)
    with pytest.raises(ValueError, match="To resume"):
        jkoop.learn(Y, delays=12, rank=4, resume=half)


def test_the_default_decoder_reads_each_systems_parameter_and_is_saved_with_its_labels(tmp_path):
    rng = np.random.default_rng(0)

    def systems(count):
        speeds, phases = rng.uniform(0.3, 0.9, count), rng.uniform(0, 7, count)
        ys = [
            pd.Series(np.cos(w * K[:40] + phase), DATES[:40]) for w, phase in zip(speeds, phases, strict=True)
        ]
        return ys, [pd.DataFrame({"=speed": 1e3 * w, ("a", 1): 7.0}, DATES[:40]) for w in speeds]

    (ys, targets), (unseen, wanted) = systems(50), systems(10)
    settings = dict(delays=12, rank=4, targets=targets, steps=50)
    first = jkoop.learn(ys, **settings)
    jkoop.save(tmp_path / "run", first)
    loaded = jkoop.load(tmp_path / "run")
    pd.testing.assert_frame_equal(loaded.svd_predict(unseen[0]), first.svd_predict(unseen[0]))
    run = jkoop.learn(ys, resume=loaded, **settings | dict(steps=200))
    close(run.losses[:100], jkoop.learn(ys, resume=first, **settings).losses, 1e-12)
    predicted = run.predict(unseen)
    assert predicted[0].index.equals(DATES[:40]) and predicted[0].columns.equals(wanted[0].columns)
    errors = np.array(predicted)[:, 11:] - np.array(wanted)[:, 11:]
    assert rms(errors[..., 0]) < 30 and not errors[..., 1].any()


def test_a_labelled_field_with_land_and_gaps():
    field = np.where(noise(FIELD.shape) > 0.8, np.nan, FIELD)
    field[:, 0], field[100:130], field[:250, 7] = np.nan, np.nan, np.nan
    coords = {"time": DATES, "lat": np.arange(5.0), "lon": list("abcdefgh")}
    targets = xr.DataArray(field.reshape(400, 5, 8), coords, name="u").transpose("lat", "time", "lon")
    y = pd.Series(Y, DATES)
    run = learn(y, targets)
    predicted = run.predict(y)
    assert (
        predicted.name == "u" and predicted.dims == targets.dims and predicted.coords.equals(targets.coords)
    )
    errors = predicted.transpose("time", ...).to_numpy().reshape(400, 40)[11:] - FIELD[11:]
    assert np.isnan(errors[:, 0]).all() and np.sqrt((errors[:, 1:] ** 2).mean(0)).max() < 0.05
    assert len(jkoop.plot.prediction(run, y, targets).child_axes) >= 3


def test_complex_sensors_and_targets_from_a_random_start():
    y = np.exp(0.3j * K) + np.exp(-0.7j * K)
    wanted = np.stack([1j * np.exp(0.3j * K), 2 * np.exp(-0.7j * K)], 1)
    assert rms((learn(y, wanted, rank=2, start="random").predict(y) - wanted)[11:]) < 0.05


def test_training_the_filters_finds_a_weak_wave_that_the_svd_leaves_out():
    weak = np.stack([np.cos(0.9 * K), np.sin(0.9 * K)], 1)
    y, decoder = (
        np.cos(0.3 * K) + 0.1 * weak[:, 0] + 0.01 * noise(400),
        eqx.nn.Linear(2, 2, key=jax.random.key(0)),
    )
    run = learn(y, weak, rank=2, decoder=decoder, basis=jkoop.Polynomials(12), steps=2000)
    assert rms((run.predict(y) - weak)[11:]) < 0.2 * rms((run.svd_predict(y) - weak)[11:])


@pytest.mark.parametrize(
    "y, targets, changes, message",
    [
        (Y, FIELD[1:], {}, r"\[400\] samples, not \[399\]"),
        (Y, FIELD.T, {}, "Put time first"),
        ([Y, Y], FIELD, {}, "2 trajectories and the targets 1"),
        ([Y, Y[1:]], [FIELD[1:], FIELD], {}, "a sample for each"),
        (pd.Series(Y, DATES), pd.Series(Y, DATES.shift(1)), {}, "dates, 400 from 2020-01-01 01"),
        (pd.Series(Y, 0.1 * K), pd.Series(Y, 0.2 * K), {}, "Reindex"),
        (Y, np.where(K < 360, np.nan, Y), dict(decoder=None), "No sample that trains"),
        (Y, np.where(K == 3, np.inf, Y), {}, "infinite"),
        (Y, Y, {}, "to the 1 targets"),
        (Y, FIELD, dict(rank=13), "Lower the rank"),
        (Y, FIELD, dict(horizon=3), "nothing is forecast"),
        (Y, None, {}, "Pass targets="),
    ],
)
def test_misuse(y, targets, changes, message):
    with pytest.raises(ValueError, match=message):
        learn(y, targets, **changes)
