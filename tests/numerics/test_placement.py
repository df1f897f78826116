"""Where inputs and results live. CPU devices stand in for accelerators."""

import json
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jkoop
from jkoop._numerics import compilation, dispatch

from ..support import noise, tones

Y = tones([0.3j, 0.8j], 200) + 0.01 * noise(200)
SIZES = {"delays": 10, "rank": 4}
FIELD = np.outer(Y[:40], noise(300)) + np.outer(Y[1:41], noise(300, 1))
INPUT = noise(200)
RESPONSE = lfilter([0, 1], [1, -1.5, 0.7], INPUT) + 0.01 * noise(200, 1)
GAPPY = np.where(np.arange(200) % 7 == 2, np.nan, Y)


def applied(put):
    model, y = jkoop.fit(put(Y), **SIZES), put(Y)
    return model.eigenvalues, model.forecast(y, 3), model.reconstruct(Y), model.select([0])


CALLS = {
    "fit": lambda put: jkoop.fit(put(Y), **SIZES),
    "a model's methods": applied,
    "trajectories": lambda put: jkoop.fit([put(Y[:90]), put(Y[90:])], **SIZES),
    "a rank rule": lambda put: jkoop.fit(put(Y), delays=10),
    "no settings": lambda put: jkoop.fit(put(Y)),
    "a horizon": lambda put: jkoop.fit(put(Y), horizon=5),
    "a wide field": lambda put: jkoop.fit([put(FIELD)], delays=4, rank=4),
    "a kernel": lambda put: jkoop.fit(put(Y), **SIZES, closure=jkoop.KernelClosure(1.0, 1e-4, 8)),
    "inputs": lambda put: jkoop.fit(put(RESPONSE), inputs=put(INPUT), delays=4, rank=2),
    "fill_gaps": lambda put: jkoop.fill_gaps(put(GAPPY), delays=10, rank=4),
    "sweep": lambda put: jkoop.sweep(put(Y), delays=[10], ranks=[4]),
    "learn": lambda put: jkoop.learn(put(Y), **SIZES, steps=1),
    "track": lambda put: jkoop.track(put(Y), segment=100, hop=100, **SIZES),
    "refine": lambda put: jkoop.refine(jkoop.fit(Y, **SIZES), put(Y)),
    "bootstrap": lambda put: jkoop.bootstrap(jkoop.fit(Y), put(Y), draws=3),
    "backtest": lambda put: jkoop.backtest(jkoop.fit(Y, **SIZES), put(Y), horizon=3),
    "spectral_measure": lambda put: jkoop.spectral_measure(put(Y)),
    "simulate": lambda put: jkoop.simulate(jkoop.systems.VanDerPol(), put(Y[:2]), 0.1, 3, substeps=1),
    "grad": lambda put: jax.grad(lambda y: jkoop.fit(y, **SIZES).step.sum())(put(Y)),
}


def devices_of(results):
    arrays = jax.tree.leaves(eqx.filter(results, eqx.is_array))
    return {device for array in arrays for device in array.devices()}


@pytest.mark.parametrize("name", CALLS)
def test_results_live_where_the_record_was_put(name):
    device = jax.devices("cpu")[1]
    assert devices_of(CALLS[name](lambda values: jax.device_put(values, device))) == {device}


@pytest.mark.parametrize("name", ["fit", "a model's methods", "no settings", "a horizon", "backtest"])
def test_other_records_give_results_on_the_default_device(name):
    device = jax.devices("cpu")[1]
    with jax.default_device(device):
        assert devices_of(CALLS[name](lambda values: values)) == {device}


def test_a_sweep_scores_the_same_forecasts_on_a_device():
    host, device = (
        CALLS["sweep"](put) for put in (np.asarray, lambda y: jax.device_put(y, jax.devices("cpu")[1]))
    )
    np.testing.assert_allclose(device.forecast_error, host.forecast_error, 1e-8)


@pytest.fixture
def programs(monkeypatch):
    """The functions that are run on NumPy, while every device passes for a GPU."""
    on_numpy, run = [], dispatch._on_numpy
    monkeypatch.setattr(dispatch, "platform", lambda *arrays: "gpu")
    monkeypatch.setattr(dispatch, "_on_numpy", lambda f, *rest: on_numpy.append(f.__name__) or run(f, *rest))
    return on_numpy


@pytest.mark.parametrize("name", ["a model's methods", "trajectories", "a wide field", "a kernel"])
def test_what_is_put_on_the_first_accelerator_is_computed_there(name, programs):
    device = jax.devices()[0]
    assert devices_of(CALLS[name](lambda values: jax.device_put(values, device))) == {device}
    assert not set(programs) - {"_as_is"}


def test_large_work_on_small_arrays_reaches_an_accelerator(programs, monkeypatch):
    monkeypatch.setattr(dispatch, "LARGE_VALUES", 3000)
    model = jkoop.fit(Y[:, None] * [1, 2], **SIZES)
    model.forecast(Y[:, None] * [1, 2], 1500), jkoop.backtest(model, Y[:, None] * [1, 2], horizon=20)
    jkoop.fit(Y, **SIZES, closure=jkoop.KernelClosure(1.0, 1e-4, 8)).forecast(Y, 400)
    assert "_on_data" in programs and not {"advance", "_in_batches", "_fit", "_forecast_one"} & set(programs)


def test_cpu_options_follow_the_arrays_and_not_the_default_back_end(monkeypatch):
    asked = []
    monkeypatch.setattr(compilation, "cpu_options", lambda optimised: asked.append(optimised) or {})
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    program = compilation.compiled(lambda x: 2 * x)
    program(np.ones(2))
    assert not asked
    program(jax.device_put(np.ones(2), jax.devices("cpu")[1]))
    assert asked
    monkeypatch.setattr(compilation, "cpu_options", lambda optimised: {"no_such_option": True})
    monkeypatch.setattr(compilation, "platform", lambda *arrays: "gpu")
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    assert compilation.compiled(lambda x: 2 * x)(np.ones(1)) == 2


def test_the_device_command_needs_no_optional_package(tmp_path):
    absent = ["pydmd", "chardet", "openpyxl", "h5netcdf", "cftime"]
    hidden = f"import sys; sys.modules.update(dict.fromkeys({absent}))"
    program = f"{hidden}; from experiments.device import main; sys.exit(main())"
    command = [sys.executable, "-c", program, "ensemble", "forecasts", "--out", tmp_path]
    text = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    jobs = json.loads((tmp_path / "device.json").read_text())["jobs"]
    assert len(jobs) == 6 and jobs["ensemble, float64"]["waits"] == 0
    assert ("no GPU" in text) == (jax.default_backend() == "cpu") and (tmp_path / "device.png").is_file()
