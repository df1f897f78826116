"""`state` and `advance`, strided kernels, and Lyapunov exponents."""

import jax
import numpy as np
import pytest

import jkoop

from ..support import close, noise, rms, tones

Y = tones([0.3j, -0.002 + 0.8j], 300, channels=2) + 0.05 * noise((300, 2))
U = noise((312, 2), 1)
SIZES = {"delays": 8, "rank": 4}
FIELD = Y[:, :, None] * np.array([1, 2, np.nan])
FITS = {
    "detrended": (
        Y + 0.01 * np.arange(300)[:, None],
        dict(preprocess=jkoop.Preprocess(detrend=True), **SIZES),
    ),
    "complex filters": (Y[:, 0], dict(basis=jkoop.Fourier(), delays=8, rank=3)),
    "field": (FIELD, SIZES),
    "linear closure": (Y, dict(closure=jkoop.LinearClosure((3, 9), differenced=True), **SIZES)),
    "complex kernel": (
        Y[:, 0] + 1j * Y[:, 1],
        dict(closure=jkoop.KernelClosure(centres=20, horizon=5), **SIZES),
    ),
    "stride": (Y, dict(closure=jkoop.KernelClosure(centres=20, horizon=5, stride=3), **SIZES)),
    "horizon": (Y, dict(horizon=12)),
    "inputs": (Y + U[:300], dict(inputs=U[:300], **SIZES)),
    "kernel with inputs": (
        Y + U[:300],
        dict(inputs=U[:300], closure=jkoop.KernelClosure(centres=20), **SIZES),
    ),
}


@pytest.mark.parametrize("kind", FITS)
def test_a_scan_of_advance_is_the_forecast(kind):
    y, settings = FITS[kind]
    model, ahead = jkoop.fit(y, **settings), U[300:] if "inputs" in settings else None
    first, wanted = (
        model.state(y, inputs=settings.get("inputs")),
        model.forecast(y, 12, inputs=ahead if ahead is None else U),
    )
    close(model.advance(first, None if ahead is None else ahead[0])[1], wanted[0], 1e-9)
    close(jax.lax.scan(lambda state, now: model.advance(state, now), first, ahead, 12)[1], wanted, 1e-9)


def test_the_gradient_of_a_step_in_its_inputs_is_the_direct_term():
    direct = np.array([[1.0, 2.0], [0.0, -3.0]])
    model = jkoop.fit(tones([0.3j], 312, channels=2) + U @ direct.T, inputs=U, delays=3, rank=2)
    state = model.state(Y[:10], inputs=U[:10])
    close(jax.jacobian(lambda u: model.advance(state, u)[1])(U[10]), direct, 1e-9)


def test_a_linear_model_has_its_growth_rates_as_exponents():
    y = tones([-0.01 + 0.3j, -0.002 + 0.8j], 300)
    close(jkoop.lyapunov_exponents(jkoop.fit(y, 0.5, **SIZES), y), [-0.004, -0.004, -0.02, -0.02], 1e-8)
    closed = jkoop.fit(y, 0.5, closure=jkoop.LinearClosure(1), **SIZES)
    factor = float(closed.closure.reflections[0, 0])
    close(jkoop.lyapunov_exponents(closed, y, steps=50)[0], np.log(factor) / 0.5, 1e-9)


def test_the_exponents_of_the_henon_map():
    y = [0.1, 0.1]
    for _ in range(1100):
        y.append(1 - 1.4 * y[-1] ** 2 + 0.3 * y[-2])
    with pytest.warns(jkoop.JkoopWarning):  # of the linear model
        model = jkoop.fit(y[100:], delays=2, rank=2, closure=jkoop.KernelClosure(centres=60, stride=1))
    found = jkoop.lyapunov_exponents(model, y, steps=10_000)
    assert abs(found[0] - 0.419) < 0.02 and abs(found[1] + 1.623) < 0.08  # published values


@pytest.mark.parametrize(
    "settings", [dict(delays=12, rank=3, closure=jkoop.KernelClosure()), dict(horizon=50)]
)
def test_the_exponent_says_whether_a_model_kept_rosslers_chaos(settings):
    x = np.asarray(jkoop.simulate(jkoop.systems.Rossler(), [1.0, 1.0, 0.0], 0.2, 2500, transient=100.0))[:, 0]
    model = jkoop.fit(x, 0.2, **settings)
    exponent = jkoop.lyapunov_exponents(model, x, steps=15_000)[0]
    run = np.asarray(model.forecast(x, 8000))[5000:]
    peaks = run[1:-1][(run[1:-1] > run[:-2]) & (run[1:-1] > run[2:])]
    periodic = min(np.abs(peaks[lag:] - peaks[:-lag]).max() for lag in range(1, 30)) < 0.3
    assert abs(exponent - (0 if periodic else 0.07)) < 0.02 and not (periodic and "horizon" in settings)


def test_a_stride_forecasts_clean_chaos_further(lorenz):
    x = np.asarray(lorenz)[::20]
    errors = [
        rms(
            jkoop.backtest(
                jkoop.fit(x[:4000], delays=19, rank=7, closure=closure), x[4000:], horizon=50
            ).errors
        )
        for closure in (jkoop.KernelClosure(centres=400), jkoop.KernelClosure(centres=400, stride=3))
    ]
    assert errors[1] < errors[0] / 3
