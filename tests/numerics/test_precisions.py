"""Every kind of fit and its methods, in each precision, against the record that was planted."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from scipy.signal import lfilter

import jkoop

from ..support import close, miss, noise, paired, rms

PRECISIONS = {
    "x64 off": (False, np.float64, np.float32),
    "float32 data": (True, np.float32, np.float32),
    "float64": (True, np.float64, np.float64),
}
"""Whether x64 is on, the data's dtype, and that of the results."""

K, STEPS = np.arange(252), 12
RATES = paired([0.3j, 0.8j])
TONES = np.cos(0.3 * K) + 0.5 * np.sin(0.8 * K)
INPUT = noise(len(K), 1)
RESPONSE = lfilter([0, 0.3], [1, -1.5, 0.7], INPUT)
SIZES = dict(delays=16, rank=4)
ADAM = optax.adam(1e-2)
STATE_SPACE = jkoop.StateSpaceClosure(width=2, starts=1, steps=5, horizon=12, segments=40)


def family(y):
    members = [jkoop.fit(y * y.dtype.type(1 + value), **SIZES) for value in range(3)]
    return jkoop.Family(members, [0, 1, 2]).at(0.5)


FITS = {
    "settings": lambda y: jkoop.fit(y, **SIZES),
    "a rank rule": lambda y: jkoop.fit(y, delays=40),
    "canonical variates": lambda y: jkoop.fit(y, **SIZES, basis=jkoop.CanonicalVariates()),
    "a borrowed basis": lambda y: jkoop.fit(y, basis=jkoop.fit(y, **SIZES).basis),
    "no settings": jkoop.fit,
    "max_rank alone": lambda y: jkoop.fit(y, max_rank=4),
    "a horizon": lambda y: jkoop.fit(y, horizon=STEPS),
    "a linear closure": lambda y: jkoop.fit(y, **SIZES, closure=jkoop.LinearClosure()),
    "a kernel closure": lambda y: jkoop.fit(y, **SIZES, closure=jkoop.KernelClosure(centres=20)),
    "a neural closure": lambda y: jkoop.fit(y, **SIZES, closure=jkoop.NeuralClosure(width=4, steps=3)),
    "a state-space closure": lambda y: jkoop.fit(y, **SIZES, closure=STATE_SPACE),
    "selected": lambda y: jkoop.fit(y, delays=16, rank=6).select(trusted=True),
    "refined": lambda y: jkoop.refine(jkoop.fit(y, **SIZES), y),
    "swept": lambda y: jkoop.sweep(y, delays=[16], ranks=[4]).best(),
    "learned": lambda y: jkoop.learn(y, delays=32, rank=4, steps=2).model,
    "from a family": family,
    "a filter bank": lambda y: jkoop.fit(y, basis=jkoop.FilterBank.of(jkoop.fit(y, **SIZES))),
}
WITH_INPUTS = {
    "settings": dict(delays=6, rank=2),
    "no settings": {},
    "a linear closure": dict(delays=6, rank=2, closure=jkoop.LinearClosure()),
    "a state-space closure": dict(delays=6, rank=2, closure=STATE_SPACE),
}
LAYOUTS = {
    "complex": lambda y: y * np.result_type(y, np.complex64).type(1 + 1j),
    "a field": lambda y: y[:, None, None] * np.linspace(1, 2, 400, dtype=y.dtype).reshape(20, 20),
    "gaps": lambda y: np.where(np.isin(np.arange(len(y)), [50, 51, 120]), np.nan, y),
}
pytestmark = pytest.mark.filterwarnings("ignore:The data is float64, but JAX:jkoop.JkoopWarning")


@pytest.fixture(params=PRECISIONS)
def dtypes(request):
    x64, *dtypes = PRECISIONS[request.param]
    with jax.enable_x64(x64):
        yield dtypes


def measured(signal, dtype):
    return (signal + 0.02 * noise(len(K)))[:-STEPS].astype(dtype)


def check_methods(model, y, future, precision, path, inputs=None):
    """Each method gives the planted answer, and every array is in that precision."""
    past = {} if inputs is None else dict(inputs=inputs[: len(y)])
    forecast = model.forecast(y, STEPS, inputs=inputs)
    assert rms(forecast - future) < 0.15 * rms(future)
    state, sample = model.advance(model.state(y, **past), None if inputs is None else inputs[len(y)])
    close(sample, forecast[0], 1e-3)
    reconstruction = model.reconstruct(y, **past)
    assert rms(reconstruction - y) < 0.1 * rms(y)
    backtest = jkoop.backtest(model, y, horizon=3, first=200, **past)
    assert rms(backtest.errors) < 0.15 * rms(y)
    jkoop.save(path, model)
    close(jkoop.load(path).forecast(y, STEPS, inputs=inputs), forecast, 0)
    assert len(model.table()) and "rank" in repr(model)
    results = [model, forecast, state, sample, reconstruction, backtest, model.eigenfunctions(y, **past)]
    results += [model.K, model.amplitudes, model.singular_values, model.coordinates(y, **past)]
    arrays = [leaf for leaf in jax.tree.leaves(results) if getattr(leaf, "dtype", np.dtype(int)).kind in "fc"]
    assert {np.finfo(array.dtype).dtype for array in arrays} == {np.dtype(precision)}


@pytest.mark.parametrize("kind", FITS)
def test_each_kind_of_fit(kind, dtypes, tmp_path):
    y = measured(TONES, dtypes[0])
    model = FITS[kind](y)
    assert miss(model.eigenvalues, RATES) < 5e-3
    check_methods(model, y, TONES[-STEPS:], dtypes[1], tmp_path / "model")
    if kind not in ("selected", "from a family"):
        refitted = model.refit(y)
        assert miss(refitted.eigenvalues, RATES) < 5e-3 and refitted.step.dtype == dtypes[1]
        close(refitted.forecast(y, STEPS), TONES[-STEPS:], 0.15)


@pytest.mark.parametrize("kind", WITH_INPUTS)
def test_each_kind_of_fit_with_inputs(kind, dtypes, tmp_path):
    y, u = measured(RESPONSE, dtypes[0]), INPUT.astype(dtypes[0])
    model = jkoop.fit(y, inputs=u[:-STEPS], **WITH_INPUTS[kind])
    for one in (model, model.refit(y, inputs=u[:-STEPS])):
        assert miss(one.discrete_eigenvalues, np.roots([1, -1.5, 0.7])) < 5e-3
        check_methods(one, y, RESPONSE[-STEPS:], dtypes[1], tmp_path / "model", u)
    assert model.state_space(minimal=True).B.dtype == dtypes[1]


@pytest.mark.parametrize("settings", [{}, dict(horizon=STEPS), SIZES], ids=str)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout(layout, settings, dtypes, tmp_path):
    y = LAYOUTS[layout](measured(TONES, dtypes[0]))
    model = jkoop.fit(y, **settings)
    assert miss(model.eigenvalues, RATES) < 5e-3
    check_methods(model, y, LAYOUTS[layout](TONES[-STEPS:]), dtypes[1], tmp_path / "model")


@pytest.mark.parametrize("kind", ["settings", "no settings", "a horizon", "inputs"])
def test_refits_and_forecasts_under_jit_and_their_gradients(kind, dtypes):
    y, u = measured(RESPONSE if kind == "inputs" else TONES, dtypes[0]), INPUT.astype(dtypes[0])
    past, inputs = (dict(inputs=u[:-STEPS]), u) if kind == "inputs" else ({}, None)
    model = jkoop.fit(y, **past, **WITH_INPUTS["settings"]) if kind == "inputs" else FITS[kind](y)

    def level(y):
        refitted = model.refit(jax.lax.stop_gradient(y), **past)
        return model.forecast(y, STEPS, inputs=inputs).sum(), refitted.eigenvalues

    (value, eigenvalues), slope = jax.jit(jax.value_and_grad(level, has_aux=True))(y)
    assert value.dtype == slope.dtype == dtypes[1] and miss(eigenvalues, model.eigenvalues) < 1e-3
    nudge = (0.01 * noise(len(y), 2)).astype(y.dtype)
    assert abs(slope @ nudge - (level(y + nudge)[0] - level(y - nudge)[0]) / 2) < 1e-3


def test_analyses(dtypes):
    y = measured(TONES, dtypes[0])
    model = jkoop.fit(y)
    intervals = jkoop.bootstrap(model, y, draws=5, steps=2).intervals
    close(intervals.frequencies.mean(1), model.frequencies, 0.01)
    track, measure = jkoop.track(y, segment=120, **SIZES), jkoop.spectral_measure(y)
    assert miss(track.eigenvalues[0], RATES) < 5e-3
    close(measure.line_powers.sum(), np.mean(TONES**2), 0.05)
    distance = jkoop.distance(model, jkoop.fit(y, **SIZES))
    assert distance < 0.01
    assert {intervals.forecast.dtype, track.times.dtype, distance.dtype} == {np.dtype(dtypes[1])}


def test_targets_shared_filters_and_a_stiff_field(dtypes):
    y, wanted = measured(TONES, dtypes[0]), np.sin(0.3 * K[:-STEPS]).astype(dtypes[0])
    decoder = eqx.nn.Linear(4, 1, key=jax.random.key(0), dtype=dtypes[1])
    predicted = jkoop.learn(y, **SIZES, targets=wanted, decoder=decoder, optimizer=ADAM, steps=300).predict(y)
    assert rms((predicted - wanted)[16:]) < 0.05
    shared = jkoop.learn([y, y], delays=32, rank=4, loss=jkoop.losses.forecast_each, steps=2).model
    assert miss(shared.eigenvalues, RATES) < 5e-3
    start = 1e-3 * np.cos(np.arange(8) * np.pi / 4).astype(dtypes[0])
    field = jkoop.simulate(jkoop.systems.KuramotoSivashinsky(1.0, 8, 4 * np.pi), start, 1.0, 2)
    close(field[1], start * np.exp(1 / 4 - 1 / 16), 1e-3)
    assert {predicted.dtype, shared.step.dtype, field.dtype} == {np.dtype(dtypes[1])}


@pytest.mark.parametrize("offset", [300, 3000])
@pytest.mark.parametrize("settings", [dict(delays=100, rank=5), dict(delays=100), {}], ids=str)
def test_the_host_gives_float32_samples_the_answer_of_float64(settings, offset):
    t = 0.01 * np.arange(4000)
    y = offset + np.exp(-0.1 * t) * np.cos(2 * t) + 0.5 * np.exp(-0.05 * t) * np.cos(7 * t)
    model = jkoop.fit(y.astype(np.float32), 0.01, **settings)
    assert miss(model.select(trusted=True).eigenvalues, paired([-0.1 + 2j, -0.05 + 7j])) < 1e-3


def test_with_x64_off_the_host_keeps_the_digits_of_float64_samples():
    y = 1e5 + 1e-3 * TONES
    with jax.enable_x64(False):
        model = jkoop.fit(y, **SIZES, preprocess=jkoop.Preprocess(detrend=True))
        assert miss(model.eigenvalues, RATES) < 1e-4
        with pytest.raises(ValueError, match="too small for float32"):
            jkoop.fit(1e-50 * TONES, **SIZES)
