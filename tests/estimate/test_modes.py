"""A model's plan on its own record and on others, plain and under each transformation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import jkoop

from ..records import oscillator
from ..support import close, miss, noise, paired, rms, tones, trusted_rates

K = np.arange(600)
RATES = np.array([-0.004 + 0.4j, -0.002 + 1.1j])


def free(seed, rates=RATES, length=600, channels=None):
    y = tones(rates, length, channels)
    return y + 0.03 * noise(y.shape, seed)


def driven(seed):
    return oscillator(-0.03 + 0.6j, 3000, np.random.default_rng(seed)) + 0.3 * noise(3000, seed + 9)


def with_gaps(y):
    return np.where(np.random.default_rng(5).random(len(y)) < 0.08, np.nan, y)


def taps(seed):
    t = np.maximum(K[:, None] - [0, 210, 400], 0)
    return (np.exp(-0.02 * t) * np.sin(0.5 * t)).sum(1) + 0.005 * noise(600, seed)


# The record for a seed, and the arguments of its fit.
KINDS = {
    "free": (free, {}),
    "channels": (lambda seed: free(seed, channels=3) * [1, 300, 0.01] + [0, 1e4, 0], {}),
    "gaps in colour": (
        lambda seed: with_gaps(free(seed) + lfilter([0.02], [1, -0.9], noise(600, seed + 9))),
        {},
    ),
    "driven": (driven, {}),
    "horizon": (lambda seed: free(seed)[:200] + 0.02 * noise(200, seed).cumsum(), {"horizon": 8}),
    "complex": (lambda seed: tones(RATES, 600, real=False) + 0.03 * noise(600, seed, True), {}),
    "driven with gaps": (lambda seed: with_gaps(driven(seed)) + np.cos(2 * np.arange(3000)), {}),
    "autoregression": (lambda seed: oscillator(-0.03 + 0.6j, 3000, np.random.default_rng(seed)), {}),
    "taps": (taps, {}),
    "uneven noise": (lambda seed: tones(RATES, 600) + 0.3 * np.exp(-K / 100) * noise(600, seed), {}),
    "spike": (lambda seed: free(seed) + 40 * (K == 77), {}),
    "trajectories": (lambda seed: [free(seed), -free(seed + 9)[100:]], {}),
    "relaxation": (lambda seed: lfilter([1], [1, -0.9], noise(3000, seed)), {}),
    "noise": (lambda seed: noise(300, seed), {}),
    "settings": (free, {"delays": 30, "estimator": jkoop.Instrumental(), "rank": 4}),
    "analytic": (free, {"tau": 7.2, "basis": jkoop.Legendre(), "rank": 8, "estimator": jkoop.Regression()}),
    "predictive": (driven, {"delays": 10, "basis": jkoop.CanonicalVariates()}),
    "kernel": (lambda seed: free(seed)[:200], {"horizon": 5, "closure": jkoop.KernelClosure(centres=20)}),
    "closure": (free, {"delays": 8, "rank": 4, "closure": jkoop.KernelClosure(0.3, 1e-4, 20)}),
    "field": (lambda seed: free(seed, length=60, channels=300).reshape(60, 10, 30), {}),
    "field with a horizon": (
        lambda seed: free(seed, length=60, channels=300).reshape(60, 10, 30),
        {"horizon": 4},
    ),
}
pytestmark = pytest.mark.filterwarnings("ignore::jkoop.JkoopWarning")


@functools.cache
def fitted(kind):
    make, settings = KINDS[kind]
    return jkoop.fit(make(0), 0.5, **settings)


def numbers(model, kind):
    """All that a user reads from a model."""
    history = jax.tree.leaves(KINDS[kind][0](0))[0]
    return model.eigenvalues, model.amplitudes, model.forecast(history, 4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_refit_to_the_models_own_record_is_the_model(kind, tmp_path):
    model = fitted(kind)
    jkoop.save(tmp_path / "model", model)
    for again in (one.refit(KINDS[kind][0](0)) for one in (model, jkoop.load(tmp_path / "model"))):
        for found, wanted in zip(numbers(again, kind), numbers(model, kind), strict=True):
            close(found, wanted, 1e-8)
        assert (again.trusted == model.trusted).all()
        assert (again.status, again.notes, again.delays) == (model.status, model.notes, model.delays)


@pytest.mark.parametrize(
    "kind", ["channels", "gaps in colour", "driven with gaps", "horizon", "complex", "taps"]
)
def test_the_gradient_of_a_fit_is_the_finite_difference_of_its_refit(kind):
    make, settings = KINDS[kind]
    y = make(0)
    direction = jax.tree.map(lambda part: noise(part.shape, 3) * np.nanstd(part, 0), y)

    def moved(a):
        return jax.tree.map(lambda part, change: part + a * change, y, direction)

    def total(model):
        return sum(
            (x * noise(x.shape, 4, True)).real.sum() / np.abs(size).max()
            for x, size in zip(numbers(model, kind), numbers(fitted(kind), kind), strict=True)
        )

    slope = jax.grad(lambda a: total(jkoop.fit(moved(a), 0.5, **settings)))(0.0)
    wanted = (total(fitted(kind).refit(moved(1e-5))) - total(fitted(kind).refit(moved(-1e-5)))) / 2e-5
    assert slope == pytest.approx(float(wanted), 1e-5)


@pytest.mark.parametrize("kind", ["gaps in colour", "driven", "horizon"])
def test_a_batch_of_refits_agrees_with_a_loop(kind):
    model, records = fitted(kind), np.stack([KINDS[kind][0](seed) for seed in (1, 2)])
    batch = jax.jit(jax.vmap(model.refit))(records)
    for found, wanted in zip(batch, map(model.refit, records), strict=True):
        for pair in zip(numbers(found, kind), numbers(wanted, kind), strict=True):
            close(*pair, 1e-7)
        assert (found.trusted == wanted.trusted).all()


def test_the_growth_rate_of_a_fit_follows_the_systems_damping():
    t = 0.01 * np.arange(1000)

    def growth(a):
        return jkoop.fit(jnp.exp(-a * t) * np.cos(9 * t) + 0.01 * noise(1000), 0.01).growth_rates[0]

    assert jax.grad(growth)(0.5) == pytest.approx(-1, abs=0.02)


@pytest.mark.parametrize("length", [400, 600, 1500])
@pytest.mark.parametrize("shift", [0, 0.002j - 0.001, 0.08j, -0.1j + 0.001])
def test_a_refit_follows_modes_that_have_moved(shift, length):
    model = fitted("free").refit(free(1, RATES + shift, length))
    assert model.trusted.all() and miss(0.5 * model.eigenvalues, paired(RATES + shift)) < 2e-4


def test_a_refit_beside_a_changing_mode_uses_all_of_a_longer_record():
    k = np.arange(2000)
    y = np.cos(0.4 * k) + np.cos(1.1 * k + 0.5 * (k / 1000) ** 2) + 0.01 * noise(2000)
    model = jkoop.fit(y[:1500])
    assert model.plan.modes.lines.detail is not None
    late = np.where(k < 1500, np.nan, y)
    assert miss(trusted_rates(model.refit(late + np.cos(0.4005 * k) - np.cos(0.4 * k))), [0.4005j]) < 5e-5


def test_a_refit_follows_a_driven_mode():
    rate, errors = -0.05 + 0.7j, []
    for seed in range(8):
        y = oscillator(rate, 20_000, np.random.default_rng(seed)) + 0.3 * noise(20_000, seed + 9)
        errors.append(miss(0.5 * trusted_rates(fitted("driven").refit(y)), [rate]))
    # The Cramér–Rao bound is about √(2 · 0.05 / 20000) = 0.0022.
    assert rms(errors) < 3 * 0.0022


@pytest.mark.parametrize(
    "kind", ["free", "gaps in colour", "driven", "autoregression", "taps", "uneven noise"]
)
@pytest.mark.parametrize("memory", [0, 0.9])
def test_a_refit_to_noise_trusts_no_oscillation(kind, memory):
    for seed in range(8):
        y = lfilter([1], [1, -memory], noise(len(KINDS[kind][0](0)), 100 + seed))
        with pytest.warns(jkoop.JkoopWarning, match="bears out none"):
            model = fitted(kind).refit(y)
        assert not len(trusted_rates(model)) and model.status & jkoop.Status.NO_STEADY_MODE


def test_a_mode_that_has_gone_loses_its_trust_and_the_other_keeps_it():
    found = 0.5 * trusted_rates(fitted("free").refit(free(1, RATES[:1])))
    assert len(found) == 2 and miss(found, RATES[:1]) < 2e-4


def test_models_from_other_calls_refit_as_they_were_made():
    y, other, u = free(0), free(1, RATES + 0.001j), noise(600)
    grid, settings = jkoop.sweep(y, delays=[20], ranks=[4]), {"delays": 20, "rank": 4}
    close(grid.model(**settings).refit(other).eigenvalues, jkoop.fit(other, **settings).eigenvalues, 1e-9)
    refined = jkoop.refine(jkoop.fit(y, **settings), y).refit(other)
    close(refined.eigenvalues, jkoop.refine(jkoop.fit(other, **settings), other).eigenvalues, 1e-9)
    model = jkoop.fit(lfilter([1], [1, -0.8], u), delays=4, rank=1, inputs=u)
    close(model.refit(lfilter([1], [1, -0.6], u), inputs=u).discrete_eigenvalues, [0.6], 1e-8)
    with pytest.raises(ValueError, match="Pass inputs="):
        model.refit(y)


def test_refusals_name_a_remedy():
    with pytest.raises(ValueError, match="same lengths, 600"):
        fitted("taps").refit(taps(1)[:500])
    with pytest.raises(ValueError, match=r"Pass y \+ 0j"):
        fitted("complex").refit(free(1))


def test_track_refits_a_model_to_each_segment():
    y = np.concatenate([free(seed, RATES + 0.01j * seed) for seed in range(3)])
    moving = jkoop.track(y, 0.5, segment=600, hop=600, model=fitted("free"))
    assert moving.trusted.all()
    for seed in range(3):
        assert miss(0.5 * moving.eigenvalues[seed], paired(RATES + 0.01j * seed)) < 2e-4
    plain = jkoop.track(y, segment=600, hop=600, delays=20, rank=4)
    close(plain.models[0].refit(y[600:1200]).eigenvalues, plain.models[1].eigenvalues, 1e-9)


def test_a_backtest_can_refit_to_what_comes_before_its_origins():
    y, settings = free(0), {"delays": 30, "rank": 4}
    found = jkoop.backtest(jkoop.fit(y, **settings), y, horizon=3, first=400, refit=True)
    close(found.errors, jkoop.backtest(jkoop.fit(y[:400], **settings), y, horizon=3, first=400).errors, 1e-9)


def test_a_relaxation_is_judged_anew_on_each_record():
    model, records = fitted("relaxation"), [lfilter([1], [1, -0.8], noise(3000, 1)), noise(3000), driven(0)]
    batch = jax.jit(jax.vmap(model.refit))(np.stack(records))
    assert batch.trusted[:, 0].tolist() == [True, False, False]
    assert batch.discrete_eigenvalues[0, 0] == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("blows", [{100: 1}, {30: 1}, {0: 1, 400: 1}, {0: 1, 419: 0.3}], ids=str)
def test_a_refit_to_a_record_that_is_struck_elsewhere_trusts_no_wrong_rate(blows):
    def ringing(blows, seed):
        force = np.bincount(list(blows), list(blows.values()), 1000)
        return lfilter([1], [1, -np.exp(-0.004 + 0.3j)], force).real + 0.02 * noise(1000, seed)

    model = jkoop.fit(ringing({0: 1}, 0))
    assert model.refit(ringing({0: 0.5}, 1)).trusted.all()
    assert trusted_rates(model.refit(ringing(blows, 1))).real == pytest.approx(-0.004, 0.25)
