import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.interpolate import BSpline

import jkoop

from ..support import close, hankel, miss, noise, paired, tones

DT, KEY = 0.1, jax.random.key(0)
Y = tones([0.3j, 0.8j], 300, channels=2) + 0.1 * noise((300, 2))
TIMES = DT * (np.arange(20) - 9.5)


@pytest.fixture(scope="module")
def bank():
    return jkoop.FilterBank(delays=20, rank=4, channels=2, dt=DT, key=KEY)


def by_scipy(bank):
    """The filters and their slopes at the samples, each as (rows, rank)."""
    (leaf,) = jax.tree.leaves(bank)
    spline = BSpline(DT * (np.arange(30) - 14.5), np.asarray(leaf, float), 5)
    values, slopes = (spline(TIMES, order).reshape(40, 4) for order in (0, 1))
    triangle = np.linalg.qr(values * DT**0.5)[1]
    mixing = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
    return values @ mixing, slopes @ mixing


def test_after_a_thousand_adam_steps_in_float32_a_bank_is_still_what_it_says():
    with jax.enable_x64(False):
        y, first = Y.astype(np.float32), jkoop.FilterBank(20, 4, 2, DT, key=KEY)

        def trained(rate):
            def step(state, start):
                part = jax.lax.dynamic_slice_in_dim(y, start, 41)
                gradient = jax.grad(lambda bank: ((bank(part[:-1]) - part[20:, :1]) ** 2).mean())(state[0])
                changes, memory = optax.adam(rate).update(gradient, state[1])
                return (optax.apply_updates(state[0], changes), memory), None

            starts = jax.random.randint(KEY, (1000,), 0, 250)
            return jax.lax.scan(step, (first, optax.adam(rate).init(first)), starts)[0][0]

        for bank in map(jax.jit(trained), (1e-4, 1e-2, 1.0)):
            filters, slopes = by_scipy(bank)
            own = np.swapaxes(bank.filters(TIMES), 1, 2).reshape(40, 4)
            assert own.dtype == np.float32 and np.abs(filters - by_scipy(first)[0]).max() > 0.01
            close(DT * own.T @ own, np.eye(4), 1e-4)
            close(bank.K, DT * filters.T @ slopes, 1e-4)
            close(bank(y), DT * hankel(y, 20).T @ filters, 1e-4)


def test_the_fft_the_product_and_single_steps_agree_with_a_dense_product(bank):
    wanted = DT * hankel(Y, 20).T @ by_scipy(bank)[0]
    close(bank(Y), wanted, 1e-12)
    close(bank(Y[:25]), wanted[:6], 1e-12)
    close(bank(jkoop.Trajectories(np.stack([Y[:25], Y[1:26]])))[1], wanted[1:7], 1e-12)
    close(jax.lax.scan(bank.advance, bank.state(), Y)[1][19:], wanted, 1e-12)
    close(bank.advance(bank.state(Y[:50]), Y[50])[1], wanted[31], 1e-12)
    assert bank(Y.astype(np.float32)).dtype == np.float32


def test_a_gap_spoils_only_its_own_windows_and_no_gradient(bank):
    gappy = np.where(np.arange(300)[:, None] == 100, np.nan, Y)
    assert np.flatnonzero(np.isnan(bank(gappy)).any(1)).tolist() == list(range(81, 101))
    (slope,) = jax.tree.leaves(jax.grad(lambda bank: jnp.nansum(bank(gappy)))(bank))
    assert np.isfinite(slope).all() and slope.any()


def test_fit_takes_a_bank_and_both_are_saved(bank, tmp_path):
    model = jkoop.fit(Y, DT, basis=bank)
    close(model.K, bank.K, 1e-12)
    close(model.coordinates(Y), bank(Y), 1e-12)
    for one in (model, bank):
        jkoop.save(tmp_path / "file", one)
        close(jkoop.load(tmp_path / "file").K, bank.K, 1e-12)
    assert eqx.tree_equal(jkoop.load(tmp_path / "file"), bank)


@pytest.mark.parametrize("real", [True, False])
def test_a_bank_starts_as_a_model_with_its_coordinates_and_spectrum(real):
    rates = np.array([0.3j, 0.5j - 0.01])
    y = tones(rates, 300, channels=2, real=real)
    rough, clean = (jkoop.fit(z, DT, delays=20, rank=2 + 2 * real) for z in (y + noise(y.shape), y))
    close(jkoop.FilterBank.of(rough)(y), rough.coordinates(y), 1e-12)
    bank = jkoop.FilterBank.of(clean)
    assert not any(map(np.iscomplexobj, jax.tree.leaves(bank)))
    assert miss(DT * np.linalg.eigvals(bank.K), paired(rates) if real else rates) < 1e-4


def test_a_bank_starts_from_a_formula():
    bank = jkoop.FilterBank(20, 4, dt=DT, basis=jkoop.Legendre())
    wanted = np.linalg.qr(np.vander(TIMES, 4, increasing=True))[0]
    close(np.abs(bank.filters.samples[:, 0]), np.abs(wanted), 1e-12)
    assert np.abs(np.tril(bank.K)).max() < 1e-4 * np.abs(bank.K).max()  # a derivative lowers the degree


def test_learn_trains_a_bank(bank):
    run = jkoop.learn(Y, DT, delays=20, rank=4, basis=bank, steps=50)
    assert run.losses[-1] < 0.05 * run.losses[0]


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda bank: jkoop.FilterBank(20, 4), "one start"),
        (lambda bank: jkoop.FilterBank(3, 4, key=KEY), "Lower the rank"),
        (lambda bank: jkoop.FilterBank(20, 4, dt=0, key=KEY), "positive"),
        (lambda bank: jkoop.FilterBank(20, 4, basis=jkoop.HankelSVD()), "FilterBank.of"),
        (lambda bank: jkoop.FilterBank(20, 2, basis=lambda s: jnp.stack([s, 2 * s])), "independent"),
        (lambda bank: jkoop.FilterBank.of(bank), "one Model"),
        (lambda bank: bank(np.stack([Y] * 30)), "vmap"),
        (lambda bank: bank(Y[:19]), "at least 20"),
        (lambda bank: bank.advance(bank.state(), 1.0), "2 channels"),
    ],
)
def test_misuse(bank, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(bank)
