"""`Trajectories` against the same runs as a list, and against dense NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jkoop
from jkoop._data.ensemble import Members

from ..support import close, hankel, miss, noise, paired, tones

RATES = np.array([-0.002 + 0.3j, 0.8j])


def runs(count, length=60, channels=None, real=True, size=0.05):
    ys = np.array([tones(RATES, length, channels, seed, real) for seed in range(count)])
    return ys + size * noise(ys.shape)


@pytest.mark.parametrize(("channels", "real"), [(None, True), (2, True), (2, False)])
def test_many_runs_with_gaps_have_the_moments_of_their_windows(channels, real):
    ys = runs(600, channels=channels, real=real)
    ys[::3, 25], ys[::7, 40:] = np.nan, np.nan
    model = jkoop.fit(jkoop.Trajectories(ys), delays=24, rank=4, estimator=jkoop.Regression())
    joined = np.concatenate([ys, np.nan * ys[:, :1]], 1).reshape(-1, channels or 1)
    close(model.singular_values / np.linalg.svd(hankel(joined, 24), compute_uv=False)[:4], 1, 1e-9)
    filters, unit = np.reshape(model.basis.samples, (-1, 4)).conj().T, model.scaling.unit
    pairs, inner = hankel(joined, 25) / unit, hankel(joined, 40) / unit
    now, later, width = (
        filters @ pairs[: filters.shape[1]],
        filters @ pairs[-filters.shape[1] :],
        8 * model.channels,
    )
    close(model.step, later @ np.linalg.pinv(now), 1e-9)
    close(model.moments.following, later @ later.conj().T, 1e-6)
    close(
        model.moments.margins,
        np.vstack([inner[:width], inner[-width:]]) @ (filters @ inner[width:-width]).conj().T,
        1e-6,
    )
    close(model.moments.counts, [len(hankel(joined, n).T) for n in (24, 25, 40)], 0)


@pytest.mark.parametrize(
    "settings",
    [{}, dict(horizon=5), dict(delays=20, rank=4, preprocess=jkoop.Preprocess(detrend=True))],
    ids=str,
)
def test_it_gives_what_the_list_gives_as_one_array(settings):
    ys = runs(6, 120)
    model, listed = (jkoop.fit(one, **settings) for one in (jkoop.Trajectories(ys), list(ys)))
    close(model.forecast(jkoop.Trajectories(ys), 5), np.stack(listed.forecast(list(ys), 5)), 1e-10)
    assert model.reconstruct(jkoop.Trajectories(ys)).shape == ys.shape


def test_fields_keep_their_shape():
    ys = runs(3, channels=6).reshape(3, 60, 2, 3)
    ys[..., 0, 0] = np.nan
    model = jkoop.fit(jkoop.Trajectories(ys), delays=10, rank=4)
    close(np.nan_to_num(model.modes), np.nan_to_num(jkoop.fit(list(ys), delays=10, rank=4).modes), 1e-9)
    assert model.forecast(jkoop.Trajectories(ys), 2).shape == (3, 2, 2, 3)


@pytest.fixture
def no_loop(monkeypatch):
    own = Members.__getitem__
    monkeypatch.setattr(
        Members, "__getitem__", lambda self, i: own(self, i) if i == 0 else pytest.fail("a loop")
    )


@pytest.mark.parametrize("settings", [{}, dict(delays=20), dict(horizon=5), dict(delays=40, rank=4)], ids=str)
def test_fit_takes_no_member_apart(settings, no_loop):
    assert miss(jkoop.fit(jkoop.Trajectories(runs(200)), **settings).eigenvalues, paired(RATES)) < 2e-3


def test_inputs_may_be_a_plain_array(no_loop):
    u = noise((200, 60))
    model = jkoop.fit(jkoop.Trajectories(lfilter([0, 1], [1, -1.5, 0.7], u)), inputs=u)
    assert miss(model.discrete_eigenvalues, np.roots([1, -1.5, 0.7])) < 1e-8


def test_sweep_learn_and_a_traced_window_take_no_member_apart(no_loop):
    ensemble = jkoop.Trajectories(runs(100))
    own = jkoop.fit(ensemble, delays=20, rank=4).eigenvalues
    close(jkoop.sweep(ensemble, delays=[20], ranks=[4]).eigenvalues[0, 0], own, 1e-8)
    close(
        jax.jit(lambda ys, n: jkoop.fit(ys, delays=n, rank=4, max_delays=20))(ensemble, 20).eigenvalues,
        own,
        1e-8,
    )
    run = jkoop.learn(ensemble, delays=20, rank=4, steps=20)
    assert miss(run.model.eigenvalues, paired(RATES)) < 5e-3 and (run.losses != run.validation_losses).all()


@pytest.mark.parametrize(
    ("values", "message"),
    [(np.ones(9), "shape"), ([np.ones(9), np.ones(8)], "as a list"), (pd.DataFrame(np.eye(9)), "as a list")],
)
def test_what_is_not_one_plain_array_is_refused(values, message):
    with pytest.raises(ValueError, match=message):
        jkoop.fit(jkoop.Trajectories(values))
